"""Loads: the slow part of a read, such as fetching bytes or parsing text, as a step of its own.

The engine can run a load early, share it among tasks, and keep its result on a worker. A read asks
for `load.content()`, and gets the result that its task was given. If there is none, the load runs
then and there. So keeping a result saves time, and losing it changes nothing else.
"""

from __future__ import annotations

import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

Result = TypeVar("Result")
_in_use: ContextVar[tuple[Loaded, ...]] = ContextVar("in_use", default=())


class Content(Protocol):
    """What a load gives."""

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""

    @property
    def is_portable(self) -> bool:
        """Whether it can go to another worker, as it cannot if it lies on this one's disk."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Load(ABC):
    """`nbytes` estimates the result's size. `base` is a load whose result this one reads.

    With `keep`, the engine holds the result for later reads. With `on_disk`, the result lies on
    the worker's own disk, and not in its memory.
    """

    nbytes: int = 0
    base: Load | None = None
    keep: bool = False
    on_disk: bool = False
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @abstractmethod
    def run(self) -> Content:
        """Runs on a worker, perhaps more than once."""

    def __call__(self) -> Loaded:
        loaded = next((own for own in _in_use.get() if own.name == self.name), Loaded(self.name))
        with loaded.lock:
            if loaded.content is None:
                with using(self.base() if self.base else None):
                    loaded.content = self.run()
        return loaded

    def content(self) -> Any:
        return self().content


class Loaded:
    """The result of the load `name`. What is not portable arrives empty, and is loaded again."""

    def __init__(self, name: str, content: Content | None = None) -> None:
        self.name, self.content, self.lock = name, content, threading.Lock()

    def __sizeof__(self) -> int:
        # Dask places and spills results by this size.
        return self.content.nbytes if self.content else 0

    def __reduce__(self) -> tuple[Any, ...]:
        is_portable = self.content is not None and self.content.is_portable
        return Loaded, (self.name, self.content if is_portable else None)


@contextmanager
def using(*results: Loaded | None) -> Iterator[None]:
    """Within this, reads are served from these results."""
    token = _in_use.set((*filter(None, results), *_in_use.get()))
    try:
        yield
    finally:
        _in_use.reset(token)


def contents_in_use() -> list[Content]:
    return [loaded.content for loaded in _in_use.get() if loaded.content is not None]


@dataclass(frozen=True, eq=False)
class Loading(Generic[Result]):
    """A call that reads the result of `load`. It stands for `size` `unit`s of a run's progress."""

    load: Load | None
    call: Callable[[], Result]
    size: int = 1
    unit: str = "blocks"

    def __call__(self) -> Result:
        with using(self.load() if self.load else None):
            return self.call()


def then(task: Callable[[], Any], function: Callable[[Any], Result]) -> Loading[Result]:
    """The task that gives `function` of another task's result, and has the same load."""
    loading = task if isinstance(task, Loading) else Loading(None, task)
    return Loading(
        loading.load, partial(_compose, loading.call, function), loading.size, loading.unit
    )


def _compose(call: Callable[[], Any], function: Callable[[Any], Result]) -> Result:
    return function(call())
