"""A sparse sign embedding of [X, y]: a few thousand rows with the geometry of them all."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Place, row_slices
from lss_dask.engine.inputs import as_dataset
from lss_dask.errors import InputError
from lss_dask.files.atomic import Location, StorageOptions
from lss_dask.files.zarr_groups import read_group, write_group
from lss_dask.matrix import kernels
from lss_dask.matrix.compiling import compiled
from lss_dask.matrix.forms import expanded
from lss_dask.matrix.validation import check_features, check_vectors
from lss_dask.sketch.building import block_rows, whole_number
from lss_dask.sketch.coverage import Coverage
from lss_dask.sketch.hashing import hash_rows, to_index, to_sign
from lss_dask.sketch.whitening import least_squares, whitener
from lss_dask.tags import tagged

FORMAT, VERSION = "lss-dask-subspace-sketch", 1
COPIES = 4  # of each row; with one, two rows of high leverage that collide would lose a direction
MAX_TABLE_BYTES = 2**30
_ROWS_AT_ONCE = 2**13


@tagged("subspace-sketch")
@dataclass(frozen=True, eq=False)
class SubspaceSketch:
    """`table` = S [X, y], of shape (size, d + 1), or S X if there is no y; `ones` = S 1.

    S adds each row, times sqrt(weight) / 2 and a random sign, to one cell in each quarter of the
    table. Cells and signs depend on the seed and the row's number alone. For all x at once,
    |S (X x - y)| is within about 1 +- sqrt(d / size) of |X x - y|.

    Sketches add and subtract like their rows. `weight` is the rows' total weight.
    """

    table: Array = field(repr=False)
    ones: Array = field(repr=False)
    seed: int
    has_target: bool
    weight: float
    edges: Array = field(repr=False)  # (k, 2): at a row number, the change in times it is held

    @classmethod
    def build(
        cls,
        X: Any,
        y: Any = None,
        size: int = 4096,
        seed: int = 0,
        first_row: int = 0,
        *,
        sample_weight: Any = None,
    ) -> SubspaceSketch:
        """The sketch of rows numbered from `first_row`. Give each part its own numbers.

        X is a NumPy, SciPy sparse, pandas, Zarr or Dask array or frame of numbers. Cost: one
        pass, linear in the non-zeros, and one more to count rows if their chunks are unknown.
        """
        size, seed = whole_number("size", size, COPIES), whole_number("seed", seed)
        first_row = whole_number("first_row", first_row)
        with as_dataset(X, y, sample_weight) as data:
            check_table_size(size, data.n_features, "size")
            starts = np.cumsum([first_row, *block_rows(data)])
            return data.reduce(partial(_sketch_of, size, seed, starts), large=True)

    @property
    def size(self) -> int:
        return len(self.table)

    @property
    def n_features(self) -> int:
        return self.table.shape[1] - self.has_target

    @property
    def n_rows(self) -> int:
        return Coverage(*self.edges.T).n_rows

    def __sizeof__(self) -> int:
        return self.table.nbytes

    def __add__(self, other: SubspaceSketch) -> SubspaceSketch:
        return self._plus(other, 1) if isinstance(other, SubspaceSketch) else NotImplemented

    def __radd__(self, other: Any) -> SubspaceSketch:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __sub__(self, other: SubspaceSketch) -> SubspaceSketch:
        return self._plus(other, -1) if isinstance(other, SubspaceSketch) else NotImplemented

    def solve(self, alpha: float = 0.0, fit_intercept: bool = True) -> tuple[Array, float]:
        """The x and b that minimise |S (X x + b - y)|^2 / (2 weight) + alpha |x|^2 / 2.

        The true objective there is about 1 + d / size times its minimum. Cost O(size d^2).
        """
        if not self.has_target:
            raise InputError("this sketch was built without y, so there is nothing to fit")
        if not 0 <= alpha < np.inf:
            raise InputError(f"alpha must be a number of at least 0, not {alpha!r}")
        self._check_rows_held_once()
        if self.size <= self.n_features + 1:
            raise InputError(f"size={self.size} is too small to fit {self.n_features} columns")
        rows = np.column_stack([self.table[:, :-1], self.ones * fit_intercept])
        ridge = np.append(np.full(self.n_features, alpha * self.weight), 0.0)
        solution = least_squares(rows, self.table[:, -1], ridge, whitener(rows, ridge))
        return solution[:-1], float(solution[-1]) if fit_intercept else 0.0

    def save(self, path: Location, storage_options: StorageOptions = None) -> None:
        """Write a Zarr group atomically, to a path or fsspec URL."""
        header = {"format": FORMAT, "version": VERSION, "seed": self.seed}
        header |= {"has_target": self.has_target, "weight": self.weight}
        arrays = {"table": self.table, "ones": self.ones, "edges": self.edges}
        write_group(path, header, arrays, storage_options)

    @classmethod
    def load(cls, path: Location, storage_options: StorageOptions = None) -> SubspaceSketch:
        """The sketch that `save` wrote."""
        header, arrays = read_group(path, FORMAT, VERSION, storage_options)
        try:
            values = header["seed"], header["has_target"], header["weight"]
            return cls(arrays["table"], arrays["ones"], *values, arrays["edges"])
        except KeyError as error:
            raise InputError(f"{path} is damaged: it lacks {error}") from error

    def _plus(self, other: SubspaceSketch, sign: int) -> SubspaceSketch:
        differences = [
            f"{name} ({getattr(self, name)} and {getattr(other, name)})"
            for name in ("size", "seed", "n_features", "has_target")
            if getattr(self, name) != getattr(other, name)
        ]
        if differences:
            raise InputError(f"cannot combine sketches that differ in {', '.join(differences)}")
        combine = np.add if sign > 0 else np.subtract
        return replace(
            self,
            table=combine(self.table, other.table),
            ones=combine(self.ones, other.ones),
            weight=self.weight + sign * other.weight,
            edges=_edges(Coverage(*self.edges.T) + Coverage(*(other.edges * [1, sign]).T)),
        )

    def _check_rows_held_once(self) -> None:
        """Rows with the same number are added to each other, which is no data set's sketch."""
        if self.n_rows == 0 or not self.weight > 0:
            raise InputError("the sketch holds no rows with any weight")
        times = np.cumsum(self.edges[:, 1])
        if len(wrong := np.flatnonzero((times < 0) | (times > 1))):
            raise InputError(
                f"the sketch holds row number {self.edges[wrong[0], 0]} {times[wrong[0]]} times: "
                "build each part with its own first_row"
            )


def _sketch_of(size: int, seed: int, starts: Array, block: Block, place: Place) -> SubspaceSketch:
    """One block's sketch. `starts` holds each block's first row number."""
    check_vectors(block, place)
    sketch = sketch_block(block, int(starts[place.index]), size, seed)
    if not np.isfinite(sketch.table).all():
        check_features(block, place)
    return sketch


def sketch_block(block: Block, first_row: int, size: int, seed: int) -> SubspaceSketch:
    n, d = block.X.shape
    table, ones = np.zeros((size, d + (block.y is not None))), np.zeros(size)
    bands = np.arange(COPIES + 1) * size // COPIES
    for rows in row_slices(n, _ROWS_AT_ONCE):
        part = expanded(block.take(rows))
        numbers = first_row + rows.start + np.arange(len(part))
        hashes = hash_rows(seed, np.arange(COPIES), numbers[:, None])
        cells = bands[:-1] + to_index(hashes, np.diff(bands))
        factors = to_sign(hashes) / COPIES**0.5
        if part.weight is not None:
            factors *= np.sqrt(part.weight)[:, None]
        if part.is_sparse:
            values = part.X.data.astype(float, copy=False)
            _scatter_sparse(values, part.X.indices, part.X.indptr, cells, factors, table)
        else:
            _scatter_dense(kernels.readable(part.X), cells, factors, table)
        ones += np.bincount(cells.ravel(), factors.ravel(), size)
        if part.y is not None:
            table[:, -1] += np.bincount(cells.ravel(), (factors * part.y[:, None]).ravel(), size)
    edges = _edges(Coverage.span(first_row, n))
    return SubspaceSketch(table, ones, seed, block.y is not None, block.total_weight, edges)


def check_table_size(size: int, n_features: int, option: str) -> None:
    nbytes = 8 * int(size) * (n_features + 1)
    if nbytes > MAX_TABLE_BYTES:
        raise InputError(
            f"a sketch of {size:,} rows and {n_features:,} columns would take {nbytes / 2**30:.1f} "
            f"GiB in each task, and the limit is {MAX_TABLE_BYTES // 2**30}: lower {option}"
        )


def _edges(coverage: Coverage) -> Array:
    return np.column_stack([coverage.edges, coverage.changes])


@compiled
def _scatter_dense(X: Array, cells: Array, factors: Array, table: Array) -> None:
    for i in range(len(X)):
        row = X[i]
        for copy in range(cells.shape[1]):
            target, factor = table[cells[i, copy]], factors[i, copy]
            for j in range(len(row)):
                target[j] += factor * row[j]


@compiled
def _scatter_sparse(
    data: Array, indices: Array, indptr: Array, cells: Array, factors: Array, table: Array
) -> None:
    for i in range(len(cells)):
        for copy in range(cells.shape[1]):
            target, factor = table[cells[i, copy]], factors[i, copy]
            for entry in range(indptr[i], indptr[i + 1]):
                target[indices[entry]] += factor * data[entry]
