"""Building a graph, and running it on the current cluster or on Dask's threads if there is none."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from typing import Any

import dask.threaded
from dask.optimization import cull
from dask.task_spec import DataNode, GraphNode, Task, TaskRef

from lss_dask.engine.client import capacity, current_client, gather, submit
from lss_dask.engine.progress import Meter
from lss_dask.engine.sharing import MESSAGE_BYTES, Packed, fresh_name, pack
from lss_dask.engine.threads import driver_threads

Graph = dict[Any, Any]
Meanwhile = Callable[[], None]


class Submission:
    """Tasks that are started together. `base` is the user's graph, whose keys they may name.

    `saves[key]` is given the future of that key, which keeps its result. Without a cluster, that
    is a future of `concurrent.futures`.
    """

    def __init__(self, base: Graph | None = None) -> None:
        self.client = current_client()
        self.saves: dict[Any, Callable[[Any], None]] = {}
        self._on_done: dict[Any, Callable[[], None]] = {}
        self.loads: dict[str, TaskRef] = {}  # by their names, those that are among the tasks
        self._base, self._graph, self._sent = base or {}, Graph(), Graph()
        self._names, self._numbers = dict[str, str](), defaultdict[str, Iterator[int]](count)
        self._constants: dict[int, tuple[Any, Any]] = {}
        self._packed: set[str] = set()  # in the next message, which has about `_nbytes`
        self._nbytes = 0
        self._spread: list[Any] = []  # tasks that need large values, and no other results

    def pack(self, value: Any) -> Any:
        """What stands for `value` among the arguments of tasks."""
        return pack(value, self.client)

    def pack_once(self, value: Any) -> Any:
        """`pack`, of a value that many of the tasks take."""
        if id(value) not in self._constants:
            self._constants[id(value)] = value, self.pack(value)
        return self._constants[id(value)][1]

    def result_of(self, future: Any) -> Any:
        """What stands for the result of a saved future among the arguments of tasks."""
        return Task(None, Future.result, future) if isinstance(future, Future) else future

    def add(self, kind: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """Add a task. Dask shows, times and schedules those of one `kind` as a group."""
        if self._nbytes > MESSAGE_BYTES:
            self._sent = self._send(list(self._graph), 0) | self._sent
        if kind not in self._names:
            self._names[kind] = fresh_name(kind)
        key = self._names[kind], next(self._numbers[kind])
        packed = [argument for argument in arguments if isinstance(argument, Packed)]
        for value in (value for value in packed if value.name not in self._packed):
            self._packed.add(value.name)
            self._nbytes += len(value.pickled)
        needs = {future.key: future for value in packed for future in value.needs}
        if needs and not any(isinstance(argument, GraphNode | TaskRef) for argument in arguments):
            self._spread.append(key)
        self._graph[key] = Task(key, _run, function, len(arguments), *arguments, *needs.values())
        return TaskRef(key)

    def counted(self, task: TaskRef, meter: Meter, indices: Sequence[int]) -> TaskRef:
        """`task`, which adds `indices` to the meter once it is done."""
        if meter.is_watched:
            self._on_done[task.key] = partial(meter.add, indices)
        return task

    def compute(self, wanted: Sequence[TaskRef], meanwhile: Meanwhile | None = None) -> list[Any]:
        """The results. `meanwhile` may start other tasks, which then come second to these."""
        if self.client is None:
            return self._compute_here(wanted, meanwhile)
        with self._running(wanted, meanwhile) as (futures, tick):
            return gather(self.client, futures, tick)

    def persist(self, wanted: Sequence[TaskRef], meanwhile: Meanwhile | None = None) -> list[Any]:
        """`compute`, but on a cluster the results stay there, and this gives their futures."""
        if self.client is None:
            return self._compute_here(wanted, meanwhile)
        markers = [self.add("wait", _nothing, ref) for ref in wanted]
        with self._running([*markers, *wanted], meanwhile) as (futures, tick):
            gather(self.client, futures[: len(markers)], tick)
            return futures[len(markers) :]

    def start(self, wanted: Sequence[TaskRef] = (), priority: int = 0) -> list[Any]:
        """Start the tasks without waiting, and return the futures of `wanted`."""
        keys = list(dict.fromkeys([*(ref.key for ref in wanted), *self.saves]))
        if not keys:
            return []
        futures = self._send(keys, priority) if self.client else self._start_here(keys)
        for key, save in self.saves.items():
            save(futures[key])
        self._sent, self._constants = {}, {}
        return [futures[ref.key] for ref in wanted]

    @contextmanager
    def _running(
        self, wanted: Sequence[TaskRef], meanwhile: Meanwhile | None
    ) -> Iterator[tuple[list[Any], Callable[[], None]]]:
        futures = self.start([*wanted, *map(TaskRef, self._on_done)])
        watched = dict(zip(self._on_done, futures[len(wanted) :], strict=True))
        del futures[len(wanted) :]

        def tick() -> None:
            for key in [key for key, future in watched.items() if future.done()]:
                del watched[key]  # a future would keep its result from being freed
                self._on_done.pop(key)()

        try:
            if meanwhile:
                meanwhile()
            yield futures, tick
        except BaseException:
            for future in futures:  # or the traceback would keep their tasks on the cluster
                future.release()
            raise
        finally:
            watched.clear()
        for report in self._on_done.values():
            report()

    def _send(self, keys: list[Any], priority: int) -> Graph:
        """The futures of `keys`, which an earlier message may have started."""
        graph, new = self._take_graph(), [key for key in keys if key not in self._sent]
        spread, self._spread = self._spread, []
        futures = submit(self.client, graph, new, priority, spread)
        return self._sent | dict(zip(new, futures, strict=True))

    def _take_graph(self) -> Graph:
        """The tasks so far. They are not kept here, since they hold the futures that they name."""
        graph, self._graph, self._packed, self._nbytes = self._graph, {}, set(), 0
        return cull(self._base | graph, list(graph))[0] if self._base else graph

    def _compute_here(self, wanted: Sequence[TaskRef], meanwhile: Meanwhile | None) -> list[Any]:
        graph, keys = self._take_graph(), [*(ref.key for ref in wanted), *self.saves]
        for key, report in self._on_done.items():
            graph[key] = _followed_by(graph[key], lambda _, report=report: report())  # type: ignore[misc]
        futures = _promised(graph, list(self.saves))
        for key, save in self.saves.items():  # first, so that `meanwhile` does not start them too
            save(futures[key])
        with _failing(futures):
            if meanwhile:
                meanwhile()
            if len(graph) > 1:
                return list(dask.threaded.get(graph, keys)[: len(wanted)])
            with driver_threads():  # a lone task can spread its own work
                return list(dask.get(graph, keys)[: len(wanted)])

    def _start_here(self, keys: list[Any]) -> Graph:
        """Start them on new threads, since tasks that wait for them may fill Dask's pool."""
        futures = _promised(graph := self._take_graph(), keys)
        pool = ThreadPoolExecutor(capacity().threads)

        def run() -> None:
            with suppress(Exception), _failing(futures), pool:  # whoever needs a result is told
                dask.threaded.get(graph, keys, pool=pool)

        threading.Thread(target=run, daemon=True).start()
        return futures


def compute(graph: Graph, keys: list[Any], client: Any = None) -> list[Any]:
    """The values of some keys of a graph that is complete already."""
    if (client := client or current_client()) is None:
        return list(dask.threaded.get(graph, keys))
    return gather(client, submit(client, graph, keys))


def _run(function: Callable[..., Any], count: int, *arguments: Any) -> Any:
    """Call `function` on the first `count` arguments. The rest bring large values to the worker."""
    return function(*(a.unpack() if isinstance(a, Packed) else a for a in arguments[:count]))


def _promised(graph: Graph, keys: list[Any]) -> Graph:
    """A future for each key, which its task will fulfil."""
    futures = {key: Future[Any]() for key in keys}
    for key, future in futures.items():
        graph[key] = _followed_by(graph[key], future.set_result)
    return futures


@contextmanager
def _failing(futures: Graph) -> Iterator[None]:
    """An error goes to the futures that it leaves unfulfilled."""
    try:
        yield
    except BaseException as error:
        for future in futures.values():
            with suppress(InvalidStateError):
                future.set_exception(error)
        raise


def _followed_by(task: Task, report: Callable[[Any], None]) -> Task:
    return Task(task.key, _tell, DataNode(None, report), task)


def _tell(report: Callable[[Any], None], result: Any) -> Any:
    report(result)
    return result


def _nothing(result: Any) -> None:
    return None
