"""Sending a large value to each worker once, also to those that join or restart later."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Self

from lss_dask.data.levels import sharing
from lss_dask.data.levels.sharing import Shared
from lss_dask.engine.runner import current_client, fresh_name

_HEAVY_BYTES = 2**23  # Dask warns of a graph over 10 MB


class SharedValues:
    """What the workers hold until `release`. After that, a task carries the value itself."""

    def __init__(self) -> None:
        self._sent: dict[int, tuple[Any, Shared[Any]]] = {}

    @contextmanager
    def sending(self) -> Iterator[None]:
        """Within this, `share` sends its value. An error takes back all that was sent."""
        token = sharing.sender.set(self.send)
        try:
            yield
        except BaseException:
            self.release()
            raise
        finally:
            sharing.sender.reset(token)

    def send(self, value: Any) -> Shared[Any]:
        if id(value) in self._sent:
            return self._sent[id(value)][1]
        shared, client = Shared(value), current_client()
        if client is not None:
            from lss_dask.engine.holder import Holder

            shared.name = fresh_name("shared")
            self._sent[id(value)] = client, shared
            with suppress(OSError):  # a worker died meanwhile; its successor asks the scheduler
                client.register_plugin(Holder(shared.name, value), name=shared.name)
        return shared

    def lightened(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, or one that stands for it if it holds much, such as a large model."""
        if current_client() is None or _weight(function) < _HEAVY_BYTES:
            return function
        return partial(_call, self.send(function))

    def release(self) -> None:
        while self._sent:
            client, shared = self._sent.popitem()[1]
            name, shared.name = shared.name, None
            if client.status == "running":
                with suppress(OSError, KeyError, ValueError):
                    client.unregister_worker_plugin(name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()


def _weight(value: Any) -> int:
    """Its size when pickled, found without copying its arrays."""
    buffers: list[pickle.PickleBuffer] = []
    try:
        rest = pickle.dumps(value, 5, buffer_callback=buffers.append)
    except (pickle.PicklingError, AttributeError, TypeError):  # Dask has other ways
        return 0
    return len(rest) + sum(memoryview(buffer).nbytes for buffer in buffers)


def _call(shared: Shared[Callable[..., Any]], *arguments: Any) -> Any:
    return shared.value(*arguments)
