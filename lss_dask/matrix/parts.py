"""Large products in parts of rows, which the driver spreads over its cores.

So does the only task of a pass, since without a cluster it runs on the driver's own thread.

The parts depend on the shape alone, so a result is the same on any number of threads. BLAS's own
threads would round differently, and they spin on after a call, at the next pass's expense.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from itertools import pairwise
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_PARTS = 16
_local = threading.local()


@contextmanager
def spread_over(pool: Executor) -> Iterator[None]:
    """Have this thread's products use the `pool`. Other threads do not."""
    before, _local.pool = getattr(_local, "pool", None), pool
    try:
        yield
    finally:
        _local.pool = before


def in_parts(function: Callable[[slice], Result], n_rows: int, fewest: int) -> list[Result]:
    """`function` of each part of the rows. If there are several, each has `fewest` or more."""
    count = min(1 << max((n_rows // max(fewest, 1)).bit_length() - 1, 0), _MOST_PARTS)
    if count == 1:
        return [function(slice(0, n_rows))]
    ends = (n_rows * k // count for k in range(count + 1))
    return spread(function, [slice(*pair) for pair in pairwise(ends)])


def spread(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item, on this thread's pool if it has one."""
    if not has_pool() or len(items) < 2:
        return list(map(function, items))
    # Other threads do not inherit the handling of floating-point errors.
    return list(_local.pool.map(np.errstate(**np.geterr())(function), items))


def has_pool() -> bool:
    """Whether this thread may use all the cores, since no other task runs beside it."""
    return getattr(_local, "pool", None) is not None
