"""A pass whose summary is too large for the driver: it stays on the workers, in shards."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef

from lss_dask.block import BlockFunction
from lss_dask.engine.passes import Blocks, graph_of_tasks
from lss_dask.engine.runner import Graph, compute, current_client, fresh_name, gather


@dataclass(frozen=True, eq=False)
class Split:
    """A `common` summary, which the driver gets, and a piece of each shard. All merge by +."""

    common: Any
    pieces: tuple[Any, ...]

    def __sizeof__(self) -> int:
        return sum(part.__sizeof__() for part in (self.common, *self.pieces))

    def __add__(self, other: Split) -> Split:
        pieces = map(operator.add, self.pieces, other.pieces)
        return Split(self.common + other.common, tuple(pieces))


@dataclass(frozen=True, eq=False)
class Shards:
    """Values in this process, or futures of them if there is a `client`."""

    held: Sequence[Any]
    client: Any = None

    def map(self, function: Callable[..., Any], *shared: Any) -> list[Any]:
        """`function(shard, *shared)` of each, computed where it lies."""
        if self.client is None and len(self.held) == 1:
            return [function(self.held[0], *shared)]
        graph, keys = self._graph(function, [shared] * len(self.held))
        return (
            gather(self.client, self._start(graph, keys)) if self.client else compute(graph, keys)
        )

    def sum(self, function: Callable[..., Any], *shared: Any) -> Any:
        return functools.reduce(operator.add, self.map(function, *shared))

    def changed(self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Shards:
        """`function(shard, *its own arguments)` of each, which stays where it is made."""
        if self.client is None:
            pairs = zip(self.held, arguments, strict=True)
            return Shards([function(shard, *own) for shard, own in pairs])
        graph, keys = self._graph(function, arguments)  # sent one by one, as each may be large
        return Shards([self._start({key: graph[key]}, [key])[0] for key in keys], self.client)

    def _graph(
        self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]
    ) -> tuple[Graph, list[Any]]:
        name, graph = fresh_name("shard"), {}
        for index, (shard, own) in enumerate(zip(self.held, arguments, strict=True)):
            graph[name, index] = Task((name, index), _apply, function, shard, DataNode(None, own))
        return graph, list(graph)

    def _start(self, graph: Graph, keys: list[Any]) -> list[Any]:
        return self.client.get(graph, keys, sync=False)


def run_split_pass(
    blocks: Blocks, function: BlockFunction[Split], count: int
) -> tuple[Any, Shards]:
    """The merged common summary, and `count` shards.

    A few tasks run at a time, so that their pieces do not pile up. All is added in the blocks'
    order, so that the rounding is the same however many those are.
    """
    if blocks.stream:
        whole = functools.reduce(operator.add, (function(*pair) for pair in blocks.here()))
        return whole.common, Shards(whole.pieces)
    client = current_client()
    step = max(sum(client.nthreads().values()) if client else CPU_COUNT, 1)
    commons: list[Any] = []
    held: list[Any] = []
    for first in range(0, blocks.n_tasks, step):
        tasks = range(first, min(first + step, blocks.n_tasks))
        graph, splits = graph_of_tasks(blocks, function, operator.add, tasks)
        name = fresh_name("shard")
        for part in range(-1, count):
            keys = [(name, "piece", task, part) for task in tasks]
            for key, split in zip(keys, splits, strict=True):
                graph[key] = Task(key, _part, TaskRef(split), part)
            earlier = held[part : part + 1] if part >= 0 else []
            if part >= 0:
                graph[name, part] = Task((name, part), _total, *earlier, *map(TaskRef, keys))
        wanted = [(name, "piece", task, -1) for task in tasks] + [(name, k) for k in range(count)]
        found = client.get(graph, wanted, sync=False) if client else compute(graph, wanted)
        news, held = found[: len(tasks)], found[len(tasks) :]
        if client:
            news = gather(client, news)
            Shards(held, client).map(_is_ready)
        commons = [_total(*commons, *news)]
    return commons[0], Shards(held, client)


def _apply(function: Callable[..., Any], shard: Any, arguments: tuple[Any, ...]) -> Any:
    return function(shard, *arguments)


def _part(split: Split, index: int) -> Any:
    return split.common if index < 0 else split.pieces[index]


def _total(*parts: Any) -> Any:
    return functools.reduce(operator.add, parts)


def _is_ready(shard: Any) -> bool:
    return True
