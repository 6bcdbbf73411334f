"""A data set as blocks on the workers, and passes over it."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import dask
import numpy as np
from dask.task_spec import Task

from lss_dask.block import Block, BlockFunction, Partition, Place, Summary
from lss_dask.engine.cluster import THREADS_MAY_KEEP
from lss_dask.engine.joining import joined
from lss_dask.engine.passes import Blocks, batch_length, graph_of, read_batch, run_pass
from lss_dask.engine.runner import FAN_IN, Graph, LostDataError, compute, current_client, fresh_name
from lss_dask.engine.shards import Shards, Split, run_split_pass
from lss_dask.engine.sharing import SharedValues
from lss_dask.engine.threads import single_threaded_blas
from lss_dask.errors import InputError

Transform = Callable[[Block, Place], Block]
_MEMORY_SHARE = 0.4  # Dask starts to spill at 0.6, and tasks need room too
_THREADS_BYTES = 2**29
_TRIES = 3
_LARGE_FAN_IN = 4


class Journal(Protocol):
    """Sees each pass before it runs, and may answer it from a checkpoint."""

    def __call__(
        self, number: int, function: Any, run: Callable[[], Summary], wave: Wave | None = None
    ) -> Summary: ...


@dataclass(frozen=True)
class Wave:
    """Some of the tasks of a pass. With the `last`, every block has been read once."""

    tasks: tuple[int, ...]
    number: int = 0
    last: bool = True


@dataclass(frozen=True, eq=False)
class Together:
    """Several block functions in one read. Their summaries come back as a `Summaries`."""

    functions: tuple[BlockFunction[Any], ...]

    def __call__(self, block: Block, place: Place) -> Summaries:
        return Summaries(tuple(function(block, place) for function in self.functions))


@dataclass(frozen=True, eq=False)
class Summaries:
    parts: tuple[Any, ...]

    def __add__(self, other: Summaries) -> Summaries:
        return Summaries(tuple(a + b for a, b in zip(self.parts, other.parts, strict=True)))


@dataclass(eq=False)
class _Reads:
    """How often the rows were read, through any view. `scans` of the `passes` opened the data."""

    passes: int = 0
    scans: int = 0
    journal: Journal | None = None


class Dataset:
    """Row blocks that can be read again and again. Use as a context manager to free the cache.

    `n_rows` and `block_rows` are None where block sizes are unknown before a read.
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
        persisted: Sequence[Any] = (),
        is_sparse: bool = False,
        stream: Callable[[], Iterator[Any]] | None = None,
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
        self._blocks = Blocks(
            list(nodes), self.places, graph or {}, nbytes, persisted, stream=stream
        )
        self._reads, self._shared = _Reads(), SharedValues()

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
    def from_partitions(cls, partitions: Sequence[Partition], n_features: int) -> Dataset:
        """Blocks in storage."""
        rows = [p.n_rows for p in partitions if p.n_rows is not None]
        sizes = [p.nbytes for p in partitions if p.nbytes is not None]
        nbytes = sum(sizes) if len(sizes) == len(partitions) else None
        data = cls(
            [Task(None, operator.call, partition.read) for partition in partitions],
            rows if len(rows) == len(partitions) else None,
            n_features,
            nbytes=nbytes,
            origins=[partition.origin for partition in partitions],
            is_sparse=nbytes is not None and nbytes < 2 * n_features * sum(rows),
        )
        if (length := batch_length(len(partitions), nbytes)) > 1:
            for start in range(0, len(partitions), length):
                some = slice(start, start + length)
                reads, places = zip(*joined(partitions[some], data.places[some]), strict=True)
                data._blocks.batches.append(reads)
                data._blocks.batch_places.append(places)
        return data

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        """Free the cache."""
        self._blocks.futures = []
        self._shared.release()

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
    def is_stored(self) -> bool:
        """Whether a pass must read or compute the blocks, as far as is known without a cluster."""
        return self._blocks.are_stored

    @property
    def n_tasks(self) -> int:
        return self._blocks.n_tasks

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
        """
        storage, client = self._blocks, current_client()
        storage.nbytes = storage.nbytes if nbytes is None else nbytes
        if client is None and not dask.config.get(THREADS_MAY_KEEP, False):
            return
        if storage.persisted or storage.are_on_driver:
            return  # a cache would count what is in memory twice
        if not _fits(client, storage.nbytes):
            storage.futures = []
        elif not storage.futures:
            name = fresh_name("block")
            read: Any = read_batch if storage.batches else _same
            nodes = enumerate(storage.batches or storage.nodes)
            tasks = {(name, index): Task((name, index), read, node) for index, node in nodes}
            graph, keys = storage.graph | tasks, list(tasks)
            storage.futures = (
                client.get(graph, keys, sync=False) if client else compute(graph, keys)
            )

    def reduce(
        self,
        function: BlockFunction[Summary],
        merge: Callable[[Summary, Summary], Summary] = operator.add,
        large: bool = False,
        wave: Wave | None = None,
    ) -> Summary:
        """One pass: `function(block, place)` on each block, merged in order in a fixed tree.

        Of `large` summaries, only four are in one place at once. A `wave` reads a part alone.
        """
        blocks, reads = self._blocks, self._reads
        request = _Request(self._transforms, function)
        tasks = wave.tasks if wave else range(blocks.n_tasks)
        fan_in = _LARGE_FAN_IN if large else FAN_IN

        def run() -> Summary:
            return self._retried(run_pass, request, merge, fan_in, self.n_features, tasks)

        with single_threaded_blas():
            summary = reads.journal(reads.passes, function, run, wave) if reads.journal else run()
        reads.passes += wave is None or wave.last
        return summary

    def reduce_to_shards(self, function: BlockFunction[Split], count: int) -> tuple[Any, Shards]:
        """One pass, of which `count` shards stay on the workers. No checkpoint holds it."""
        self._shared.release()  # it is kept till now, for a lost shard to be made again
        request = self._shared.lightened(_Request(self._transforms, function))
        with single_threaded_blas():
            found = self._retried(run_split_pass, request, count)
        self._reads.passes += 1
        return found

    def _retried(self, run: Callable[..., Summary], *arguments: Any) -> Summary:
        for _ in range(_TRIES - 1):
            try:
                return run(self._blocks, *arguments)
            except LostDataError:
                self._blocks.futures = []
        return run(self._blocks, *arguments)

    def map_here(self, function: BlockFunction[Summary]) -> list[Summary]:
        """`function(block, place)` on the driver's own blocks, without sending them away."""
        return [function(block, place) for block, place in self._blocks.here()]

    def map_rows(self, function: BlockFunction[Any], dtype: Any, width: int | None = None) -> Any:
        """A Dask array of shape (n,), or (n, width), made of `function` on each block.

        It is lazy, except for a stream, which cannot be read a block at a time.
        """
        import dask.array

        blocks, request = self._blocks, _Request(self._transforms, function)
        if blocks.stream:
            return dask.array.concatenate(list(map(dask.array.asarray, self.map_here(request))))
        suffix = () if width is None else (0,)
        graph, keys = graph_of(request, blocks.nodes, self.places, blocks.graph, suffix)
        rows = tuple(self.block_rows or [np.nan] * len(keys))
        chunks = (rows,) if width is None else (rows, (width,))
        return dask.array.Array(graph, keys[0][0], chunks, meta=np.empty((0,) * len(chunks), dtype))


@dataclass(frozen=True, eq=False)
class _Request:
    """What every task of a pass does."""

    transforms: tuple[Transform, ...]
    function: BlockFunction[Any]

    def __call__(self, block: Block, place: Place) -> Any:
        with single_threaded_blas():
            for transform in self.transforms:
                block = transform(block, place)
            return self.function(block, place)


def _same(block: Block) -> Block:
    return block


def _fits(client: Any, nbytes: int | None) -> bool:
    policy = dask.config.get("lss_dask.cache", "auto")
    if policy not in ("auto", "always", "never"):
        raise InputError(f"lss_dask.cache must be auto, always or never, not {policy!r}")
    if policy != "auto" or nbytes is None:
        return policy == "always"
    if client is None:
        return nbytes <= _THREADS_BYTES
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    return nbytes <= _MEMORY_SHARE * sum(worker["memory_limit"] or 0 for worker in workers)
