"""The graph of one pass.

The scheduler spends about a millisecond on each task, on one core: a terabyte of single blocks
would keep it busy for longer than a hundred workers need to read them. So where blocks far
outnumber the threads, a task takes several. That changes no result: see `merging`.
"""

from __future__ import annotations

import functools
import operator
import pickle
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

from lss_dask.block import Block, BlockFunction, Partition, Place, Summary
from lss_dask.engine.blocks import Blocks
from lss_dask.engine.client import capacity, locate
from lss_dask.engine.loads import call_using
from lss_dask.engine.merging import FAN_IN, Merge, add_merges, merge_pairwise, reduce_tree
from lss_dask.engine.progress import Meter
from lss_dask.engine.sharing import fresh_name
from lss_dask.engine.submission import Graph, Submission

_TASKS_A_THREAD, _FEWEST_TASKS = 4, 256  # so that the last tasks leave threads idle only briefly
_GROUP_BYTES = 2**28  # if its worker dies, another must hold a group whole
_MOST_GATHERED_BLOCKS = 128
_MOST_GATHERED_VALUES = 2**18
_HEAVY_READ_BYTES = 2**20


def run_pass(
    blocks: Blocks,
    meter: Meter,
    function: BlockFunction[Summary],
    merge: Merge[Summary],
    fan_in: int,
    n_features: int,
    tasks: Sequence[int],
    ahead: Sequence[Sequence[int]],
) -> Summary:
    """The merged summaries of some blocks. Meanwhile, those of the waves `ahead` are read."""
    if blocks.stream:
        return functools.reduce(merge, (function(*pair) for pair in blocks.here()))
    work = Submission(blocks.graph)
    request = work.pack(function)
    blocks.send(work.client)
    is_small = fan_in >= FAN_IN and len(tasks) * n_features <= _MOST_GATHERED_VALUES
    if is_small and len(tasks) == blocks.n_tasks and (groups := _groups(blocks, work.client)):
        return merge_pairwise(merge, _by_worker(blocks, work, meter, request, groups))

    length, parts = batch_length(len(tasks), capacity().threads), list[TaskRef]()
    for batch in (tasks[start : start + length] for start in range(0, len(tasks), length)):
        if len(batch) > 1 and all(map(blocks.is_inline, batch)):
            reads = work.pack([(blocks.nodes[i].read, blocks.places[i]) for i in batch])
            task = work.add("pass", _reduce_batch, request, work.pack_once(merge), reads)
            parts.append(work.counted(task, meter, batch))
        else:
            singles = [work.counted(blocks.add_task(work, request, i), meter, [i]) for i in batch]
            parts += add_merges(work, singles, work.pack_once(merge), fan_in)
    return reduce_tree(work, parts, merge, fan_in, partial(blocks.read_ahead, ahead))


def batch_length(n_blocks: int, threads: int) -> int:
    """The blocks in one task: the largest power of two that leaves every thread several tasks."""
    return 1 << max((n_blocks // max(_TASKS_A_THREAD * threads, _FEWEST_TASKS)).bit_length() - 1, 0)


def lazy_graph(
    blocks: Blocks, function: BlockFunction[Any], suffix: tuple[int, ...]
) -> tuple[Graph, list[Any]]:
    """A task for each block, and their keys. It outlives the fit, so it names no future of ours."""
    graph, name, partitions = dict(blocks.graph), fresh_name("pass"), blocks.partitions

    def once(value: Any) -> TaskRef:
        key = fresh_name("request")
        graph[key] = DataNode(key, value)
        return TaskRef(key)

    request, nodes = once(function), blocks.nodes
    if partitions:
        reads: list[Any] = [DataNode(None, partition.read) for partition in partitions]
        if _is_heavy(partitions[0]):  # one list of all reads then holds the shared levels only once
            every = once([partition.read for partition in partitions])
            reads = [Task(None, list.__getitem__, every, i) for i in range(len(partitions))]
        loads = _lazy_loads(blocks, graph)
        nodes = [Task(None, call_using, read, *own) for read, own in zip(reads, loads, strict=True)]
    elif blocks.encode:
        encode = once(blocks.encode)
        nodes = [Task(None, operator.call, encode, node) for node in nodes]
    keys = [(name, place.index, *suffix) for place in blocks.places]
    for key, node, place in zip(keys, nodes, blocks.places, strict=True):
        graph[key] = Task(key, operator.call, request, node, place)
    return graph, keys


def _lazy_loads(blocks: Blocks, graph: Graph) -> list[list[TaskRef]]:
    """For each partition, its load's key if that is in this process already, or is shared."""
    name, found = fresh_name("load"), list[list[TaskRef]]()
    blocks.loads.expect(partition.load for partition in blocks.partitions)
    for load in (partition.load for partition in blocks.partitions):
        if load is None or blocks.loads.is_inline(load):
            found.append([])
            continue
        key, result = (name, load.name), blocks.loads.result_here(load)
        if result is None:
            graph[key] = Task(key, operator.call, DataNode(None, load))
        else:
            graph[key] = DataNode(key, result)
        found.append([TaskRef(key)])
    return found


def _is_heavy(partition: Partition) -> bool:
    try:
        return len(pickle.dumps(partition.read)) > _HEAVY_READ_BYTES
    except (pickle.PicklingError, AttributeError, TypeError):  # Dask has other ways
        return False


def _reduce_batch(
    function: BlockFunction[Summary],
    merge: Merge[Summary],
    reads: Sequence[tuple[Callable[[], Block], Place]],
) -> Summary:
    """The merged summaries of several blocks, of which only one is in memory at a time."""
    return merge_pairwise(merge, (function(read(), place) for read, place in reads))


def _by_worker(
    blocks: Blocks, work: Submission, meter: Meter, request: Any, groups: Sequence[Sequence[int]]
) -> list[Any]:
    """Each block's summary, from a task for each group."""
    nodes, parts = blocks.held or blocks.nodes, []
    for group in groups:
        places = work.pack([blocks.places[index] for index in group])
        task = work.add("pass", _summarise, request, places, *(nodes[i] for i in group))
        parts.append(work.counted(task, meter, group))
    found = dict(zip(chain(*groups), chain(*work.compute(parts)), strict=True))
    return [found[index] for index in range(len(found))]


def _summarise(function: BlockFunction[Summary], places: Sequence[Place], *blocks: Block) -> Any:
    return list(map(function, blocks, places))


def _groups(blocks: Blocks, client: Any) -> list[list[int]]:
    """Groups of blocks by worker, if all are in memory and few enough to merge on the driver.

    There a block takes hardly longer to read than to schedule.
    """
    held = [blocks.held[i] for i in sorted(blocks.held)] if blocks.keeps else blocks.persisted
    if not (client and blocks.nbytes and blocks.n_tasks == len(held) <= _MOST_GATHERED_BLOCKS):
        return []
    if client.status != "running" or any(future.status != "finished" for future in held):
        return []
    threads = capacity().threads
    if blocks.groups is None or blocks.groups[0] != threads:
        found = _neighbours(*locate(client, list(held)), max(blocks.nbytes // len(held), 1))
        blocks.groups = threads, found if sum(map(len, found)) == len(held) else []
    return blocks.groups[1]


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
