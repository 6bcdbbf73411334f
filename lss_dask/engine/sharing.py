"""Values on their way to the workers: pickled once, and if large sent to each worker once.

A large value is the result of a task, on which the tasks that need it depend. So Dask brings it to
a worker that joins late, makes it again if it is lost, and frees it when its driver is gone.
"""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from dask.task_spec import DataNode, Task

import lss_dask
from lss_dask.data.levels import sharing
from lss_dask.data.levels.sharing import Holder, Shared
from lss_dask.engine.client import current_client, submit
from lss_dask.errors import RunError

MESSAGE_BYTES = 2**22  # Dask warns of a graph over 10 MB
_HEAVY_BYTES = 2**18  # up to this, each task carries its own copy
_LIGHT_BYTES = 2**14  # the same, of a value that is pickled anew for each task
_holders: dict[str, Sequence[Any]] = {}  # by a shared value's name, the futures that it needs


def fresh_name(prefix: str) -> str:
    """A key that no earlier graph used: the same path may hold other data by now."""
    return f"lss-{prefix}-{uuid.uuid4().hex}"


class Packed:
    """A pickled value, which the scheduler passes on as it is.

    `needs` are the futures of the large values that it names. They stay on the driver.
    """

    def __init__(self, name: str, pickled: bytes, build: str, needs: Sequence[Any] = ()) -> None:
        self.name, self.pickled, self.build, self.needs = name, pickled, build, needs

    def __reduce__(self) -> tuple[Any, ...]:
        return Packed, (self.name, self.pickled, self.build)

    def __dask_tokenize__(self) -> str:
        return self.name  # which spares Dask hashing the contents

    def unpack(self) -> Any:
        if self.build != lss_dask.__build__:  # it joined after the check of the whole cluster
            raise RunError(
                "a worker has other code than the driver: install the same lss-dask for all"
            )
        return pickle.loads(self.pickled) if self.pickled else Holder.find(self.name)


def pack(value: Any, client: Any) -> Any:
    """What stands for `value` among the arguments of a `Submission`'s tasks."""
    if client is None:
        return DataNode(None, value)
    packed = _pickled(value)
    return packed if len(packed.pickled) < _HEAVY_BYTES else _sent(packed, client)


def _pickled(value: Any) -> Packed:
    from distributed.protocol.pickle import dumps  # which also takes a class of the user's script

    token = sharing.needed.set(names := set[str]())
    try:
        pickled = dumps(value)
    finally:
        sharing.needed.reset(token)
    needs = [future for name in names for future in _holders[name]]
    return Packed(fresh_name("shared"), pickled, lss_dask.__build__, needs)


def _sent(packed: Packed, client: Any) -> Packed:
    """The value as the result of a task, and a `Packed` that only names it."""
    name, pickled = packed.name, packed.pickled
    *earlier, last = (pickled[i : i + MESSAGE_BYTES] for i in range(0, len(pickled), MESSAGE_BYTES))
    parts = [
        submit(client, {(name, index): DataNode((name, index), part)}, [(name, index)])[0]
        for index, part in enumerate(earlier)
    ]
    holder = submit(client, {name: Task(name, _hold, name, *parts, last)}, [name], priority=1)
    return Packed(name, b"", packed.build, [*holder, *packed.needs])


def _hold(name: str, *parts: bytes) -> Holder:
    return Holder(name, pickle.loads(b"".join(parts)), sum(map(len, parts)))


class SharedValues(AbstractContextManager["SharedValues"]):
    """What the workers hold until `release`. After that, a task carries the value itself."""

    def __init__(self) -> None:
        self._sent: dict[int, Shared[Any]] = {}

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
        if id(value) not in self._sent:
            shared = self._sent[id(value)] = Shared(value)
            client = current_client()
            if client is not None and len((packed := _pickled(value)).pickled) >= _LIGHT_BYTES:
                _holders[packed.name] = _sent(packed, client).needs
                shared.name = packed.name
        return self._sent[id(value)]

    def release(self) -> None:
        while self._sent:
            shared = self._sent.popitem()[1]
            name, shared.name = shared.name, None
            _holders.pop(name or "", None)

    def __exit__(self, *exception: object) -> None:
        self.release()
