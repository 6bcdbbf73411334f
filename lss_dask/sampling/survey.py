"""The first pass: check the rows, sum their moments and labels, and draw a first sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import as_matrix
from lss_dask.matrix.validation import check_features, check_vectors
from lss_dask.objective.labels import count_labels, label_totals, merge_label_weights
from lss_dask.sampling.sample import Sample
from lss_dask.tags import tagged


@tagged("survey")
@dataclass(frozen=True, eq=False)
class Survey:
    """Counts, moments, labels and a first sample, from one read.

    `spread` is each column's weighted sum of squared deviations. The `absent_rows`, of weight 0,
    count in `n_rows` and nowhere else.
    """

    n_rows: int
    nbytes: int
    weight: float
    mean: Array
    spread: Array
    lowest_target: float
    highest_target: float
    label_weights: dict[Any, float]
    sample: Sample | None
    absent_rows: int = 0

    def __sizeof__(self) -> int:
        return 2 * self.mean.nbytes + (self.sample.__sizeof__() if self.sample else 0)

    def __add__(self, other: Survey) -> Survey:
        weight = self.weight + other.weight
        share = other.weight / weight if weight else 0.0
        apart = other.mean - self.mean
        return Survey(
            self.n_rows + other.n_rows,
            self.nbytes + other.nbytes,
            weight,
            self.mean + share * apart,
            self.spread + other.spread + (self.weight * share) * apart**2,
            min(self.lowest_target, other.lowest_target),
            max(self.highest_target, other.highest_target),
            merge_label_weights(self.label_weights, other.label_weights),
            None if self.sample is None or other.sample is None else self.sample + other.sample,
            self.absent_rows + other.absent_rows,
        )

    def scaled(self, factor: float) -> Survey:
        """For weights that are multiplied by `factor`. The survey must have no sample."""
        assert self.sample is None
        labels = {label: factor * total for label, total in self.label_weights.items()}
        weight, spread = factor * self.weight, factor * self.spread
        return replace(self, weight=weight, spread=spread, label_weights=labels)

    @property
    def variance(self) -> Array:
        return self.spread / self.weight

    @property
    def is_complete(self) -> bool:
        """Whether the sample holds every row that has weight."""
        if self.sample is None or len(self.sample) < self.n_rows - self.absent_rows:
            return False
        return bool((self.sample.rates >= 1).all())


@dataclass(frozen=True, eq=False)
class SurveyPass:
    """Block function of the survey. With `sample_size` 0 it draws no sample.

    A block's share of the sample goes in equal parts to all rows, to rows with a large part of
    a column's sum of squares, which catches rare columns, and to each class.
    """

    classify: bool = False
    sample_size: int = 0
    n_rows: int | None = None
    n_blocks: int = 1
    seed: int = 0
    uniform: bool = False
    feature_names: Sequence[str] | None = None

    def __call__(
        self, block: Block, place: Place, moments: tuple[Array, Array] | None = None
    ) -> Survey:
        """A sweep that has summed the means and spreads gives them as `moments`."""
        n_rows, nbytes = len(block), block.nbytes
        block, place = present(block, place)
        check_vectors(block, place, numeric_target=not self.classify)
        shares = list[Array]()
        if moments is None:
            weight = np.array(row_weights(block), dtype=float, copy=block.weight is not None)
            with np.errstate(all="ignore"):
                mean, spread, mass = as_matrix(block.X).moments(weight)
            shares.append(mass)
        else:
            mean, spread = moments
        if not (np.isfinite(mean).all() and np.isfinite(spread).all()):
            check_features(block, place, self.feature_names, squares=spread)
        lowest, highest = np.inf, -np.inf
        labels: dict[Any, float] = {}
        if block.y is not None and len(block):
            if self.classify and not self.sample_size:
                labels = label_totals(block.y, block.weight, place)
            elif self.classify:
                labels, rarity = count_labels(block.y, block.weight, place)
                shares.append(rarity)
            else:
                lowest, highest = float(block.y.min()), float(block.y.max())
        sample = self._draw(block, place, shares, n_rows) if self.sample_size else None
        total, absent = block.total_weight, n_rows - len(block)
        return Survey(n_rows, nbytes, total, mean, spread, lowest, highest, labels, sample, absent)

    def _draw(self, block: Block, place: Place, shares: list[Array], n_read: int) -> Sample:
        n, size = len(block), self.sample_size
        # Blocks of unknown size may be uneven, so each takes more and the merge trims.
        quota = size * n_read / self.n_rows if self.n_rows else 4 * size / self.n_blocks
        shares = [] if self.uniform else shares
        shares.append(row_weights(block))
        totals = [float(share.sum()) for share in shares]
        parts = [(share, total) for share, total in zip(shares, totals, strict=True) if total > 0]
        rates = np.zeros(n)
        for share, total in parts:
            rates += (quota / len(parts) / total) * share
        if quota >= n:
            rates += 1.0
        limit = size if self.n_rows is None else 2 * size
        return Sample.draw(block, rates, place.rng(self.seed, 0).random(n), limit)
