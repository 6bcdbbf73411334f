"""Rows on the driver in tiles that fit a cache, and in single precision where that will do."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array, Block
from lss_dask.engine.threads import map_threads
from lss_dask.matrix.forms import as_matrix
from lss_dask.objective.loss import Loss
from lss_dask.sampling.sample import Sample
from lss_dask.solvers.problem import Problem

_TILE_VALUES = 2**20
_TILES_A_TASK = 4


@dataclass(frozen=True, eq=False)
class TileSums:
    """The rows' weighted loss, and its gradient by the solver's point."""

    value: float
    gradient: Array


class Tiles:
    """A sample's rows as A = [X - centre, 1] / `unit`, whose columns have mean square 1."""

    def __init__(
        self, problem: Problem, sample: Sample, total_weight: float, dtype: type, encode: bool
    ) -> None:
        coordinates, self.n_outputs = problem.coordinates, problem.n_outputs
        squares = problem.second_moments[:: self.n_outputs]
        self.unit = np.sqrt(np.where(squares > 0, squares, 1.0))
        factors = coordinates.active / (self.unit * np.append(coordinates.scale, 1.0))
        pieces = [problem.encode(piece) if encode else piece for piece in sample.pieces]
        vectors = Block.stack([Block(np.empty((len(p), 0)), *p.vectors) for p in pieces])
        self.y, self.offset = vectors.target.astype(float), vectors.offset
        weight = 1.0 if vectors.weight is None else vectors.weight
        self.weight: Array = weight / (sample.probabilities * total_weight)
        self.size = max(_TILE_VALUES // (len(self.unit) + 4 * self.n_outputs), 256)
        self.A: Array = np.empty((len(self.y), len(self.unit)), dtype)
        self.A[:, -1] = factors[-1]
        self.lengths = np.empty(len(self.y))

        def fill(part: tuple[int, Block]) -> None:
            start, rows = part
            own = slice(start, start + len(rows))
            centred, A = as_matrix(rows.X).dense() - coordinates.centre, self.A[own, :-1]
            np.multiply(centred, factors[:-1], A)
            self.lengths[own] = np.einsum("ij,ij->i", A, A) + 1.0

        map_threads(fill, _cut(pieces, max(self.size // 8, 64)))

    def __len__(self) -> int:
        return len(self.y)

    def weighted(self, weight: Array) -> Tiles:
        """The same rows with other weights."""
        other = copy.copy(self)
        other.weight = weight
        return other

    def sums(self, loss: Loss, point: Array) -> TileSums:
        """Two products with A. The slopes' sums are kept in double precision from tile to tile."""
        table = self._table(point)

        def add_up(tiles: Sequence[slice]) -> tuple[float, Array]:
            value, gradient = 0.0, np.zeros(table.shape)
            with np.errstate(all="ignore"):
                for rows in tiles:
                    values, slopes = loss.value_and_slope(self._margins(table, rows), self.y[rows])
                    value += self.weight[rows] @ values
                    gradient += self._weighted(slopes, rows) @ self.A[rows]
            return value, gradient

        values, gradients = zip(*map_threads(add_up, self._tasks()), strict=True)
        return TileSums(float(sum(values)), (sum(gradients) * self.unit).T.ravel())

    def curvatures(self, loss: Loss, point: Array) -> tuple[Array, Array]:
        """Each output's weighted curvature in each row, (K, n), and the diagonal that gives A."""
        table, found = self._table(point), np.empty((self.n_outputs, len(self)), self.A.dtype)

        def add_up(tiles: Sequence[slice]) -> Array:
            diagonal = np.zeros(table.shape)
            for rows in tiles:
                curvature = loss.curvature(self._margins(table, rows), self.y[rows])
                found[:, rows] = self._weighted(curvature, rows)
                diagonal += found[:, rows] @ np.square(self.A[rows])
            return diagonal

        return found, np.sum(map_threads(add_up, self._tasks()), axis=0)

    def _table(self, point: Array) -> Array:
        return np.array(point.reshape(len(self.unit), -1).T * self.unit, self.A.dtype, order="C")

    def _margins(self, table: Array, rows: slice) -> Array:
        """Of shape (n, K), and stored class by class, so that sums over classes are vectorised."""
        margins = (table @ self.A[rows].T).T
        if self.offset is not None:
            margins = margins + self.offset[rows, None]
        return margins

    def _weighted(self, values: Array, rows: slice) -> Array:
        weighted = (values.T * self.weight[rows].astype(values.dtype)).astype(self.A.dtype)
        weighted[np.abs(weighted) < 1e-25] = 0  # subnormal numbers would slow the product tenfold
        return weighted

    def _tasks(self) -> list[list[slice]]:
        tiles = [slice(start, start + self.size) for start in range(0, len(self), self.size)]
        return [tiles[i : i + _TILES_A_TASK] for i in range(0, len(tiles), _TILES_A_TASK)]


def _cut(pieces: Sequence[Block], size: int) -> list[tuple[int, Block]]:
    """Parts of at most `size` rows, each with its first row's number."""
    starts = np.cumsum([0, *map(len, pieces)]).tolist()
    return [
        (start + first, piece.take(slice(first, first + size)))
        for start, piece in zip(starts, pieces, strict=False)
        for first in range(0, len(piece), size)
    ]
