"""The sketches of partitions that a registry keeps, so that each partition is read only once."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Generic, TypeVar

from lss_dask.errors import InputError
from lss_dask.model.registry import Registry
from lss_dask.retraining.expansion_file import ExpansionFile
from lss_dask.summaries.stored import StoredSummary

Stored = TypeVar("Stored", ExpansionFile, StoredSummary)
_FOLDERS = {ExpansionFile: "expansions", StoredSummary: "sketches"}


@dataclass(frozen=True)
class PartitionSketchCache(Generic[Stored]):
    """The registry's folder for one `kind` of file. A name covers all that its file depends on."""

    registry: Registry
    kind: type[Stored]

    def load(self, name: str) -> Stored | None:
        """None if it is absent or damaged, and so has to be made again."""
        try:
            return self.kind.load(self._location(name), self.registry.storage_options)
        except (InputError, FileNotFoundError):
            return None

    def save(self, name: str, stored: Stored) -> None:
        try:
            stored.save(self._location(name), self.registry.storage_options)
        except InputError:  # something damaged is in the way
            self.registry.remove(f"{_FOLDERS[self.kind]}/{name}")
            stored.save(self._location(name), self.registry.storage_options)

    def keep_only(self, names: Collection[str]) -> None:
        for name in set(self.registry.names(_FOLDERS[self.kind])).difference(names):
            self.registry.remove(f"{_FOLDERS[self.kind]}/{name}")

    def _location(self, name: str) -> str:
        return f"{self.registry.location}/{_FOLDERS[self.kind]}/{name}"
