"""Plain tasks on the workers: those that open a source, and those that write a result."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, takewhile
from typing import Any

from dask.task_spec import TaskRef

from lss_dask.block import Summary
from lss_dask.engine.client import capacity, current_client, gather
from lss_dask.engine.loads import Loads, call_using
from lss_dask.engine.merging import Merge, reduce_tree
from lss_dask.engine.progress import Meter
from lss_dask.engine.submission import Submission
from lss_dask.loading import Loading

_TASKS_A_THREAD = 2  # that a stream starts at a time
_MOST_GATHERED = 8  # results of a stream that the driver holds at once


class TaskRunner:
    """The `Runner` of one source. `loads` has the results that it keeps on the workers."""

    def __init__(self) -> None:
        self.loads = Loads()

    def reduce(self, tasks: Sequence[Callable[[], Summary]], merge: Merge[Summary]) -> Summary:
        meter, work = self._begin(tasks), Submission()
        parts = [work.counted(self._add(work, task), meter, [i]) for i, task in enumerate(tasks)]
        total = reduce_tree(work, parts, merge)
        meter.finish()
        return total

    def stream(self, tasks: Sequence[Callable[[], Summary]]) -> Iterator[Summary]:
        if not tasks:
            return
        meter = self._begin(tasks)
        results = self._on_cluster(tasks) if current_client() else self._on_threads(tasks)
        for index, result in enumerate(results):
            meter.add([index])
            if index == len(tasks) - 1:  # the caller need not ask for more
                meter.finish()
            yield result

    def _on_threads(self, tasks: Sequence[Callable[[], Summary]]) -> Iterator[Summary]:
        step = _TASKS_A_THREAD * capacity().threads
        for first in range(0, len(tasks), step):
            work = Submission()
            yield from work.compute([self._add(work, task) for task in tasks[first : first + step]])

    def _on_cluster(self, tasks: Sequence[Callable[[], Summary]]) -> Iterator[Summary]:
        """Yield the results in order, starting new tasks as earlier results are taken."""
        client, started, futures = current_client(), 0, deque[Any]()
        try:
            while futures or started < len(tasks):
                threads = capacity().threads
                if len(futures) <= threads and started < len(tasks):
                    work, some = Submission(), tasks[started : started + _TASKS_A_THREAD * threads]
                    futures += work.start([self._add(work, task) for task in some])
                    started += len(some)
                done = takewhile(lambda future: future.done(), islice(futures, _MOST_GATHERED))
                count = max(len(list(done)), 1)
                yield from gather(client, [futures.popleft() for _ in range(count)])
        finally:
            futures.clear()

    def _begin(self, tasks: Sequence[Callable[[], Any]]) -> Meter:
        known = [task if isinstance(task, Loading) else Loading(None, task) for task in tasks]
        self.loads.expect(task.load for task in known)
        if len(units := {task.unit for task in known}) != 1:
            return Meter("reading", [1] * len(known), "blocks")
        unit = units.pop()
        return Meter("opening" if unit == "files" else "reading", [t.size for t in known], unit)

    def _add(self, work: Submission, task: Callable[[], Any]) -> TaskRef:
        results = self.loads.take(work, task.load if isinstance(task, Loading) else None)
        return work.add("task", call_using, work.pack(task), *results)
