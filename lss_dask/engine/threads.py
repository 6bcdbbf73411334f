"""Threads. A task gets one of BLAS's: Dask fills the cores, and threaded sums round differently."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from lss_dask.matrix.parts import spread, spread_over

Result = TypeVar("Result")
_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (a controller sees only the libraries already loaded)

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread. That is process-wide, so only the last task to leave lifts it."""
    global _holders
    with _lock:
        if _holders == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()


@contextmanager
def driver_threads(most: int = CPU_COUNT) -> Iterator[None]:
    """Spread this thread's large products over all cores, with one thread of BLAS's on each."""
    pool = ThreadPoolExecutor(min(CPU_COUNT, most))
    with single_threaded_blas(), pool, spread_over(pool):
        yield


def map_threads(
    function: Callable[[Any], Result], items: Iterable[Any], most: int = CPU_COUNT
) -> list[Result]:
    """The driver's own work on all its cores, with results that do not depend on their number."""
    with driver_threads(most):
        return spread(function, list(items))
