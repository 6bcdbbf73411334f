"""Where a data set's blocks are: in storage, in the user's graph, on the driver or on workers."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import DataNode, TaskRef

from lss_dask.block import BLOCK_BYTES, Block, BlockFunction, Partition, Place, Summary
from lss_dask.engine.client import capacity
from lss_dask.engine.loads import Loads, call_using
from lss_dask.engine.spill import Spill, loaded, saved
from lss_dask.engine.submission import Graph, Submission


@dataclass(eq=False)
class Blocks:
    """Each of `nodes` is a `Partition`, a `Block`, or a node that depends on the user's `graph`.

    `encode` makes a block of such a node's value, if that is none yet. `persisted` has the user's
    own future of each block, or nothing. A `stream` stands in for nodes that only the driver reads.
    """

    nodes: list[Any]
    places: list[Place]
    graph: Graph
    nbytes: int | None
    persisted: Sequence[Any] = ()
    stream: Callable[[], Iterator[Any]] | None = None
    encode: Callable[[Any], Block] | None = None
    loads: Loads = field(default_factory=Loads)
    held: dict[int, Any] = field(default_factory=dict)  # futures of blocks: kept, or read ahead
    keeps: bool = False
    groups: tuple[int, list[list[int]]] | None = None  # for so many threads, the blocks by worker
    spill: Spill | None = None

    @property
    def n_tasks(self) -> int:
        return 1 if self.stream else len(self.nodes)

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

    @property
    def partitions(self) -> list[Partition]:
        """The nodes, if they are partitions."""
        return self.nodes if self.nodes and isinstance(self.nodes[0], Partition) else []

    @property
    def bundles(self) -> list[int]:
        numbers = [partition.bundle for partition in self.partitions]
        return list(range(self.n_tasks)) if not numbers or None in numbers else numbers  # type: ignore[return-value]

    def sizes(self) -> tuple[list[int], str]:
        """Each task's share of a read, and its unit, where the rows are not known."""
        sizes = [partition.nbytes or 0 for partition in self.partitions]
        return (sizes, "bytes") if sizes and all(sizes) else ([1] * self.n_tasks, "blocks")

    def here(self) -> Iterator[tuple[Block, Place]]:
        """The blocks that the driver holds or streams."""
        if self.stream is None:
            yield from zip(self.nodes, self.places, strict=True)
            return
        first_row = 0
        for index, block in enumerate(self.stream()):
            yield block, Place(index, first_row)
            first_row += len(block) if isinstance(block, Block) else 0

    def keep(self, room: float, may_spill: bool = False) -> None:
        """Have the workers hold each block once it is read, if all fit in `room` bytes."""
        if self.persisted or self.are_on_driver:  # a cache would hold those twice
            return
        nbytes = math.inf if self.nbytes is None else self.nbytes
        self.keeps = room > 0 and nbytes <= room
        # Loads are no larger than blocks as a rule, and make way for them if both may not fit.
        self.loads.keeps_memory = not self.keeps or 3 * nbytes <= room
        if not self.keeps:
            self.held.clear()
            if may_spill and self.partitions and self.partitions[0].is_costly:
                self.spill = self.spill or Spill.for_bytes(nbytes)

    def forget(self) -> None:
        """Let go of all that the workers hold. Later passes read it again."""
        self.held.clear()
        self.groups = None
        self.loads.release()

    def release(self) -> None:
        self.keeps = False
        self.forget()
        if self.spill:
            self.spill.remove()
        self.spill = None

    def begin_pass(self) -> None:
        unread = (
            i for i in range(len(self.partitions)) if not (i in self.held or self._is_spilled(i))
        )
        self.loads.expect(self.nodes[index].load for index in unread)

    def is_inline(self, index: int) -> bool:
        """Whether a task on any worker can read it, with nothing from other tasks."""
        if self.keeps or self.spill or index in self.held or not self.partitions:
            return False
        return self.loads.is_inline(self.nodes[index].load)

    def send(self, client: Any) -> None:
        """Put the driver's own blocks on the cluster, if there is one."""
        if client is not None and self.are_on_driver and not self.held:
            self.held.update(enumerate(client.scatter(self.nodes, hash=False)))
            self.keeps = True

    def add_task(self, work: Submission, request: Any, index: int) -> TaskRef:
        """The task that gives a packed block function one block."""
        self.send(work.client)
        place = self.places[index]
        if index in self.held:
            block = work.result_of(self.held[index] if self.keeps else self.held.pop(index))
        elif self.keeps:
            block = self._add_read(work, index)
        else:
            return work.add("pass", _read_and_visit, request, place, *self._reading(work, index))
        return work.add("pass", operator.call, request, block, place)

    def read_ahead(self, waves: Sequence[Sequence[int]]) -> None:
        """Start on the next blocks: one for each thread, as far as the memory for that goes.

        Where a block has a load, that alone is run, since it is what waits for storage.
        """
        if not waves or self.stream or self.spill or not self.are_stored:
            return
        limits, counted = capacity(), set[str]()
        count, room = limits.threads, limits.ahead
        guess = min(BLOCK_BYTES, room / count)
        if self.nbytes is not None:
            guess = self.nbytes / self.n_tasks
        room += 1  # for the rounding of `guess`
        for rank, wave in enumerate(waves, 1):
            work = Submission(self.graph)
            for index in wave[:count]:
                load = self.nodes[index].load if self.partitions else None
                if load is None:
                    room -= 0 if self.keeps else guess
                elif load.name not in counted:
                    room -= self.loads.cost_of(load)
                    counted.add(load.name)
                if room < 0:
                    break
                if load is not None and index not in self.held:
                    self.loads.start(work, load)
                elif index not in self.held:
                    self._add_read(work, index)
            work.start(priority=-rank)
            if (count := count - len(wave)) <= 0 or room < 0:
                break

    def _add_read(self, work: Submission, index: int) -> TaskRef:
        ref = work.add("read", operator.call, *self._reading(work, index))
        work.saves[ref.key] = partial(self.held.__setitem__, index)
        return ref

    def _reading(self, work: Submission, index: int) -> list[Any]:
        """A function that makes the block, and its arguments."""
        node = self.nodes[index]
        if not isinstance(node, Partition):
            return [work.pack_once(self.encode or _same), node]
        if self.spill and self._is_spilled(index):
            return [loaded, self.spill.path(index)]
        reading = [call_using, work.pack(node.read), *self.loads.take(work, node.load)]
        return [saved, self.spill.path(index), *reading] if self.spill else reading

    def _is_spilled(self, index: int) -> bool:
        return self.spill is not None and self.spill.path(index).exists()


def _read_and_visit(function: BlockFunction[Summary], place: Place, *reading: Any) -> Summary:
    return function(operator.call(*reading), place)


def _same(block: Block) -> Block:
    return block


def _is_table_in_memory(value: Any) -> bool:
    is_held = type(value) is np.ndarray or type(value).__name__ == "DataFrame"
    return is_held and value.ndim == 2 and len(value) > 0
