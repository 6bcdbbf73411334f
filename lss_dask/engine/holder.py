"""The workers' side of a shared value. It stands apart, since importing `distributed` is slow."""

from __future__ import annotations

from typing import Any

from distributed import WorkerPlugin

from lss_dask.data.levels.sharing import held


class Holder(WorkerPlugin):
    def __init__(self, name: str, value: Any) -> None:
        self.name, self.value = name, value

    def setup(self, worker: Any) -> None:
        held.setdefault(self.name, []).append(self.value)

    def teardown(self, worker: Any) -> None:
        if others := held.get(self.name, [])[1:]:
            held[self.name] = others
        else:
            held.pop(self.name, None)
