"""A small weighted sample whose minimum is near that of all the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import brentq

from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError
from lss_dask.inference.influential import RowScores, Subject, row_scores
from lss_dask.matrix.absent import blanked
from lss_dask.matrix.forms import expanded
from lss_dask.sampling.leverage import squared_lengths
from lss_dask.sampling.top_k import PriorityDraw

# Shares for: f'' q, which keeps the Hessian; |f'| sqrt(q), which minimises the variance of the
# sample's gradient in the Hessian's norm; and all rows, for learners unlike the model.
_SHARES = np.array([0.25, 0.55, 0.2])
ROUGH_TOL = 1e-4  # a model this near the minimum ranks the rows as well as the exact one


@dataclass(frozen=True, eq=False)
class _Importance:
    """Block function: each row's score by the `factors`, or without them the parts' sums."""

    scores: RowScores
    factors: Array | None = None

    def __call__(self, raw: Block, place: Place) -> Array:
        block = self.scores.encode(blanked(raw), place)
        terms = self.scores.bounds.expansion.terms(block)
        q = squared_lengths(Block(block.X), self.scores.leverage.probes)
        weight = row_weights(block)
        hessian, gradient = weight * terms.curvature * q, weight * np.abs(terms.slope) * np.sqrt(q)
        parts = np.column_stack([hessian, gradient, row_weights(raw)])
        return parts.sum(axis=0) if self.factors is None else parts @ self.factors


def check_size(size: Any) -> int:
    if not isinstance(size, Integral) or isinstance(size, bool) or int(size) < 1:
        raise InputError(f"size must be a whole number of rows, at least 1, not {size!r}")
    return int(size)


def draw_coreset(data: Dataset, subject: Subject, size: int, seed: int) -> Block:
    """`size` distinct raw rows, or all that have weight if those are fewer. Cost: three passes."""
    importance = _Importance(row_scores(data, subject, seed=seed))
    totals = data.reduce(importance)
    factors = _SHARES / np.where(totals > 0, totals, np.inf)
    # The uniform share alone puts enough keys under this, unless the weights are very uneven.
    ceiling = (1.2 * size + 100) / _SHARES[-1]
    draw = PriorityDraw(replace(importance, factors=factors), size, ceiling, seed, 0)
    found = data.reduce(draw)
    if len(found.keys) <= size and len(found.keys) < found.n_rows:
        draw = replace(draw, ceiling=np.inf)
        found = data.reduce(draw)
    rows, probabilities = draw.sample(found)
    rows = expanded(rows)
    if len(rows) == found.n_rows:
        return replace(rows, weight=row_weights(rows))
    return replace(rows, weight=_with_total(row_weights(rows), probabilities, totals[-1]))


def _with_total(own: Array, probabilities: Array, total: float) -> Array:
    """own / probabilities, tilted to sum to `total`. The least certain weights move the most."""
    extra = own / probabilities - own
    wanted = total - own.sum()
    if not (extra.any() and wanted > 0):
        return own + extra
    tilt = extra / extra.max()

    def excess(strength: float) -> float:
        return float(extra @ np.exp(strength * tilt)) - wanted

    if excess(-3.0) < 0 < excess(3.0):
        extra = extra * np.exp(brentq(excess, -3.0, 3.0) * tilt)
    return own + extra * (wanted / extra.sum())
