"""A data set as blocks on the workers, and passes over it."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Protocol, Self

import dask
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import DataNode, Task, TaskRef

from lss_dask.block import Block, BlockFunction, Partition, Place, Summary
from lss_dask.engine.passes import (
    Batch,
    SummariseEach,
    batch_length,
    neighbours,
    read_batch,
    reduce_batch,
)
from lss_dask.engine.runner import (
    FAN_IN,
    Graph,
    LostDataError,
    compute,
    current_client,
    fresh_name,
    locate,
    merge_tree,
    reduce_tree,
)
from lss_dask.engine.threads import single_threaded_blas
from lss_dask.errors import InputError

Transform = Callable[[Block, Place], Block]
_MEMORY_SHARE = 0.4  # Dask starts to spill at 0.6, and tasks need room too
_TRIES = 3
_LARGE_FAN_IN = 4
_MOST_GATHERED_BLOCKS = 128
_MOST_GATHERED_VALUES = 2**18


class Journal(Protocol):
    """Sees each pass before it runs, and may answer it from a checkpoint."""

    def __call__(self, number: int, function: Any, run: Callable[[], Summary]) -> Summary: ...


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
class _Storage:
    """What all views of a data set share: where the blocks are, and how often they were read."""

    nodes: list[Any]  # for each block, a task that makes it, or the block itself
    graph: Graph  # what those tasks depend on
    nbytes: int | None
    persisted: Sequence[Any]  # for each block, the user's own future of it; or none
    batches: list[Batch] = field(default_factory=list)  # where a task takes several blocks
    futures: list[Any] = field(default_factory=list)  # of the batches, or else of the blocks
    passes: int = 0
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
    ) -> None:
        self._storage = _Storage(list(nodes), graph or {}, nbytes, persisted)
        self._transforms: tuple[Transform, ...] = ()
        self.n_features = n_features
        self.is_sparse = is_sparse
        self.block_rows = None if block_rows is None else [int(rows) for rows in block_rows]
        self.n_rows = None if self.block_rows is None else sum(self.block_rows)
        starts = None if self.block_rows is None else np.cumsum([0, *self.block_rows])
        self.places = [
            Place(index, None if starts is None else int(starts[index]), origin)
            for index, origin in enumerate(origins or [""] * len(nodes))
        ]

    @classmethod
    def from_blocks(cls, blocks: Sequence[Block]) -> Dataset:
        """Blocks in the driver's memory. They are sent to the workers if there is a cluster."""
        return cls(
            blocks,
            [len(block) for block in blocks],
            blocks[0].X.shape[1],
            nbytes=sum(block.nbytes for block in blocks),
            is_sparse=blocks[0].is_sparse,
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
            reads = tuple(partition.read for partition in partitions)
            data._storage.batches = [reads[i : i + length] for i in range(0, len(reads), length)]
        return data

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._storage.futures = []

    @property
    def nbytes(self) -> int | None:
        return self._storage.nbytes

    @property
    def passes(self) -> int:
        """How often the rows have been read, through this view or any other."""
        return self._storage.passes

    def count_passes(self, count: int) -> None:
        """Count reads that were needed to open the data."""
        self._storage.passes += count

    def keep_journal(self, journal: Journal | None) -> None:
        self._storage.journal = journal

    def transformed(self, transform: Transform) -> Dataset:
        """A view whose blocks go through `transform` in each task; cache and count are shared."""
        view = copy.copy(self)
        view._transforms = (*self._transforms, transform)
        return view

    def keep_in_memory(self, nbytes: int | None = None) -> None:
        """Hold the blocks on the workers from the next pass on, if they fit.

        Without a cluster nothing is held, since the workers' memory is then the driver's.
        """
        storage, client = self._storage, current_client()
        storage.nbytes = storage.nbytes if nbytes is None else nbytes
        if client is None or storage.persisted or isinstance(storage.nodes[0], Block):
            return  # a cache would count what is in memory twice
        if not _fits(client, storage.nbytes):
            storage.futures = []
        elif not storage.futures:
            name = fresh_name("block")
            read: Any = read_batch if storage.batches else _same
            nodes = enumerate(storage.batches or storage.nodes)
            tasks = {(name, index): Task((name, index), read, node) for index, node in nodes}
            storage.futures = client.get(storage.graph | tasks, list(tasks), sync=False)

    def reduce(
        self,
        function: BlockFunction[Summary],
        merge: Callable[[Summary, Summary], Summary] = operator.add,
        large: bool = False,
    ) -> Summary:
        """One pass: `function(block, place)` on each block, merged in order in a fixed tree.

        Of `large` summaries, only four are in one place at once.
        """
        storage, fan_in = self._storage, _LARGE_FAN_IN if large else FAN_IN

        def run() -> Summary:
            for _ in range(_TRIES - 1):
                try:
                    return self._pass(function, merge, fan_in)
                except LostDataError:
                    storage.futures = []
            return self._pass(function, merge, fan_in)

        with single_threaded_blas():
            summary = storage.journal(storage.passes, function, run) if storage.journal else run()
        storage.passes += 1
        return summary

    def map(self, function: BlockFunction[Any]) -> list[Delayed]:
        """`function(block, place)` on each block, lazily. The results stay on the workers."""
        graph, keys = self._graph(function, self._storage.nodes, self._storage.graph)
        return [Delayed(key, graph) for key in keys]

    def map_here(self, function: BlockFunction[Summary]) -> list[Summary]:
        """`function(block, place)` on blocks in the driver's memory, without sending them away."""
        pairs = zip(self._storage.nodes, self.places, strict=True)
        return [function(block, place) for block, place in pairs]

    def map_rows(self, function: BlockFunction[Any], dtype: Any, width: int | None = None) -> Any:
        """A lazy Dask array of shape (n,), or (n, width), made of `function` on each block."""
        import dask.array

        graph, keys = self._graph(
            function, self._storage.nodes, self._storage.graph, () if width is None else (0,)
        )
        rows = tuple(self.block_rows or [np.nan] * len(keys))
        chunks = (rows,) if width is None else (rows, (width,))
        return dask.array.Array(graph, keys[0][0], chunks, meta=np.empty((0,) * len(chunks), dtype))

    def _pass(self, function: BlockFunction[Summary], merge: Any, fan_in: int) -> Summary:
        storage, client = self._storage, current_client()
        if storage.batches:
            return reduce_tree(*self._batched_graph(function, merge), merge, fan_in)
        if client and not storage.futures and isinstance(storage.nodes[0], Block):
            storage.futures = client.scatter(storage.nodes, hash=False)
        nodes, base = (storage.futures, {}) if storage.futures else (storage.nodes, storage.graph)
        small = fan_in >= FAN_IN and len(nodes) * self.n_features <= _MOST_GATHERED_VALUES
        if not (client and small and (groups := self._neighbours(client))):
            return reduce_tree(*self._graph(function, nodes, base), merge, fan_in)
        graph, request, name = dict(base), _Request(self._transforms, function), fresh_name("pass")
        keys = [(name, group[0]) for group in groups]
        for key, group in zip(keys, groups, strict=True):
            summarise = SummariseEach(key, request, [self.places[i] for i in group])
            graph[key] = Task(key, summarise, *(nodes[i] for i in group))
        found = dict(zip(chain(*groups), chain(*compute(graph, keys)), strict=True))
        return merge_tree([found[index] for index in range(len(nodes))], merge, fan_in)

    def _neighbours(self, client: Any) -> list[list[int]]:
        """Groups of blocks by worker, if all are in memory and few enough to merge on the driver.

        There a block takes hardly longer to read than to schedule.
        """
        storage = self._storage
        held = storage.futures or storage.persisted
        if not (storage.nbytes and 0 < len(held) <= _MOST_GATHERED_BLOCKS):
            return []
        if client.status != "running" or any(future.status != "finished" for future in held):
            return []
        groups = neighbours(*locate(client, list(held)), max(storage.nbytes // len(held), 1))
        return groups if sum(map(len, groups)) == len(held) else []

    def _with_request(self, function: BlockFunction[Any], base: Graph) -> tuple[Graph, TaskRef]:
        key = fresh_name("request")
        return base | {key: DataNode(key, _Request(self._transforms, function))}, TaskRef(key)

    def _batched_graph(self, function: BlockFunction[Any], merge: Any) -> tuple[Graph, list[Any]]:
        storage, name, tasks = self._storage, fresh_name("pass"), {}
        (shared, request), length = self._with_request(function, {}), len(storage.batches[0])
        for index, batch in enumerate(storage.futures or storage.batches):
            key, places = (name, index), self.places[index * length : (index + 1) * length]
            tasks[key] = Task(key, reduce_batch, request, merge, batch, tuple(places))
        return shared | tasks, list(tasks)

    def _graph(
        self, function: BlockFunction[Any], nodes: list[Any], base: Graph, suffix: tuple = ()
    ) -> tuple[Graph, list[Any]]:
        (graph, request), name = self._with_request(function, base), fresh_name("pass")
        keys = [(name, place.index, *suffix) for place in self.places]
        for key, node, place in zip(keys, nodes, self.places, strict=True):
            graph[key] = Task(key, operator.call, request, node, place)
        return graph, keys


@dataclass(frozen=True, eq=False)
class _Request:
    """What every task of a pass does. It stands in the graph once, since it holds the model."""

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
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    return nbytes <= _MEMORY_SHARE * sum(worker["memory_limit"] or 0 for worker in workers)
