"""Large values that many tasks need. While the workers hold one, a task carries only its name."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, TypeVar
from weakref import WeakSet

from lss_dask.errors import RunError

T = TypeVar("T")
LARGE_BYTES = 2**20
# The engine sets this while it can send a value to every worker.
sender: ContextVar[Callable[[Any], Shared[Any]] | None] = ContextVar("sender", default=None)
# The engine sets this while it pickles a task, to learn which values the task needs.
needed: ContextVar[set[str] | None] = ContextVar("needed", default=None)


class Holder:
    """A value on a worker. It can be found by its name for as long as Dask keeps it there."""

    def __init__(self, name: str, value: Any, nbytes: int) -> None:
        self.name, self.value, self.nbytes = name, value, nbytes
        with _lock:
            held.add(self)

    def __sizeof__(self) -> int:
        return self.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        return Holder, (self.name, self.value, self.nbytes)

    @staticmethod
    def find(name: str | None) -> Any:
        with _lock:
            for holder in held:
                if holder.name == name:
                    return holder.value
        raise RunError("a worker has lost what was sent to it: run this again")


held: WeakSet[Holder] = WeakSet()
_lock = threading.Lock()


@dataclass(eq=False)
class Shared(Generic[T]):
    """A value for many tasks. `name` is set while workers hold it, and is in no fingerprint."""

    content: T | None

    def __post_init__(self) -> None:
        self.name: str | None = None

    @property
    def value(self) -> T:
        return Holder.find(self.name) if self.content is None else self.content

    def __getstate__(self) -> dict[str, Any]:
        if self.name is None or (names := needed.get()) is None:
            return vars(self)
        names.add(self.name)
        return {"content": None, "name": self.name}


def share(value: T, nbytes: int) -> Shared[T]:
    send = sender.get()
    return send(value) if send and nbytes >= LARGE_BYTES else Shared(value)
