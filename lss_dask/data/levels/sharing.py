"""Large values that many tasks need. While the workers hold one, a task carries only its name."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from lss_dask.errors import RunError

T = TypeVar("T")
LARGE_BYTES = 2**20
# The engine sets this while it can send a value to every worker.
sender: ContextVar[Callable[[Any], Shared[Any]] | None] = ContextVar("sender", default=None)
held: dict[str, list[Any]] = {}  # by name: the value, once for each worker in this process


@dataclass(eq=False)
class Shared(Generic[T]):
    """`name` is set while the workers hold the value. It is no field, so no fingerprint has it."""

    content: T | None

    def __post_init__(self) -> None:
        self.name: str | None = None

    @property
    def value(self) -> T:
        if self.content is not None:
            return self.content
        if not (copies := held.get(self.name or "")):
            raise RunError("a worker has lost what was sent to it: run this again")
        return copies[0]

    def __getstate__(self) -> dict[str, Any]:
        return {"content": None if self.name else self.content, "name": self.name}


def share(value: T, nbytes: int) -> Shared[T]:
    send = sender.get()
    return send(value) if send and nbytes >= LARGE_BYTES else Shared(value)
