"""The current `distributed.Client`, what its cluster can hold, and waiting for its futures."""

from __future__ import annotations

import asyncio
import math
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

import dask
import psutil
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.system import CPU_COUNT

from lss_dask.engine.cluster import (
    CLUSTER_IN_USE,
    THREADS_MAY_KEEP,
    WORKER_SECONDS,
    call_a_worker,
    check_installed,
)
from lss_dask.errors import InputError, RunError

_POLL_SECONDS, _TICK_SECONDS = 1.0, 0.2
_SCHEDULER_LOST = "the connection to the scheduler was lost"
_KEPT_SHARE, _AHEAD_SHARE = 0.4, 0.15  # Dask starts to spill at 0.6, and tasks need room too
_THREADS_KEEP_BYTES, _THREAD_AHEAD_BYTES = 2**29, 2**28
_capacities: WeakKeyDictionary[Any, tuple[float, Capacity]] = WeakKeyDictionary()
_turns = count()


@dataclass(frozen=True)
class Capacity:
    """The threads that run tasks, and the bytes that may be `kept` and be read `ahead`.

    `is_here` says that all workers are on this machine. `slots` has a worker's address for each of
    its threads, in turns.
    """

    threads: int
    kept: float
    ahead: float
    is_here: bool = True
    slots: Sequence[str] = ()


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
        _capacity_of(client)
    return client


def capacity() -> Capacity:
    """The current cluster's capacity, or that of local threads. `lss_dask.cache` sets `kept`."""
    policy, client = dask.config.get("lss_dask.cache", "auto"), current_client()
    if policy not in ("auto", "always", "never"):
        raise InputError(f"lss_dask.cache must be auto, always or never, not {policy!r}")
    if client is not None:
        found = _capacity_of(client)
    else:
        pool = dask.config.get("pool", None)
        threads = getattr(pool, "_max_workers", 0) or dask.config.get("num_workers", 0) or CPU_COUNT
        ahead = min(threads * _THREAD_AHEAD_BYTES, _AHEAD_SHARE * _machine_bytes())
        found = Capacity(threads, _THREADS_KEEP_BYTES, ahead)
        if policy == "auto" and not dask.config.get(THREADS_MAY_KEEP, False):
            policy = "never"  # that memory is the driver's own
    kept = {"auto": found.kept, "always": math.inf, "never": 0}[policy]
    return replace(found, kept=kept)


@cache
def _machine_bytes() -> int:
    return psutil.virtual_memory().total


def _capacity_of(client: Any) -> Capacity:
    """The cluster's capacity. This waits for a first worker, since no memory is known before."""
    asked, found = _capacities.get(client, (-math.inf, None))
    if found is not None and time.monotonic() - asked < _POLL_SECONDS:
        return found
    _check_connection(client)
    while not (workers := _watched(client, lambda: _workers_of(client))):
        gather(client, [call_a_worker(client)])
    turns = sorted((k, name) for name, worker in workers.items() for k in range(worker["nthreads"]))
    threads, limits = len(turns), sum(worker["memory_limit"] or 0 for worker in workers.values())
    ahead = _AHEAD_SHARE * limits or threads * _THREAD_AHEAD_BYTES
    is_here, slots = all(map(_is_here, workers.values())), [name for _, name in turns]
    found = Capacity(threads, _KEPT_SHARE * limits, ahead, is_here, slots)
    check_installed(client)
    _capacities[client] = time.monotonic(), found
    return found


def _check_connection(client: Any) -> None:
    if client.status != "running":
        raise RunError(_SCHEDULER_LOST)


def _is_here(worker: dict[str, Any]) -> bool:
    """Whether it is on this machine. Its address alone may be that of a tunnel."""
    return worker["host"] == "127.0.0.1" and os.path.isdir(worker["local_directory"])


async def _workers_of(client: Any) -> dict[str, dict[str, Any]]:
    return (await client.scheduler.identity(n_workers=-1))["workers"]


def submit(
    client: Any,
    graph: dict[Any, Any],
    keys: list[Any],
    priority: int = 0,
    spread: Sequence[Any] = (),
) -> list[Any]:
    """The futures of `keys`.

    The tasks `spread` depend only on values that every worker can have. Dask would crowd a few
    such tasks on the worker that has those, so they are dealt out to all. Where there are
    many, Dask queues them and no such help is needed.
    """
    _check_connection(client)
    # In layers, since Dask would hash all of a plain dict.
    layers = {"lss": MaterializedLayer(graph)}
    if spread and len(spread) <= 2 * len(slots := _capacity_of(client).slots):
        homes = {key: [slots[next(_turns) % len(slots)]] for key in spread}
        hints = {"workers": partial(dict.get, homes), "allow_other_workers": True}
        layers["spread"] = MaterializedLayer({key: graph.pop(key) for key in spread}, hints)
    whole = HighLevelGraph(layers, {name: set() for name in layers})
    return client.get(whole, keys, sync=False, priority=priority)


def gather(client: Any, futures: list[Any], tick: Callable[[], None] | None = None) -> list[Any]:
    """The futures' values. Fails, where Dask would wait for ever, once the cluster is gone.

    `tick` is called a few times a second meanwhile.
    """
    # Results pass through the scheduler, unless the workers can surely be reached without it.
    direct = (client in _capacities and _capacities[client][1].is_here) or None
    try:
        # The fetch itself is watched, since workers may die between a task's end and its transfer.
        return _watched(
            client, lambda: client.gather(futures, direct=direct, asynchronous=True), tick
        )
    except ImportError:  # a worker that joined late may have other code
        check_installed(client, again=True)
        raise


def free_frames(error: BaseException | None) -> None:
    """Empty our own ended frames of a traceback, whose futures would keep tasks on a cluster."""
    while error is not None and _capacities:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if frame.f_globals.get("__name__", "").startswith(("lss_dask.", "distributed.")):
                with suppress(RuntimeError):  # it is still running
                    frame.clear()
        error = error.__cause__ or error.__context__


def locate(client: Any, futures: list[Any]) -> tuple[list[str], dict[str, int]]:
    """A worker that holds each future's value, or "", and the threads of every worker."""
    holders, threads = _watched(
        client, lambda: asyncio.gather(client.who_has(futures), client.nthreads())
    )
    return [min(holders.get(future.key, ()), default="") for future in futures], threads


def _watched(client: Any, ask: Callable[[], Any], tick: Callable[[], None] | None = None) -> Any:
    """Await `ask()` in the client's event loop, and raise if the cluster is lost meanwhile."""
    from distributed import KilledWorker

    async def fetch() -> Any:
        return await ask()

    fetching = asyncio.run_coroutine_threadsafe(fetch(), client.loop.asyncio_loop)
    try:
        with _thread_lent():
            _watch(client, fetching, tick)
        return fetching.result()
    except KilledWorker as error:
        raise RunError(f"workers keep dying, perhaps for lack of memory: {error}") from error
    except CancelledError as error:
        _check_connection(client)
        raise LostDataError(f"the scheduler cancelled the pass: {error}") from error
    except OSError:
        _check_connection(client)
        raise
    finally:
        fetching.cancel()


@contextmanager
def _thread_lent() -> Iterator[None]:
    """Give up this worker thread, for which the tasks of a fit within a task may be waiting."""
    from distributed import get_worker, rejoin, secede

    with ExitStack() as stack:
        # These errors mean that this is not a task's thread, or that it has seceded already.
        with suppress(ValueError, KeyError, AttributeError):
            get_worker()
            secede()
            stack.callback(rejoin)
        yield


def _watch(client: Any, fetching: Future[Any], tick: Callable[[], None] | None) -> None:
    """Wait for `fetching`. A pass of under a second costs the scheduler no question."""
    patience = float(dask.config.get("lss_dask.worker_timeout", WORKER_SECONDS))
    last_seen = last_asked = time.monotonic()
    while not wait([fetching], _TICK_SECONDS).done:
        _check_connection(client)
        if tick:
            tick()
        if time.monotonic() - last_asked < _POLL_SECONDS:
            continue
        last_asked = time.monotonic()
        try:
            if client.nthreads(callback_timeout=patience):
                last_seen = time.monotonic()
        except TimeoutError:
            raise RunError(f"the scheduler has not answered for {patience:g} s") from None
        except OSError as error:
            raise RunError(_SCHEDULER_LOST) from error
        if time.monotonic() - last_seen > patience:
            raise RunError(f"the cluster has had no worker for {patience:g} s")
