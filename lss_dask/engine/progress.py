"""How far a read has come: the share that is done, the rate, and the time that is left."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_PREFIXES = ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"))


@dataclass(frozen=True)
class Status:
    """`rate` is in `unit`s a second. It and `seconds_left` are None until some are done."""

    stage: str
    share: float
    rate: float | None
    unit: str
    seconds: float
    seconds_left: float | None
    is_finished: bool

    def __str__(self) -> str:
        words = [f"{self.stage}: {int(100 * self.share)}%"]
        if self.rate is not None and self.seconds_left is not None:
            size, prefix = next((p for p in _PREFIXES if self.rate >= p[0]), (1.0, ""))
            unit = f" {prefix}B" if self.unit == "bytes" else f"{prefix} {self.unit}"
            words += [f"{self.rate / size:.3g}{unit}/s", f"{_clock(self.seconds_left)} left"]
        return ", ".join(words) + f" (took {self.seconds:.1f} s)" * self.is_finished


Listener = Callable[[Status], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def watching(listener: Listener | None) -> Iterator[None]:
    """Within this, `listener` is told of each read. Calls may come from any thread."""
    token = _listener.set(listener or _listener.get())
    try:
        yield
    finally:
        _listener.reset(token)


class Meter:
    """Counts the finished tasks of one read. Task i stands for `sizes[i]` `unit`s."""

    def __init__(self, stage: str, sizes: Sequence[int], unit: str) -> None:
        self._stage, self._sizes, self._unit = stage, sizes, unit
        self._listener, self._lock = _listener.get(), threading.Lock()
        self._began = time.monotonic()
        self._counted: set[int] = set()  # since a task may run twice
        self._total, self._done, self._skipped = sum(sizes), 0, 0
        self._tell()

    @property
    def is_watched(self) -> bool:
        return self._listener is not None

    def add(self, tasks: Iterable[int]) -> None:
        with self._lock:
            self._done += self._count(tasks)
            self._tell()

    def skip(self, tasks: Iterable[int]) -> None:
        """These came from a checkpoint, and so say nothing of the rate."""
        self._skipped += self._count(tasks)

    def finish(self) -> None:
        self._done = self._total - self._skipped
        self._tell(is_finished=True)

    def _count(self, tasks: Iterable[int]) -> int:
        new = set(tasks) - self._counted
        self._counted |= new
        return sum(self._sizes[task] for task in new)

    def _tell(self, is_finished: bool = False) -> None:
        if self._listener is None:
            return
        seconds, left = time.monotonic() - self._began, self._total - self._done - self._skipped
        rate = self._done / seconds if self._done and seconds else None
        share = 1 - left / self._total if self._total else float(is_finished)
        seconds_left = left / rate if rate else None
        self._listener(
            Status(self._stage, share, rate, self._unit, seconds, seconds_left, is_finished)
        )


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{rest:02}" if hours else f"{minutes}:{rest:02}"
