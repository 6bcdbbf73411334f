"""A data set as blocks on the workers, and passes over it."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from lss_dask.block import Block, BlockFunction, Partition, Place, Summary
from lss_dask.engine.blocks import Blocks
from lss_dask.engine.client import LostDataError, capacity
from lss_dask.engine.loads import Loads
from lss_dask.engine.merging import FAN_IN
from lss_dask.engine.passes import lazy_graph, run_pass
from lss_dask.engine.progress import Meter
from lss_dask.engine.shards import Shards, Split, run_split_pass
from lss_dask.engine.submission import Graph
from lss_dask.engine.threads import single_threaded_blas
from lss_dask.tags import tagged

Transform = Callable[[Block, Place], Block]
_TRIES = 3
_LARGE_FAN_IN = 4


class Journal(Protocol):
    """Sees each pass before it runs, and may answer it from a checkpoint."""

    def __call__(
        self, number: int, function: Any, run: Callable[[], Summary], wave: Wave | None = None
    ) -> Summary: ...


@dataclass(frozen=True)
class Wave:
    """Some of the blocks of a pass, by number. With the `last`, each has been read once."""

    tasks: tuple[int, ...]
    number: int = 0
    last: bool = True


@dataclass(frozen=True, eq=False)
class Together:
    """Several block functions in one read. Their summaries come back as a `Summaries`."""

    functions: tuple[BlockFunction[Any], ...]

    def __call__(self, block: Block, place: Place) -> Summaries:
        return Summaries(tuple(function(block, place) for function in self.functions))


@tagged("summaries")
@dataclass(frozen=True, eq=False)
class Summaries:
    """The summaries of the functions of a `Together`, in order."""

    parts: tuple[Any, ...]

    def __sizeof__(self) -> int:
        return sum(part.__sizeof__() for part in self.parts)

    def __add__(self, other: Summaries) -> Summaries:
        return Summaries(tuple(a + b for a, b in zip(self.parts, other.parts, strict=True)))


@dataclass(eq=False)
class _Reads:
    """How often the rows were read, through any view. `scans` of the `passes` opened the data."""

    passes: int = 0
    scans: int = 0
    journal: Journal | None = None
    meter: Meter | None = None  # of the pass that is under way


class Dataset(AbstractContextManager["Dataset"]):
    """Row blocks that can be read again and again. Use as a context manager to free the cache.

    `n_rows` and `block_rows` are None where block sizes are unknown before a read. `Blocks` says
    what the `nodes` and `storage` may be.
    """

    def __init__(
        self,
        nodes: Sequence[Any],
        block_rows: Sequence[int] | None,
        n_features: int,
        *,
        graph: Graph | None = None,
        nbytes: int | None = None,
        origins: Sequence[str] | None = None,
        is_sparse: bool = False,
        **storage: Any,
    ) -> None:
        self._transforms: tuple[Transform, ...] = ()
        self.n_features = n_features
        self.is_sparse = is_sparse
        self.block_rows = None if block_rows is None else [int(rows) for rows in block_rows]
        self.n_rows = None if self.block_rows is None else sum(self.block_rows)
        starts = None if self.block_rows is None else np.cumsum([0, *self.block_rows])
        self.places = [
            Place(index, None if starts is None else int(starts[index]), origin)
            for index, origin in enumerate(origins or [""] * len(block_rows or nodes))
        ]
        self._blocks = Blocks(list(nodes), self.places, graph or {}, nbytes, **storage)
        self._reads = _Reads()

    @classmethod
    def from_blocks(cls, blocks: Sequence[Block]) -> Dataset:
        """Blocks in the driver's memory. They are sent to the workers if there is a cluster."""
        return cls(
            blocks,
            [len(block) for block in blocks],
            blocks[0].X.shape[1],
            nbytes=sum(block.nbytes for block in blocks),
            is_sparse=blocks[0].is_sparse or 4 * blocks[0].nbytes < 8 * np.prod(blocks[0].X.shape),
        )

    @classmethod
    def from_partitions(
        cls, partitions: Sequence[Partition], n_features: int, loads: Loads | None = None
    ) -> Dataset:
        """Blocks in storage. `loads` holds what an earlier read of them has kept."""
        rows = [p.n_rows for p in partitions if p.n_rows is not None]
        sizes = [p.nbytes for p in partitions if p.nbytes is not None]
        nbytes = sum(sizes) if len(sizes) == len(partitions) else None
        return cls(
            partitions,
            rows if len(rows) == len(partitions) else None,
            n_features,
            nbytes=nbytes,
            origins=[partition.origin for partition in partitions],
            is_sparse=nbytes is not None and nbytes < 2 * n_features * sum(rows),
            loads=loads or Loads(),
        )

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        """Free the cache."""
        self._blocks.release()

    def drop_blocks(self) -> None:
        """Free the blocks that were kept or read ahead, but not the kept loads."""
        self._blocks.keep(0)

    @property
    def nbytes(self) -> int | None:
        return self._blocks.nbytes

    @property
    def passes(self) -> int:
        """How often the rows have been read, through this view or any other."""
        return self._reads.passes

    @property
    def scans(self) -> int:
        return self._reads.scans

    @property
    def is_on_driver(self) -> bool:
        return self._blocks.are_on_driver

    @property
    def holds_blocks(self) -> bool:
        """Whether `map_here` has the very blocks of a pass at hand, so that it reads nothing."""
        return self.is_on_driver and not (self.is_stored or self._transforms)

    @property
    def is_stored(self) -> bool:
        """Whether a pass must read or compute the blocks, as far as is known without a cluster."""
        return self._blocks.are_stored

    @property
    def n_tasks(self) -> int:
        return self._blocks.n_tasks

    @property
    def bundles(self) -> list[int]:
        """A number for each task. Those that read from one run of bytes have the same."""
        return self._blocks.bundles

    def count_scans(self, count: int) -> None:
        """Count reads that were needed to open the data. They do not use up `max_passes`."""
        self._reads.scans += count
        self.count_passes(count)

    def count_passes(self, count: int) -> None:
        self._reads.passes += count

    def keep_journal(self, journal: Journal | None) -> None:
        self._reads.journal = journal

    def transformed(self, transform: Transform) -> Dataset:
        """A view whose blocks go through `transform` in each task; cache and count are shared."""
        view = copy.copy(self)
        view._transforms = (*self._transforms, transform)
        return view

    def keep_in_memory(self, nbytes: int | None = None) -> None:
        """Hold the blocks on the workers from the next pass on, if they fit.

        Without a cluster their memory is the driver's, and only a command's defaults use any.
        Costly blocks that do not fit then go to a temporary folder.
        """
        if nbytes is not None:
            self._blocks.nbytes = nbytes
        self._blocks.keep(capacity().kept, may_spill=True)

    def reduce(
        self,
        function: BlockFunction[Summary],
        merge: Callable[[Summary, Summary], Summary] = operator.add,
        large: bool = False,
        wave: Wave | None = None,
        later: Sequence[Wave] = (),
    ) -> Summary:
        """One pass: `function(block, place)` on each block, merged in order in a fixed tree.

        Of `large` summaries, only four are in one place at once. A `wave` reads a part alone, and
        meanwhile reads ahead for the `later` ones.
        """
        blocks, reads = self._blocks, self._reads
        request = _PassFunction(self._transforms, function)
        tasks = wave.tasks if wave else range(blocks.n_tasks)
        fan_in, ahead = _LARGE_FAN_IN if large else FAN_IN, [each.tasks for each in later]
        if reads.meter is None or wave is None or wave.number == 0:
            reads.meter = self._begin()
        meter, has_run = reads.meter, False

        def run() -> Summary:
            nonlocal has_run
            has_run, shape = True, (fan_in, self.n_features)
            return self._retried(meter, run_pass, request, merge, *shape, tasks, ahead)

        with single_threaded_blas():
            summary = reads.journal(reads.passes, function, run, wave) if reads.journal else run()
        if not has_run:
            meter.skip(tasks)
        if wave is None or wave.last:
            reads.passes += 1
            meter.finish()
        return summary

    def reduce_to_shards(self, function: BlockFunction[Split], count: int) -> tuple[Any, Shards]:
        """One pass, of which `count` shards stay on the workers. No checkpoint holds it."""
        meter, request = self._begin(), _PassFunction(self._transforms, function)
        with single_threaded_blas():
            found = self._retried(meter, run_split_pass, request, count)
        self._reads.passes += 1
        meter.finish()
        return found

    def _begin(self) -> Meter:
        self._blocks.begin_pass()
        sizes, unit = (self.block_rows, "rows") if self.block_rows else self._blocks.sizes()
        return Meter(f"read {self.passes + 1}", sizes, unit)

    def _retried(self, meter: Meter, run: Callable[..., Summary], *arguments: Any) -> Summary:
        for _ in range(_TRIES - 1):
            try:
                return run(self._blocks, meter, *arguments)
            except LostDataError:
                self._blocks.forget()
        return run(self._blocks, meter, *arguments)

    def map_here(self, function: BlockFunction[Summary]) -> list[Summary]:
        """`function(block, place)` on the driver's own blocks, without sending them away."""
        return [function(block, place) for block, place in self._blocks.here()]

    def map_rows(self, function: BlockFunction[Any], dtype: Any, width: int | None = None) -> Any:
        """A Dask array of shape (n,), or (n, width), made of `function` on each block.

        It is lazy, except for a stream, which cannot be read a block at a time.
        """
        import dask.array

        blocks, request = self._blocks, _PassFunction(self._transforms, function)
        if blocks.stream:
            return dask.array.concatenate(list(map(dask.array.asarray, self.map_here(request))))
        graph, keys = lazy_graph(blocks, request, () if width is None else (0,))
        rows = tuple(self.block_rows or [np.nan] * len(keys))
        chunks = (rows,) if width is None else (rows, (width,))
        return dask.array.Array(graph, keys[0][0], chunks, meta=np.empty((0,) * len(chunks), dtype))

    def map_frame(self, function: BlockFunction[Any], names: Sequence[str]) -> Any:
        """`map_rows` as a Dask frame of floats, with these columns."""
        import dask.dataframe

        values = self.map_rows(function, float, len(names))
        return dask.dataframe.from_dask_array(values, columns=list(names))


@dataclass(frozen=True, eq=False)
class _PassFunction:
    """What every task of a pass does."""

    transforms: tuple[Transform, ...]
    function: BlockFunction[Any]

    def __call__(self, block: Block, place: Place) -> Any:
        with single_threaded_blas():
            for transform in self.transforms:
                block = transform(block, place)
            return self.function(block, place)
