"""Runs graphs on the current `distributed.Client`, or on Dask's threads if there is none."""

from __future__ import annotations

import asyncio
import functools
import operator
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import dask
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from lss_dask.block import Summary
from lss_dask.engine.cluster import CLUSTER_IN_USE, WORKER_SECONDS, call_a_worker
from lss_dask.errors import RunError

Graph = dict[Any, Any]
FAN_IN = 16
_POLL_SECONDS = 1.0
_SCHEDULER_LOST = "the connection to the scheduler was lost"
_had_workers: WeakKeyDictionary[Any, float] = WeakKeyDictionary()  # when each client last did


class LostDataError(RunError):
    """Data that the driver sent to a worker died with it, and must be sent again."""


def current_client() -> Any:
    """The client that work goes to, or None. An adaptive cluster is woken first."""
    if "distributed" not in sys.modules:  # nobody made one, so spare the import
        return None
    try:
        client = sys.modules["distributed"].Client.current()
    except ValueError:
        if dask.config.get(CLUSTER_IN_USE, False):  # its client gave up; threads must not take over
            raise RunError(_SCHEDULER_LOST) from None
        return None
    if client.status == "running":
        _wake(client)
    return client


def _wake(client: Any) -> None:
    """Blocks can be neither sent to a cluster without workers, nor planned for its memory."""
    if time.monotonic() - _had_workers.get(client, -_POLL_SECONDS) >= _POLL_SECONDS:
        if not _watched(client, client.nthreads):
            gather(client, [call_a_worker(client)])
        _had_workers[client] = time.monotonic()


def fresh_name(prefix: str) -> str:
    """A key that no earlier graph used: the same path may hold other data by now."""
    return f"lss-{prefix}-{uuid.uuid4().hex}"


def compute(graph: Graph, keys: list[Any]) -> list[Any]:
    """The values of `keys`."""
    client = current_client()
    if client is None:
        return list(dask.threaded.get(graph, keys))
    if client.status != "running":
        raise RunError(_SCHEDULER_LOST)
    return gather(client, client.get(graph, keys, sync=False))


def gather(client: Any, futures: list[Any]) -> list[Any]:
    """The futures' values. Fails, where Dask would wait for ever, once the cluster is gone."""
    # The fetch itself is watched, since workers may die between a task's end and its transfer.
    return _watched(client, lambda: client.gather(futures, asynchronous=True))


def locate(client: Any, futures: list[Any]) -> tuple[list[str], dict[str, int]]:
    """A worker that holds each future's value, or "", and the threads of every worker."""
    holders, threads = _watched(
        client, lambda: asyncio.gather(client.who_has(futures), client.nthreads())
    )
    return [min(holders.get(future.key, ()), default="") for future in futures], threads


def _watched(client: Any, ask: Callable[[], Any]) -> Any:
    """`ask` runs in the client's event loop, where its methods return awaitables."""
    from distributed import KilledWorker

    async def fetch() -> Any:
        return await ask()

    fetching = asyncio.run_coroutine_threadsafe(fetch(), client.loop.asyncio_loop)
    try:
        with _thread_lent():
            _watch(client, fetching)
        return fetching.result()
    except KilledWorker as error:
        raise RunError(f"workers keep dying, perhaps for lack of memory: {error}") from error
    except CancelledError as error:
        if client.status != "running":
            raise RunError(_SCHEDULER_LOST) from error
        raise LostDataError(f"the scheduler cancelled the pass: {error}") from error
    except OSError as error:
        if client.status != "running":
            raise RunError(_SCHEDULER_LOST) from error
        raise
    finally:
        fetching.cancel()


@contextmanager
def _thread_lent() -> Iterator[None]:
    """A fit within a task would otherwise hold a thread that its own tasks are waiting for."""
    from distributed import get_worker, rejoin, secede

    try:
        get_worker()
        secede()
    except (ValueError, KeyError, AttributeError):  # not in a task's thread, or seceded already
        lent = False
    else:
        lent = True
    try:
        yield
    finally:
        if lent:
            rejoin()


def _watch(client: Any, fetching: Future[Any]) -> None:
    """Wait for `fetching`. A pass of under a second costs the scheduler no question."""
    patience = float(dask.config.get("lss_dask.worker_timeout", WORKER_SECONDS))
    last_seen = time.monotonic()
    while not wait([fetching], _POLL_SECONDS).done:
        if client.status != "running":
            raise RunError(_SCHEDULER_LOST)
        try:
            if client.nthreads(callback_timeout=patience):
                last_seen = time.monotonic()
        except TimeoutError:
            raise RunError(f"the scheduler has not answered for {patience:g} s") from None
        except OSError as error:
            raise RunError(_SCHEDULER_LOST) from error
        if time.monotonic() - last_seen > patience:
            raise RunError(f"the cluster has had no worker for {patience:g} s")


def _merge_all(merge: Callable[[Summary, Summary], Summary], *summaries: Summary) -> Summary:
    return functools.reduce(merge, summaries)


def reduce_tree(
    graph: Graph,
    keys: list[Any],
    merge: Callable[[Summary, Summary], Summary],
    fan_in: int = FAN_IN,
) -> Summary:
    """Merge the values of `keys` in a tree whose shape depends on their number alone.

    Rounding is then the same on any cluster. The driver does the last merge, which saves
    the summaries one trip between workers.
    """
    while len(keys) > fan_in:
        name = fresh_name("merge")
        groups = [keys[start : start + fan_in] for start in range(0, len(keys), fan_in)]
        keys = [(name, index) for index in range(len(groups))]
        for key, group in zip(keys, groups, strict=True):
            graph[key] = Task(key, _merge_all, merge, *map(TaskRef, group))
    return _merge_all(merge, *compute(graph, keys))


def merge_tree(
    summaries: list[Summary], merge: Callable[[Summary, Summary], Summary], fan_in: int
) -> Summary:
    """`reduce_tree`'s result, to the bit, from summaries that the driver holds."""
    while len(summaries) > fan_in:
        starts = range(0, len(summaries), fan_in)
        summaries = [_merge_all(merge, *summaries[start : start + fan_in]) for start in starts]
    return _merge_all(merge, *summaries)


class TaskRunner:
    """The `Runner` that sources use for their scans."""

    def reduce(
        self, tasks: Sequence[Callable[[], Summary]], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        graph = _graph_of(tasks)
        return reduce_tree(graph, list(graph), merge)

    def stream(self, tasks: Sequence[Callable[[], Summary]]) -> Iterator[Summary]:
        client = current_client()
        threads = sum(client.nthreads().values()) if client else CPU_COUNT
        window = min(max(2 * threads, 2), 64)
        for start in range(0, len(tasks), window):
            graph = _graph_of(tasks[start : start + window])
            yield from compute(graph, list(graph))


def _graph_of(tasks: Sequence[Callable[[], Any]]) -> Graph:
    name = fresh_name("task")
    return {(name, i): Task((name, i), operator.call, task) for i, task in enumerate(tasks)}
