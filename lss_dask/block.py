"""Row blocks: what sources give, and what every pass reads."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import scipy.sparse

from lss_dask.loading import Load, Loading
from lss_dask.tags import tagged

Array: TypeAlias = np.ndarray
Features: TypeAlias = Any  # a 2-D NumPy array, a SciPy CSR array or a MixedMatrix
Summary = TypeVar("Summary")

BLOCK_BYTES = 64 * 2**20  # what a block aims at: far above a task's cost, far below a worker's RAM


@tagged("block")
@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive rows: X of shape (n, d), and y, weight and offset of shape (n,) or None.

    `carried` has the values of any further columns that were asked for, such as a row's group.
    """

    X: Features
    y: Array | None = None
    weight: Array | None = None
    offset: Array | None = None
    carried: tuple[Array, ...] = ()

    def __len__(self) -> int:
        return self.X.shape[0]

    def __sizeof__(self) -> int:
        # Dask's scheduler places and spills results by this size.
        return self.nbytes

    @property
    def is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.X)

    @property
    def is_dense(self) -> bool:
        return isinstance(self.X, np.ndarray)

    @property
    def target(self) -> Array:
        """y, for code that is only given blocks that have one."""
        assert self.y is not None
        return self.y

    @property
    def vectors(self) -> tuple[Array | None, Array | None, Array | None]:
        return self.y, self.weight, self.offset

    @property
    def nbytes(self) -> int:
        X = self.X
        arrays = (X.data, X.indices, X.indptr) if self.is_sparse else (X,)
        return sum(v.nbytes for v in (*arrays, *self.vectors, *self.carried) if v is not None)

    @property
    def total_weight(self) -> float:
        return float(len(self) if self.weight is None else self.weight.sum())

    def take(self, rows: Array | slice) -> Block:
        """The given rows; a view of dense data for a slice."""
        y, weight, offset = (None if v is None else v[rows] for v in self.vectors)
        return Block(self.X[rows], y, weight, offset, tuple(v[rows] for v in self.carried))

    @staticmethod
    def stack(blocks: Sequence[Block]) -> Block:
        """The rows of all blocks, in order. One that lacks weights or offsets has 1s or 0s."""
        if len(blocks) == 1:
            return blocks[0]
        X = _stacked([block.X for block in blocks])

        def joined(role: int, neutral: float) -> Array | None:
            parts = [(block.vectors[role], len(block)) for block in blocks]
            if all(values is None for values, _ in parts):
                return None
            return np.concatenate([np.full(n, neutral) if v is None else v for v, n in parts])

        carried = tuple(map(np.concatenate, zip(*(b.carried for b in blocks), strict=False)))
        return Block(X, joined(0, np.nan), joined(1, 1.0), joined(2, 0.0), carried)


def row_weights(block: Block) -> Array:
    """The rows' weights, or ones if the block has none."""
    return np.ones(len(block)) if block.weight is None else block.weight


def row_slices(n_rows: int, size: int) -> list[slice]:
    """Consecutive runs of `size` rows. The last may be shorter."""
    return [slice(start, start + size) for start in range(0, n_rows, size)]


def _stacked(matrices: list[Features]) -> Features:
    first, *others = matrices
    if hasattr(first, "categories") and (mixed := first.stacked(others)) is not None:
        return mixed
    matrices = [X.plain() if hasattr(X, "categories") else X for X in matrices]
    if any(map(scipy.sparse.issparse, matrices)):
        return scipy.sparse.vstack([scipy.sparse.csr_array(X) for X in matrices], format="csr")
    return np.concatenate(matrices)


@dataclass(frozen=True, eq=False)
class Partition:
    """A block that has not been read yet.

    `read` runs on a worker, perhaps more than once, and gives the same rows each time.
    `n_rows` is exact where given; `nbytes` estimates the block's size in memory; `origin`
    names the place in an error message. `load` is the slow part of `read`, if it has one.
    Partitions that come from one run of bytes, such as a large row group, have the same `bundle`.
    One that `is_costly` takes many times longer to encode than a pass takes to use it.
    """

    read: Callable[[], Block]
    n_rows: int | None = None
    nbytes: int | None = None
    origin: str = ""
    load: Load | None = None
    bundle: int | None = None
    is_costly: bool = False

    def task(self, call: Callable[[], Summary]) -> Loading[Summary]:
        """`call`, which reads this partition, as a task whose load a runner can supply."""
        if self.n_rows is None:
            return Loading(self.load, call)
        return Loading(self.load, call, self.n_rows, "rows")


class Runner(Protocol):
    """Runs picklable tasks on the workers, for code that may not build Dask graphs itself.

    A task that is a `Loading` gets the kept result of its load, if there is one.
    """

    def reduce(
        self, tasks: Sequence[Callable[[], Summary]], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        """The tasks' results, merged in order by an associative function."""
        ...

    def stream(self, tasks: Sequence[Callable[[], Summary]]) -> Iterator[Summary]:
        """The tasks' results in order, with only a few in memory at a time."""
        ...


@dataclass(frozen=True)
class Place:
    """Where a block lies in its data set. `first_row` is None where block sizes are unknown."""

    index: int = 0
    first_row: int | None = 0
    origin: str = ""

    def rng(self, *seeds: int) -> np.random.Generator:
        """Random numbers for this block, the same on any worker and on a second try."""
        return np.random.default_rng([*seeds, self.index])

    def row_ids(self, n_rows: int) -> Array:
        """Distinct numbers for the rows: their positions in the data set, where known."""
        first = self.index << 36 if self.first_row is None else self.first_row
        return np.arange(first, first + n_rows)

    def describe(self, row: int) -> str:
        """A row of the block, for an error message."""
        if self.first_row is None:
            where = f"row {row} of block {self.index}"
        else:
            where = f"row {self.first_row + row}"
        return f"{where} (from {self.origin})" if self.origin else where


BlockFunction: TypeAlias = Callable[[Block, Place], Summary]
