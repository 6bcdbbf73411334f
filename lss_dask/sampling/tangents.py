"""One sweep of a block, at the cost of a gradient: its tangents, its moments, and some rows.

Near a margin z0, a row's loss is about its tangent f0 + g0 (z - z0). Tangents add up to a number
and a vector. The curvature that they lack is summed over the drawn rows alone, each weighted by the
inverse of its chance, so only those rows cost d^2.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array, Block, Features, row_slices, row_weights
from lss_dask.matrix import kernels, tangent_kernels
from lss_dask.matrix.forms import affine, as_matrix, median_row
from lss_dask.objective.losses import Logistic
from lss_dask.sampling.expansion_point import ExpansionPoint

# A tile is read twice, the second time from cache. Smaller tiles would add Python's overhead.
_TILE_BYTES, _FEWEST_ROWS, _MOST_ROWS = 2**22, 2048, 2**14


@dataclass(frozen=True)
class Chances:
    """A row is drawn with chance min(1, scale weight (h + least_curvature) (v + least_variance)).

    h is its loss's curvature and v its margin's variance, so h v is its local sensitivity. The two
    floors keep every row in the draw, since h may grow and v is only estimated.
    """

    scale: float
    least_curvature: float
    least_variance: float


@dataclass(frozen=True, eq=False)
class Tangents:
    """The rows that were not drawn give `value` and `gradient`, with the intercept at `centre`.

    The drawn ones are numbered by `rows`, and had `uniforms` under their `chances`. `moments` are
    the means and the sums of squared deviations of all rows' columns, if the sweep has summed them.
    """

    value: float
    gradient: Array
    centre: Array
    moments: tuple[Array, Array] | None
    rows: Array
    margins: Array
    variance: Array
    chances: Array
    uniforms: Array


def sweep(block: Block, point: ExpansionPoint, chances: Chances, seed: int) -> Tangents:
    """The block's tangents at a `point` of one output. Cost about 12 d a row.

    Labels are raw, and every row must have weight. Values that are not finite show in `moments`.
    """
    sums = _Sums(block, point, chances, seed)
    with np.errstate(all="ignore"):
        is_dense = block.is_dense and not kernels.has_long_columns(block.X)
        if is_dense and type(point.loss) is Logistic and kernels.is_readable(block.X):
            sums.add_logistic()
        else:
            sums.add_tiles()
        return sums.result()


class _Sums:
    """The running sums of one block. `tangent_kernels` says what the arrays hold."""

    def __init__(self, block: Block, point: ExpansionPoint, chances: Chances, seed: int) -> None:
        self.block, self.point, self.seed = block, point, seed
        self.vectors = np.ascontiguousarray(np.hstack([point.coefficients, point.probes]))
        self.rule = np.array([chances.scale, chances.least_curvature, chances.least_variance])
        self.centre = median_row(block.X)
        self.sums, self.totals = np.zeros((3, len(self.centre))), np.zeros(2)
        self.drawn, self.n_drawn = np.empty((len(block), 5)), 0

    def add_logistic(self) -> None:
        block, labels = self.block, self.point.labels
        assert labels is not None
        y = block.target
        is_encoded = y.dtype == float and labels.classes.tolist() == [0, 1]
        y = y if is_encoded else labels(Block(block.X, y)).target
        factors = np.ones(2) if labels.class_weights is None else labels.class_weights
        self.n_drawn = tangent_kernels.logistic_tangents(
            *map(kernels.readable, (block.X, y, block.weight, block.offset, factors)),
            *(self.vectors, self.centre, self.rule, self.seed, self.sums, self.totals, self.drawn),
        )

    def add_tiles(self) -> None:
        """Any loss, and any form of X."""
        block, loss = self.block, self.point.loss
        encoded = self.point.labels(block) if self.point.labels else block
        plain, weight = (kernels.readable(row_weights(each)) for each in (block, encoded))
        size = _TILE_BYTES * len(block) // max(block.nbytes, 1)
        size = min(max(size, _FEWEST_ROWS), _MOST_ROWS)
        terms, tile_of = np.empty((7, size)), _RowTile if block.is_dense else _Tile
        tile_of = _ColumnTile if block.is_dense and kernels.has_long_columns(block.X) else tile_of
        for rows in row_slices(len(block), size):
            y = encoded.target[rows].astype(float, copy=False)
            margins, variance, value, slope, curvature = terms[:5, : len(y)]
            tile = tile_of(block.X, rows, self.vectors, self.centre, self.sums)
            tile.project(margins, variance)
            if block.offset is not None:
                margins += block.offset[rows]
            value[:], slope[:] = loss.value_and_slope(margins, y)
            curvature[:] = loss.curvature(margins, y)
            self.n_drawn = tangent_kernels.draw_rows(
                *(terms, len(y), rows.start, weight[rows], self.rule, self.seed),
                *(self.totals, self.drawn, self.n_drawn),
            )
            tile.sum(plain[rows], slope)

    def result(self) -> Tangents:
        (sums, squares, gradient), moments = self.sums, None
        if self.block.is_dense:
            offcentre = sums / max(self.block.total_weight, 1e-300)
            moments = self.centre + offcentre, np.maximum(squares - sums * offcentre, 0.0)
        rows, *figures = np.array(self.drawn[: self.n_drawn].T)
        gradient = np.append(gradient, self.totals[1])
        return Tangents(self.totals[0], gradient, self.centre, moments, rows.astype(int), *figures)


class _Tile:
    """Some rows of X in any form, with the two stages of a sweep that read them. No moments."""

    def __init__(
        self, X: Features, rows: slice, vectors: Array, centre: Array, sums: Array
    ) -> None:
        self.vectors, self.centre, self.sums = vectors, centre, sums
        self._take(X, rows)

    def _take(self, X: Features, rows: slice) -> None:
        self.X = X[rows].astype(float, copy=False)

    def project(self, margins: Array, variance: Array) -> None:
        products = affine(self.X, self.vectors)
        margins[:] = products[:, 0]
        np.einsum("ij,ij->i", products[:, 1:], products[:, 1:], out=variance)

    def sum(self, weight: Array, slope: Array) -> None:
        self.sums[2] += as_matrix(self.X).transpose_matvec(slope) - slope.sum() * self.centre


class _RowTile(_Tile):
    """Dense rows. They are copied unless they lie one after another."""

    def _take(self, X: Features, rows: slice) -> None:
        self.X = kernels.readable(X[rows])

    def project(self, margins: Array, variance: Array) -> None:
        self._run(self.X, margins, variance, self.X[:0], np.empty(0), np.empty(0))

    def sum(self, weight: Array, slope: Array) -> None:
        self._run(self.X[:0], np.empty(0), np.empty(0), self.X, np.array(weight), slope)

    def _run(
        self, ahead: Array, margins: Array, variance: Array, behind: Array, *by: Array
    ) -> None:
        tangent_kernels.project_and_sum_rows(
            ahead, self.vectors, margins, variance, behind, self.centre, *by, self.sums
        )


class _ColumnTile(_Tile):
    """Rows of a matrix that lies column by column, as frames and Parquet do."""

    def _take(self, X: Features, rows: slice) -> None:
        self.X, self.start = kernels.columns_of(X, rows)

    def project(self, margins: Array, variance: Array) -> None:
        tangent_kernels.project_columns(self.X, self.start, self.vectors, margins, variance)

    def sum(self, weight: Array, slope: Array) -> None:
        tangent_kernels.sum_columns(self.X, self.start, self.centre, weight, slope, self.sums)
