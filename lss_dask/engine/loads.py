"""Which loads' results the workers hold, and handing those to the tasks that read them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

from lss_dask.engine.submission import Submission
from lss_dask.loading import Load, Loaded, using

Result = TypeVar("Result")


class Loads:
    """The loads of one opened source.

    A load runs within the task that reads it, unless it is kept, shared or run ahead. Then it is
    a task of its own, and Dask sends its readers to the worker that holds the result.
    """

    def __init__(self) -> None:
        self._held: dict[str, Any] = {}  # futures, by the loads' names
        self._readers: Counter[str] = Counter()  # still to come
        self.keeps_memory = True  # not once the blocks themselves are kept

    def expect(self, loads: Iterable[Load | None]) -> None:
        """Count the readers of each load, given the load of each task of the coming read."""
        self._readers = Counter(load.name for load in loads if load)

    def is_inline(self, load: Load | None) -> bool:
        """Whether its one reader runs it, and so may run on any worker."""
        if load is None:
            return True
        is_held = load.name in self._held or (load.base and load.base.name in self._held)
        return not (is_held or self._keeps(load) or self._readers[load.name] > 1)

    def take(self, work: Submission, load: Load | None) -> list[Any]:
        """The arguments of `call_using` that bring the load's result to one of its readers."""
        if load is None:
            return []
        self._readers[load.name] -= 1
        is_wanted = self._keeps(load) or self._readers[load.name] > 0
        if is_wanted:
            self.start(work, load)
        if ref := work.loads.get(load.name):
            if not is_wanted:
                work.saves.pop(ref.key, None)
            return [ref]
        if load.name in self._held:
            held = self._held[load.name] if is_wanted else self._held.pop(load.name)
            return [work.result_of(held)]
        return self._take_base(work, load)

    def start(self, work: Submission, load: Load) -> None:
        """Make it a task whose result is held, unless it is one already."""
        if load.name not in self._held and load.name not in work.loads:
            ref = work.add("load", call_using, work.pack(load), *self._take_base(work, load))
            work.loads[load.name] = ref
            work.saves[ref.key] = partial(self._held.__setitem__, load.name)

    def cost_of(self, load: Load) -> int:
        """The memory that running it ahead takes, beyond what is set aside for keeping."""
        return 0 if load.on_disk or self._keeps(load) else load.nbytes

    def result_here(self, load: Load) -> Loaded | None:
        """Its result, if that is held in this process."""
        held = self._held.get(load.name)
        return held.result() if isinstance(held, Future) else None

    def release(self) -> None:
        self._held.clear()

    def _keeps(self, load: Load) -> bool:
        return load.keep and (load.on_disk or self.keeps_memory)

    def _take_base(self, work: Submission, load: Load) -> list[Any]:
        """The held result of the load's base, which nothing needs once this load has run."""
        held = self._held.pop(load.base.name, None) if load.base else None
        return [] if held is None else [work.result_of(held)]


def call_using(call: Callable[[], Result], *results: Loaded) -> Result:
    with using(*results):
        return call()
