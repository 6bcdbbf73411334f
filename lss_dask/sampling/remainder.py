"""One block's expansion sketch: its quadratic approximation, and rows for the remainder."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Features, row_slices, row_weights
from lss_dask.matrix.absent import blanked
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.matrix.design import Design
from lss_dask.matrix.forms import affine
from lss_dask.matrix.gram import dense_gram
from lss_dask.matrix.mixed import MixedMatrix
from lss_dask.objective.labels import EncodeLabels
from lss_dask.objective.loss import Loss
from lss_dask.sampling.holdout import Folds
from lss_dask.sampling.measure import row_derivatives
from lss_dask.sampling.sample import Sample, scale_for_size
from lss_dask.sketch.expansion import ExpansionSketch, Kept, QuadraticApproximation
from lss_dask.tags import tagged

# Shares of the sample for: the remainder's slope, leverage, and all rows alike.
_SHARES = (0.75, 0.15, 0.1)
_PATH_SHARES = (0.35, 0.5, 0.15)  # on a path, the rows must supply more of the curvature
_DEVIATIONS = 2.5  # standard deviations of a margin, at which the remainder is judged
_TILE_ROWS = 2**14
_EXACT_RATE = 30.0  # a row of this rate is kept, and left out of the sums that it would swamp


@tagged("expansion-point")
@dataclass(frozen=True, eq=False)
class ExpansionPoint:
    """The model at which losses are expanded, in the user's units.

    |[a, 1] probes|^2 estimates a margin's variance. `classes` are the labels that `labels` numbers.
    """

    loss: Loss
    coefficients: Array
    probes: Array
    labels: EncodeLabels | None = None
    classes: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class Expand:
    """Makes sketches that keep about a share `rate` of their rows, and at most `limit` in all."""

    rate: float
    limit: int
    loss: str
    folds: Folds | None = None
    for_path: bool = False

    def __call__(
        self, block: Block, point: ExpansionPoint, rng: np.random.Generator
    ) -> ExpansionSketch:
        """The block's sketch. Cost n (d K)^2 for dense rows; a category counts as one column."""
        folds, block = self._folds_of(block), blanked(block)
        encoded = point.labels(block) if point.labels else block
        weight = row_weights(encoded)
        with np.errstate(all="ignore"):
            terms, remainder, variance = _expanded(encoded, point)
            scores = [weight * remainder * np.sqrt(variance), weight * variance, weight]
            overflows = ~np.isfinite(terms.sum(axis=1) + scores[0] + scores[1])
        is_absent, shares = weight == 0, _PATH_SHARES if self.for_path else _SHARES
        rates = _rates([np.where(overflows | is_absent, 0.0, s) for s in scores], shares, self.rate)
        rates[overflows] = _EXACT_RATE
        rates[is_absent] = 0.0
        terms[(rates >= _EXACT_RATE) | is_absent] = 0.0
        members = [np.flatnonzero((folds == f) & ~is_absent) for f in range(self._n_folds)]
        parts = [None] if len(members[0]) == len(block) else members
        quadratic = _summed(block.X, terms, parts, point)
        uniforms = rng.random(len(block))
        kept = np.flatnonzero(uniforms < rates)
        keys = uniforms[kept] / rates[kept]
        piece = Kept(block.take(kept), rates[kept], keys, folds[kept], terms[kept])
        weights = np.bincount(folds, weight, self._n_folds)
        return ExpansionSketch(quadratic, (piece,), weights, self.limit, self.loss).bounded()

    def plain(self, block: Block, sample: Sample) -> ExpansionSketch:
        """A sketch with no quadratic, from a sample that was drawn for another purpose."""
        rows, boost = Block.stack(sample.pieces), np.where(sample.rates >= 1, _EXACT_RATE, 1.0)
        piece = Kept(rows, sample.rates * boost, sample.keys / boost, self._folds_of(rows))
        if rows.weight is not None:
            piece = piece.take(np.flatnonzero(rows.weight > 0))
        weights = np.bincount(self._folds_of(block), row_weights(block), self._n_folds)
        return ExpansionSketch(None, (piece,), weights, self.limit, self.loss).bounded()

    @property
    def _n_folds(self) -> int:
        return len(self.folds) if self.folds else 1

    def _folds_of(self, block: Block) -> Array:
        return self.folds.of(block) if self.folds else np.zeros(len(block), np.int8)


def width_of(loss: Loss) -> float:
    """The loss's smoothing width or Huber's delta, which a solver may have chosen; else 0."""
    return float(loss._smoothing or getattr(loss, "delta", 0.0))


def split_terms(terms: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The value (m,), and the margins, slopes, D and C, each (m, K), of `Kept.terms`."""
    margins, slope, diagonal, coupling = np.split(terms[:, 1:], 4, axis=1)
    return terms[:, 0], margins, slope, diagonal, coupling


def hessian_times(diagonal: Array, coupling: Array, change: Array) -> Array:
    """Each row's Hessian times its change of margins."""
    if change.shape[1] == 1:
        return diagonal * change
    return diagonal * change - coupling * np.einsum("ik,ik->i", coupling, change)[:, None]


def _expanded(block: Block, point: ExpansionPoint) -> tuple[Array, Array, Array]:
    """The results of `_terms` and each margin's variance, in tiles that stay in cache."""
    n, K = len(block), point.coefficients.shape[1]
    vectors = np.hstack([point.coefficients, point.probes])
    terms, remainder, variance = np.empty((n, 1 + 4 * K), order="F"), np.empty(n), np.empty(n)
    for rows in row_slices(n, _TILE_ROWS):
        part = block.take(rows)
        products = affine(part.X, vectors)
        margins = products[:, :K] + (0.0 if part.offset is None else part.offset[:, None])
        variance[rows] = np.einsum("ij,ij->i", products[:, K:], products[:, K:])
        terms[rows], remainder[rows] = _terms(point.loss, margins, part, variance[rows])
    return terms, remainder, variance


def _terms(loss: Loss, margins: Array, rows: Block, variance: Array) -> tuple[Array, Array]:
    """Each row's weighted quadratic, and how far its slope is off at a likely change of margin."""
    y, (n, K) = rows.target.astype(float, copy=False), margins.shape
    value, slope, curvature = row_derivatives(loss, margins, y, K, True)
    assert curvature is not None
    diagonal, coupling = loss._hessian_terms(margins, curvature, np.ones((n, 1)))
    coupling = np.zeros((n, K)) if coupling is None else coupling
    remainder = np.zeros(n)

    def remainder_at(chosen: Any, deviations: float) -> Array:
        toward = 1.0 if K == 1 else 2.0 * (y[chosen, None] == np.arange(K)) - 1.0
        step = deviations * np.sqrt(variance[chosen])[:, None] * toward
        linear = hessian_times(diagonal[chosen], coupling[chosen], step)
        ahead, behind = (
            row_derivatives(loss, margins[chosen] + change, y[chosen], K, False)[1] - slope[chosen]
            for change in (step, -step)
        )
        found = (np.abs(ahead - linear) + np.abs(behind + linear)).sum(axis=1)
        return np.where(found <= 1e-12 * np.abs(slope[chosen]).sum(axis=1), 0.0, found)

    if not loss.traits.quadratic:
        remainder = remainder_at(slice(None), _DEVIATIONS)
        if len(short := np.flatnonzero(remainder == 0)):  # a kink may lie farther out
            remainder[short] = remainder_at(short, 2.5 * _DEVIATIONS) / 50
    w = row_weights(rows)[:, None]
    columns = [w * value, margins, w * slope, w * diagonal, np.sqrt(w) * coupling]
    return np.concatenate(columns, axis=1, out=np.empty((n, 1 + 4 * K), order="F")), remainder


def _rates(scores: list[Array], shares: tuple[float, ...], rate: float) -> Array:
    """Rates in which each kind of score gets its share of the rows, however skewed it is."""
    n = np.count_nonzero(scores[-1])
    parts = [(share, part) for share, part in zip(shares, scores, strict=True) if part.any()]
    rates, ones = np.zeros(len(scores[0])), np.ones(len(scores[0]))
    for share, part in parts:
        size = min(rate * n * share, 0.9 * np.count_nonzero(part))
        part = part / part.max()
        rates += scale_for_size(part, ones, size) * part
    return np.minimum(rates, 1e12) + (rate >= 1)


def _summed(
    X: Features, terms: Array, parts: list[Any], point: ExpansionPoint
) -> QuadraticApproximation:
    """The quadratics summed over each of `parts`, which holds row numbers or is None for all."""
    value, _, slope, diagonal, _ = split_terms(terms)
    K = slope.shape[1]
    centre = _median_row(X, np.flatnonzero(diagonal[:, 0] > 0))
    values, gradients, hessians = [], [], []
    for rows in parts:
        chosen = slice(None) if rows is None else rows
        if K == 1 and isinstance(X, np.ndarray):
            hessian, gradient = dense_gram(X, diagonal[:, 0], centre, slope[:, 0], rows)
        else:
            hessian, gradient = _tiled_sums(X[chosen], terms[chosen], centre)
        values.append(value[chosen].sum())
        gradients.append(gradient)
        hessians.append(hessian)
    sums = np.array(values), np.array(gradients), np.array(hessians), centre, point.coefficients
    return QuadraticApproximation(*sums, point.classes, width_of(point.loss))


def _tiled_sums(X: Features, terms: Array, centre: Array) -> tuple[Array, Array]:
    """The quadratics' Hessian and gradient. Tiles are long enough to be worth adding a Hessian."""
    _, _, slope, diagonal, coupling = split_terms(terms)
    (n, d), K = X.shape, slope.shape[1]
    coordinates, side = Coordinates(centre, np.ones(d), np.ones(d + 1, bool), K), (d + 1) * K
    hessian, gradient, size = np.zeros((side, side)), np.zeros(side), max(_TILE_ROWS // 2, side**2)
    for rows in row_slices(n, size):
        design = Design(X[rows], coordinates)
        hessian += design.hessian(diagonal[rows], coupling[rows] if coupling[rows].any() else None)
        gradient += design.gradient(slope[rows])
    return hessian, gradient


def _median_row(X: Features, rows: Array) -> Array:
    """The median of a few rows, as a centre that no outlier moves. Levels stay at 0."""
    centre = np.zeros(X.shape[1])
    if len(rows):
        few = X[rows[np.linspace(0, len(rows) - 1, 15).astype(int)]]
        if isinstance(few, MixedMatrix):
            centre[few.positions] = np.median(few.numbers, axis=0)
        else:
            centre[:] = np.median(few if isinstance(few, np.ndarray) else few.toarray(), axis=0)
    return centre
