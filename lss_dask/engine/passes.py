"""The graph of one pass, for each way that blocks can be held.

The scheduler spends about a millisecond on each task, on one core: a terabyte of single blocks
would keep it busy for longer than a hundred workers need to read them. So a task may take several.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from lss_dask.block import BLOCK_BYTES, Block, BlockFunction, Place, Summary
from lss_dask.engine.runner import (
    FAN_IN,
    Graph,
    compute,
    current_client,
    fresh_name,
    locate,
    merge_tree,
    reduce_tree,
)
from lss_dask.engine.sharing import SharedValues

Batch: TypeAlias = Sequence[Block | Callable[[], Block]]
Merge: TypeAlias = Callable[[Summary, Summary], Summary]

_MOST_TASKS = 2048
_FEWEST_TASKS = 64
_GROUP_BYTES = 2**28  # if its worker dies, another must hold a group whole
_MOST_GATHERED_BLOCKS = 128
_MOST_GATHERED_VALUES = 2**18


@dataclass(eq=False)
class Blocks:
    """Where a data set's blocks are."""

    nodes: list[Any]  # for each block, a task that makes it, or the block itself
    places: list[Place]
    graph: Graph  # what those tasks depend on
    nbytes: int | None
    persisted: Sequence[Any] = ()  # for each block, the user's own future of it; or none
    batches: list[Batch] = field(default_factory=list)  # where a task takes several blocks
    batch_places: list[Sequence[Place]] = field(default_factory=list)
    futures: list[Any] = field(default_factory=list)  # of the batches, or else of the blocks
    stream: Callable[[], Iterator[Any]] | None = None  # in place of nodes, if only the driver reads

    @property
    def n_tasks(self) -> int:
        return 1 if self.stream else len(self.batches or self.nodes)

    @property
    def are_on_driver(self) -> bool:
        return bool(self.stream) or isinstance(self.nodes[0], Block)

    @property
    def are_stored(self) -> bool:
        if self.stream or self.persisted or self.are_on_driver:
            return bool(self.stream)
        values = (
            node.value if isinstance(node, DataNode) else node for node in self.graph.values()
        )
        return not any(map(_is_table_in_memory, values))

    def here(self) -> Iterator[tuple[Block, Place]]:
        """The blocks that the driver holds or streams."""
        if self.stream is None:
            yield from zip(self.nodes, self.places, strict=True)
            return
        first_row = 0
        for index, block in enumerate(self.stream()):
            yield block, Place(index, first_row)
            first_row += len(block) if isinstance(block, Block) else 0


def run_pass(
    blocks: Blocks,
    function: BlockFunction[Summary],
    merge: Merge[Summary],
    fan_in: int,
    n_features: int,
    tasks: Sequence[int],
) -> Summary:
    """The merged summaries of the blocks of some `tasks`."""
    if blocks.stream:
        return functools.reduce(merge, (function(*pair) for pair in blocks.here()))
    with SharedValues() as workers:
        function = workers.lightened(function)
        if blocks.batches:
            return reduce_tree(*_batched_graph(blocks, function, merge, tasks), merge, fan_in)
        client = current_client()
        if client and not blocks.futures and blocks.are_on_driver:
            blocks.futures = client.scatter(blocks.nodes, hash=False)
        nodes, base = (blocks.futures, {}) if blocks.futures else (blocks.nodes, blocks.graph)
        small = fan_in >= FAN_IN and len(nodes) * n_features <= _MOST_GATHERED_VALUES
        if not (
            client and small and len(tasks) == len(nodes) and (groups := _groups(blocks, client))
        ):
            chosen = [nodes[i] for i in tasks], [blocks.places[i] for i in tasks]
            return reduce_tree(*graph_of(function, *chosen, base), merge, fan_in)
        graph, name = dict(base), fresh_name("pass")
        keys = [(name, group[0]) for group in groups]
        for key, group in zip(keys, groups, strict=True):
            summarise = _SummariseEach(key, function, [blocks.places[i] for i in group])
            graph[key] = Task(key, summarise, *(nodes[i] for i in group))
        found = dict(zip(chain(*groups), chain(*compute(graph, keys)), strict=True))
        return merge_tree([found[index] for index in tasks], merge, fan_in)


def graph_of(
    function: BlockFunction[Any],
    nodes: Sequence[Any],
    places: Sequence[Place],
    base: Graph,
    suffix: tuple[int, ...] = (),
) -> tuple[Graph, list[Any]]:
    """One task a block, and their keys."""
    (graph, request), name = _with_function(function, base), fresh_name("pass")
    keys = [(name, place.index, *suffix) for place in places]
    for key, node, place in zip(keys, nodes, places, strict=True):
        graph[key] = Task(key, operator.call, request, node, place)
    return graph, keys


def graph_of_tasks(
    blocks: Blocks, function: BlockFunction[Any], merge: Any, tasks: Sequence[int]
) -> tuple[Graph, list[Any]]:
    """A summary for each of `tasks`, left unmerged, and their keys."""
    if blocks.batches:
        return _batched_graph(blocks, function, merge, tasks)
    client = current_client()
    if client and not blocks.futures and blocks.are_on_driver:
        blocks.futures = client.scatter(blocks.nodes, hash=False)
    nodes, base = (blocks.futures, {}) if blocks.futures else (blocks.nodes, blocks.graph)
    return graph_of(function, [nodes[i] for i in tasks], [blocks.places[i] for i in tasks], base)


def batch_length(n_blocks: int, nbytes: int | None) -> int:
    """Blocks a task. The cluster has no say, since the batches fix the order of rounding."""
    filling = BLOCK_BYTES * n_blocks // nbytes if nbytes else 1
    return max(-(-n_blocks // _MOST_TASKS), min(filling, n_blocks // _FEWEST_TASKS), 1)


def read_batch(batch: Batch) -> list[Block]:
    return list(map(_block, batch))


def _with_function(function: BlockFunction[Any], base: Graph) -> tuple[Graph, TaskRef]:
    """It stands in the graph once, since it holds the model."""
    key = fresh_name("request")
    return base | {key: DataNode(key, function)}, TaskRef(key)


def _batched_graph(
    blocks: Blocks, function: BlockFunction[Any], merge: Any, tasks: Sequence[int]
) -> tuple[Graph, list[Any]]:
    (graph, request), name = _with_function(function, {}), fresh_name("pass")
    keys = [(name, index) for index in tasks]
    for key, index in zip(keys, tasks, strict=True):
        batch, places = (blocks.futures or blocks.batches)[index], blocks.batch_places[index]
        graph[key] = Task(key, _reduce_batch, request, merge, batch, places)
    return graph, keys


def _reduce_batch(
    function: BlockFunction[Summary], merge: Merge[Summary], batch: Batch, places: Sequence[Place]
) -> Summary:
    """Holds one block at a time."""
    summaries = (function(_block(item), place) for item, place in zip(batch, places, strict=True))
    return functools.reduce(merge, summaries)


def _groups(blocks: Blocks, client: Any) -> list[list[int]]:
    """Groups of blocks by worker, if all are in memory and few enough to merge on the driver.

    There a block takes hardly longer to read than to schedule.
    """
    held = blocks.futures or blocks.persisted
    if not (blocks.nbytes and 0 < len(held) <= _MOST_GATHERED_BLOCKS):
        return []
    if client.status != "running" or any(future.status != "finished" for future in held):
        return []
    groups = _neighbours(*locate(client, list(held)), max(blocks.nbytes // len(held), 1))
    return groups if sum(map(len, groups)) == len(held) else []


def _neighbours(
    homes: Sequence[str], threads: Mapping[str, int], block_bytes: int
) -> list[list[int]]:
    """The blocks' numbers, in groups that lie on one worker and keep all its threads as busy."""
    groups: list[list[int]] = []
    for worker, count in threads.items():
        held = [index for index, home in enumerate(homes) if home == worker]
        rounds = -(-len(held) * block_bytes // (count * _GROUP_BYTES))
        groups += [held[first :: rounds * count] for first in range(min(rounds * count, len(held)))]
    return groups


@dataclass(frozen=True, eq=False)
class _SummariseEach:
    """The function of the task `key`. The key names it, which spares Dask hashing its contents."""

    key: Any
    function: BlockFunction[Any]
    places: Sequence[Place]

    def __call__(self, *blocks: Block) -> list[Any]:
        return list(map(self.function, blocks, self.places))

    def __dask_tokenize__(self) -> Any:
        return self.key


def _is_table_in_memory(value: Any) -> bool:
    is_held = type(value) is np.ndarray or type(value).__name__ == "DataFrame"
    return is_held and value.ndim == 2 and len(value) > 0


def _block(item: Block | Callable[[], Block]) -> Block:
    return item if isinstance(item, Block) else item()
