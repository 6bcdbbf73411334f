"""One read's gradient and exact Hessian, as tables that add over blocks.

With g and h a row's weighted slope and curvature, the tables hold h summed over each pair of levels
that some row has, and for each level the sums of (h, h * covariates, g).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import dask
import numpy as np
import scipy.sparse
from dask.utils import parse_bytes

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, BlockFunction, Features, Place, row_slices, row_weights
from lss_dask.data.factors import FactorLayout
from lss_dask.engine.dataset import Dataset, Summaries
from lss_dask.engine.shards import Split
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import as_matrix
from lss_dask.matrix.pair_tables import level_sums, pair_table
from lss_dask.objective.loss import Loss
from lss_dask.sampling.holdout import HoldOut
from lss_dask.sampling.measure import borrowed_curvature
from lss_dask.tags import tagged

INFINITE = 1e8  # under a link, an effect of at least this size stands for one without bound
_BUDGET = "256 MiB"
_SHARDS_IN_BUDGET, _BUDGETS_IN_A_PASS = 2, 4
_UNKNOWN_BLOCK_ROWS = 10**6
_TILE_VALUES = 2**24  # of covariates that are made dense at once
_LEAST_CURVATURE = 1e-200  # so that a row where the loss is straight still links its levels


@tagged("eliminated-sums")
@dataclass(frozen=True, eq=False)
class EliminatedSums(Additive):
    """The tables' rows for a run of the eliminated factor's levels. `pairs` has the other levels.

    `diagonal` is the Hessian's, which differs from the first column of `sums` for slopes by id.
    """

    sums: Array
    diagonal: Array
    pairs: Features


@tagged("table-sums")
@dataclass(frozen=True, eq=False)
class TableSums(Additive):
    """The same for the other factors, whose `pairs` are an upper triangle.

    `dense` has the rows of the intercept and the covariates. Of the `n_read` rows, `n_used` have
    weight.
    """

    sums: Array
    diagonal: Array
    pairs: Features
    dense: Array
    loss: float
    weight: float
    n_used: int
    n_read: int


@dataclass(frozen=True, eq=False)
class Tabulate:
    """Block function: the tables at `coefficients`, whose intercept is at the layout's centre.

    Without coefficients they are those of a least-squares problem whose solution is a good start.
    The eliminated factor is cut into shards at `edges`. The covariates numbered `rebased` are
    replaced by the predictions of the columns of `basis`, of shape (d + 1, m).
    """

    layout: FactorLayout
    loss: Loss
    edges: tuple[int, ...]
    coefficients: Array | None = None
    hold_out: HoldOut | None = None
    rebased: tuple[int, ...] = ()
    basis: Array | None = None
    expected: bool = False  # take the curvature's mean under the model
    with_offset: bool = True
    borrowed: float = 0.0  # see `borrowed_curvature`

    def __call__(self, block: Block, place: Place) -> Split:
        n_read = len(block)
        block = present(self.hold_out.training(block) if self.hold_out else block, place)[0]
        size = max(_TILE_VALUES // max(len(self.layout.covariates), 1), 1)
        tiles = [block] if len(block) <= size else map(block.take, row_slices(len(block), size))
        with np.errstate(all="ignore"):
            total = reduce(add, map(self._tile, tiles))
        return replace(total, common=replace(total.common, n_read=n_read))

    def _tile(self, block: Block) -> Split:
        codes, values, covariates = parts = self.layout.parts(block.X)
        value, g, h = self._terms(block, parts)
        if block.weight is not None:
            value, g, h = value * block.weight, g * block.weight, h * block.weight
        if self.basis is not None:
            replaced = [self._predicted(column, *parts) for column in self.basis.T]
            covariates[:, self.rebased] = np.column_stack(replaced)
        factors = [
            _level_tables(own, factor, column.size, covariates, g, h)
            for own, factor, column in zip(codes, values, self.layout.columns, strict=True)
        ]
        first, *later = self._pairs(codes, values, h)
        own_sums, own_diagonal = factors[0]
        pieces = [EliminatedSums(own_sums, own_diagonal, first)]
        if len(self.edges) > 2:
            cuts = [slice(*pair) for pair in pairwise(self.edges)]
            pieces = [
                EliminatedSums(own_sums[c].copy(), own_diagonal[c].copy(), first[c]) for c in cuts
            ]
        pairs = scipy.sparse.vstack([first[:0], *later], format="csr")
        sums, diagonal = (np.concatenate([v[0][:0], *v[1:]]) for v in zip(*factors, strict=True))
        totals = float(value.sum()), block.total_weight, len(block), 0
        common = TableSums(sums, diagonal, pairs, _dense_sums(covariates, g, h), *totals)
        return Split(common, tuple(pieces))

    def _predicted(
        self, vector: Array, codes: list[Array], values: list[Array | None], covariates: Array
    ) -> Array:
        total = covariates @ vector[self.layout.covariates] + vector[-1]
        for column, factor, span in zip(codes, values, self.layout.features, strict=True):
            total += _times(np.append(vector[span], 0.0)[column], factor)
        return total

    def _terms(self, block: Block, parts: Any) -> tuple[Array, ...]:
        """Each row's loss, slope and curvature."""
        y, n, loss = block.target, len(block), self.loss
        if self.coefficients is None and loss.traits.classify:  # the classes are not known yet
            return np.zeros(n), 1.0 * y if y.dtype.kind in "fiub" else np.zeros(n), np.ones(n)
        y, has_offset = np.asarray(y, float), self.with_offset and block.offset is not None
        margins = np.array(block.offset, float) if has_offset else np.zeros(n)
        if self.coefficients is not None:
            margins += self._predicted(self.coefficients, *parts)
            (value, g), h = (
                loss.value_and_slope(margins, y),
                _curvature(loss, margins, y, self.expected),
            )
            return (
                value,
                g,
                h + self.borrowed * borrowed_curvature(value, g, h) if self.borrowed else h,
            )
        if loss.link != "log" or not n:
            return 0.5 * (margins - y) ** 2, margins - y, np.ones(n)
        near = np.log(np.abs(y) + 0.1 * (np.abs(y).mean() or 1.0))  # each row's own best margin
        (value, g), h = loss.value_and_slope(near, y), _curvature(loss, near, y, expected=True)
        return value, g + h * (margins - near), h

    def _pairs(self, codes: list[Array], values: list[Array | None], h: Array) -> list[Features]:
        """For each factor, its levels' pairs with those of the later factors."""
        layout, spans = self.layout, self.layout.spans
        shifted = np.empty((len(spans), len(h)), np.int32)
        for own, span, out in zip(codes[1:], spans, shifted, strict=True):
            np.add(own, span.start, out=out)
            if span.start and own.min(initial=0) < 0:
                out[own < 0] = -1
        n_plain, bands = sum(not column.has_values for column in layout.columns[1:]), []
        for index, column in enumerate(layout.columns):
            skipped = spans[index - 1].stop if index else 0  # so that a small table can be dense
            shape, weight = (column.size, layout.n_others - skipped), _times(h, values[index])
            groups = [(shifted[index:n_plain], weight)] * (index < n_plain) + [
                (shifted[k : k + 1], _times(weight, values[k + 1]))
                for k in range(max(index, n_plain), len(spans))
            ]
            tables = [
                pair_table(codes[index], later - skipped if skipped else later, w, shape)
                for later, w in groups
            ]
            table = reduce(add, tables) if tables else scipy.sparse.csr_array((column.size, 1))
            arrays = table.data, table.indices + skipped if skipped else table.indices, table.indptr
            bands.append(scipy.sparse.csr_array(arrays, shape=(column.size, layout.n_others)))
        return bands


@dataclass(frozen=True, eq=False)
class TablesAndRiders:
    """Block function: the sums of the `riders`, and then the tables of each of `requests`."""

    requests: Sequence[Tabulate]
    riders: Sequence[BlockFunction[Any]] = ()

    def __call__(self, block: Block, place: Place) -> Split:
        others = [rider(block, place) for rider in self.riders]  # first, since a survey checks rows
        splits = [request(block, place) for request in self.requests]
        shards = zip(*(split.pieces for split in splits), strict=True)
        common = Summaries((*others, *(split.common for split in splits)))
        return Split(common, tuple(map(Summaries, shards)))


@dataclass(frozen=True, eq=False)
class SetAside:
    """Block transform: weight 0 for the rows that have a feature which is `marked`."""

    marked: Array

    def __call__(self, block: Block, place: Place | None = None) -> Block:
        return replace(block, weight=row_weights(block) * ~self.rows(block.X))

    @np.errstate(all="ignore")
    def rows(self, X: Features) -> Array:
        return as_matrix(X).matvec(1.0 * self.marked) > 0


def shard_edges(layout: FactorLayout, data: Dataset) -> tuple[int, ...]:
    """Cuts of the eliminated factor: one run if its tables surely fit the driver's budget."""
    nbytes, budget, size = _bytes(layout, data), _budget(), layout.columns[0].size
    count = 1 if nbytes <= budget else min(-(-_SHARDS_IN_BUDGET * nbytes // budget), size, 1024)
    return tuple(np.linspace(0, size, count + 1).astype(int).tolist())


def fit_on_driver(layout: FactorLayout, n_rows: int) -> bool:
    """Whether the tables of so many rows surely fit the driver's budget."""
    return _bytes_of_rows(layout, n_rows) <= _budget()


def tables_in_a_pass(layout: FactorLayout, data: Dataset) -> int:
    """How many sets of tables one pass may sum, for the fits of a path."""
    return max(_BUDGETS_IN_A_PASS * _budget() // max(_bytes(layout, data), 1), 1)


def _budget() -> int:
    return parse_bytes(dask.config.get("lss_dask.table_bytes", _BUDGET))


def _bytes(layout: FactorLayout, data: Dataset) -> int:
    return _bytes_of_rows(layout, data.n_rows or _UNKNOWN_BLOCK_ROWS * len(data.places))


def _bytes_of_rows(layout: FactorLayout, n_rows: int) -> int:
    """A bound on the size of the eliminated factor's tables."""
    size = layout.columns[0].size
    entries = sum(min(n_rows, size * column.size) for column in layout.columns[1:])
    return 12 * entries + 8 * size * (len(layout.covariates) + 2)


def _times(vector: Array, values: Array | None) -> Array:
    return vector if values is None else vector * values


def _level_tables(
    codes: Array, values: Array | None, size: int, covariates: Array, g: Array, h: Array
) -> tuple[Array, Array]:
    sums, weight = np.zeros((size, covariates.shape[1] + 2)), _times(h, values)
    level_sums(codes, weight, covariates, _times(g, values), sums)
    if values is None:
        return sums, sums[:, 0].copy()
    return sums, np.bincount(codes + 1, weight * values, size + 1)[1:]


def _curvature(loss: Loss, margins: Array, y: Array, expected: bool) -> Array:
    mean = loss._expected_curvature(margins) if expected else None
    found = loss.curvature(margins, y) if mean is None else mean
    return found if loss.traits.quadratic else np.maximum(found, _LEAST_CURVATURE)


def _dense_sums(covariates: Array, g: Array, h: Array) -> Array:
    """A row for the intercept and for each covariate, with the columns of the levels' sums."""
    sums = np.zeros((covariates.shape[1] + 1, covariates.shape[1] + 2))
    sums[1:, 1:-1] = covariates.T @ (covariates * h[:, None])
    sums[0, :-1] = sums[:, 0] = np.append(h.sum(), h @ covariates)
    sums[:, -1] = np.append(g.sum(), g @ covariates)
    return sums
