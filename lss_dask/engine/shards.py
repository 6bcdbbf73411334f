"""A pass whose summary is too large for the driver: it stays on the workers, in shards."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.task_spec import DataNode, Task

from lss_dask.block import BlockFunction
from lss_dask.engine.blocks import Blocks
from lss_dask.engine.client import capacity, current_client, gather, submit
from lss_dask.engine.progress import Meter
from lss_dask.engine.sharing import fresh_name, pack
from lss_dask.engine.submission import Graph, Submission, compute
from lss_dask.tags import tagged


@tagged("split")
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
        return compute(graph, keys, self.client)

    def sum(self, function: Callable[..., Any], *shared: Any) -> Any:
        return functools.reduce(operator.add, self.map(function, *shared))

    def changed(self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Shards:
        """`function(shard, *its own arguments)` of each, which stays where it is made."""
        if self.client is None:
            pairs = zip(self.held, arguments, strict=True)
            return Shards([function(shard, *own) for shard, own in pairs])
        graph, keys = self._graph(function, arguments)  # sent one by one, as each may be large
        futures = [submit(self.client, {key: graph[key]}, [key])[0] for key in keys]
        return Shards(futures, self.client)

    def _graph(
        self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]
    ) -> tuple[Graph, list[Any]]:
        name, graph = fresh_name("shard"), {}
        for index, (shard, own) in enumerate(zip(self.held, arguments, strict=True)):
            graph[name, index] = Task((name, index), _apply, function, shard, DataNode(None, own))
        return graph, list(graph)


def run_split_pass(
    blocks: Blocks, meter: Meter, function: BlockFunction[Split], count: int
) -> tuple[Any, Shards]:
    """The merged common summary, and `count` shards.

    A few tasks run at a time, so that their pieces do not pile up, while the next ones are read.
    All is added in the blocks' order, so that the rounding is the same however many those are.
    """
    if blocks.stream:
        whole = functools.reduce(operator.add, (function(*pair) for pair in blocks.here()))
        return whole.common, Shards(whole.pieces)
    client, step, everything = current_client(), capacity().threads, range(blocks.n_tasks)
    request = pack(function, client)
    totals: list[Any] = []  # of the common summary, and then of each shard
    for first in everything[::step]:
        tasks, work = everything[first : first + step], Submission(blocks.graph)
        splits = [work.counted(blocks.add_task(work, request, i), meter, [i]) for i in tasks]
        sums = []
        for part in range(count + 1):
            earlier = [
                total if client else DataNode(None, total) for total in totals[part : part + 1]
            ]
            pieces = (work.add("piece", _part, split, part) for split in splits)
            sums.append(work.add("shard", _total, *earlier, *pieces))
        ahead = partial(blocks.read_ahead, [everything[first + step : first + 2 * step]])
        totals = work.persist(sums, ahead)
    return gather(client, totals[:1])[0] if client else totals[0], Shards(totals[1:], client)


def _apply(function: Callable[..., Any], shard: Any, arguments: tuple[Any, ...]) -> Any:
    return function(shard, *arguments)


def _part(split: Split, index: int) -> Any:
    return split.pieces[index - 1] if index else split.common


def _total(*parts: Any) -> Any:
    return functools.reduce(operator.add, parts)
