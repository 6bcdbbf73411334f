"""Numbered, immutable models in a folder or at a URL, of which one is current.

`registry.json` lists the versions and names the current one. Replacing it is the only step that
readers can see, so a run may die at any moment. Files that it does not list are debris.
"""

from __future__ import annotations

import json
import math
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from lss_dask import __version__
from lss_dask.errors import InputError, RunError
from lss_dask.files.access import is_file, read_bytes, remove
from lss_dask.files.atomic import Location, StorageOptions, atomic_write, check_format, locate
from lss_dask.files.locking import locked
from lss_dask.files.tree import Tree
from lss_dask.model.model import Model

FORMAT, RECORD_FORMAT, VERSION = "lss-dask-registry", "lss-dask-record", 1
ACCEPTED_FORMAT = "lss-dask-accepted"
INDEX, ACCEPTED = "registry.json", "accepted.json"


class OvertakenError(RunError):
    """The current version changed while a run was working on its successor."""


@dataclass(frozen=True)
class RegistryIndex:
    """The `versions`, and those `served`: made current, in order, and not rolled back."""

    versions: list[int] = field(default_factory=list)
    served: list[int] = field(default_factory=list)

    @property
    def current(self) -> int | None:
        return self.served[-1] if self.served else None


def open_model(location: Location, storage_options: StorageOptions = None) -> Model:
    """The model in a file, or a registry's current one."""
    if is_registry(location, storage_options):
        return Registry(location, storage_options).load()
    return Model.load(location, storage_options)


def is_registry(location: Location, storage_options: StorageOptions = None) -> bool:
    fs, path = locate(location, storage_options)
    index = f"{path.rstrip('/')}/{INDEX}"
    try:
        return not is_file(fs, path) and is_file(fs, index)
    except RunError:  # one who may read, but not list, is refused the folder and given its files
        if is_file(fs, index):
            return True
        raise


class Registry:
    def __init__(self, location: Location, storage_options: StorageOptions = None) -> None:
        self.location, self.storage_options = os.fspath(location).rstrip("/"), storage_options
        self.fs, self.path = locate(self.location, storage_options)
        self._holder = threading.local()
        with suppress(RunError):  # as in is_registry; an outage stops the first read
            if is_file(self.fs, self.path):
                raise InputError(f"{self.location} is a file, and a registry is a folder")

    def index(self) -> RegistryIndex:
        """Empty where nothing has been published."""
        try:
            stored = self._read(INDEX, FORMAT)
        except FileNotFoundError:
            return RegistryIndex()
        lists = stored.get("versions"), stored.get("served")
        if not all(isinstance(x, list) and all(isinstance(n, int) for n in x) for x in lists):
            raise InputError(f"{self.location}/{INDEX} is damaged")
        return RegistryIndex(stored["versions"], stored["served"])

    def record(self, number: int) -> dict[str, Any]:
        """What a version was made from, and how it fared."""
        return self._read(f"{_folder(number)}/record.json", RECORD_FORMAT)

    def newest_record(self) -> dict[str, Any]:
        """The record of the last run, whatever became of its model. Empty if there is none."""
        versions = self.index().versions
        return self.record(versions[-1]) if versions else {}

    def accepted(self) -> dict[str, str]:
        """The partitions that a person has vouched for, each with the stamp of its files then."""
        try:
            stamps = self._read(ACCEPTED, ACCEPTED_FORMAT).get("partitions")
        except FileNotFoundError:
            return {}
        if not isinstance(stamps, dict):
            raise InputError(f"{self.location}/{ACCEPTED} is damaged")
        return stamps

    def accept(self, stamps: Mapping[str, str]) -> None:
        with self._lock():
            self._write(ACCEPTED, ACCEPTED_FORMAT, {"partitions": {**self.accepted(), **stamps}})

    def load(self, number: int | None = None) -> Model:
        """A version's model; by default the current one."""
        while True:
            index = self.index()
            chosen = self.resolve(number, index)
            try:
                return Model.load(self.model_file(chosen), self.storage_options)
            except (InputError, FileNotFoundError):
                if self.index() == index:  # else it was replaced and pruned under our hands
                    raise

    def model_file(self, number: int) -> str:
        return f"{self.location}/{_folder(number)}/model.lss"

    def resolve(self, number: int | None, index: RegistryIndex) -> int:
        """`number` if there is such a version, or for None the current one."""
        if number is None:
            if index.current is None:
                raise InputError(f"the registry {self.location} has no current model")
            return index.current
        if number not in index.versions:
            raise InputError(f"{self.location} has no version {number}; it has {index.versions}")
        return number

    def publish(
        self, model: Model, record: dict[str, Any], parent: int | None, promote: bool = True
    ) -> int:
        """Add a version, and with `promote` make it current. `parent` must still be current."""
        with self._lock():
            index = self.index()
            if index.current != parent:
                raise OvertakenError(
                    f"version {index.current} of {self.location} became current during this run, "
                    "so its model was not published: run again"
                )
            if not index.versions:
                self._start(index)
            number = max(index.versions, default=0) + 1
            self.remove(_folder(number))
            self._check_lock()
            model.save(self.model_file(number), self.storage_options)
            facts = {"number": number, "parent": parent, "promoted": promote, **_facts(model)}
            self._write(f"{_folder(number)}/record.json", RECORD_FORMAT, facts | record)
            served = index.served + [number] * promote
            self._commit(RegistryIndex([*index.versions, number], served))
        return number

    def promote(self, number: int) -> None:
        """Make any version current, whatever the gate said of it."""
        with self._lock():
            index = self.index()
            self.load(number)  # never point at a model that does not load
            earlier = [served for served in index.served if served != number]
            self._commit(replace(index, served=[*earlier, number]))

    def roll_back(self) -> int:
        """Make current the version that was so before. Returns its number."""
        with self._lock():
            index = self.index()
            if len(index.served) < 2:
                raise InputError(f"{self.location} has no earlier current version to go back to")
            self.load(index.served[-2])
            self._commit(replace(index, served=index.served[:-1]))
        return index.served[-2]

    def prune(self, keep: int) -> list[int]:
        """Remove all but the `keep` newest versions and the `keep` that were current last.

        A run of refused models therefore never displaces those that a rollback needs.
        """
        if keep < 1:
            raise InputError(f"keep must be at least 1, not {keep}")
        with self._lock():
            index = self.index()
            kept = {*index.versions[-keep:], *index.served[-keep:]}
            removed = [number for number in index.versions if number not in kept]
            if removed:
                self._commit(RegistryIndex(sorted(kept), [n for n in index.served if n in kept]))
            for name in self.names("versions") if index.versions else ():
                if name.isdecimal() and int(name) not in kept:
                    self.remove(f"versions/{name}")
            for name in self.names(""):
                if name.startswith(f".{INDEX}.") and name.endswith(".partial"):
                    self.remove(name)
        return removed

    def names(self, folder: str) -> list[str]:
        """What lies in one of the registry's folders."""
        return Tree(self.fs).names(f"{self.path}/{folder}".rstrip("/"))

    def remove(self, name: str) -> None:
        self._check_lock()
        remove(self.fs, f"{self.path}/{name}")

    @contextmanager
    def _lock(self) -> Iterator[None]:
        with locked(self.fs, self.path) as self._holder.check:
            try:
                yield
            finally:
                del self._holder.check

    def _check_lock(self) -> None:
        """A writer whose lease has lapsed may have a successor, whose files it must not touch."""
        if check := getattr(self._holder, "check", None):
            check()

    def _start(self, index: RegistryIndex) -> None:
        """The index comes first, so versions without one are not debris, and must be kept."""
        if INDEX not in self.names("") and self.names("versions"):
            raise InputError(f"{self.location} has versions but no {INDEX}: restore it")
        self._commit(index)

    def _commit(self, index: RegistryIndex) -> None:
        self._write(INDEX, FORMAT, asdict(index))

    def _read(self, name: str, kind: str) -> dict[str, Any]:
        content, shown = read_bytes(self.fs, f"{self.path}/{name}"), f"{self.location}/{name}"
        try:
            stored = json.loads(content)
        except ValueError as error:
            raise InputError(f"{shown} is damaged: {error}") from error
        check_format(stored, kind, VERSION, shown)
        return stored

    def _write(self, name: str, kind: str, content: dict[str, Any]) -> None:
        text = json.dumps({"format": kind, "version": VERSION} | content, indent=1, allow_nan=False)
        with atomic_write(f"{self.location}/{name}", self.storage_options) as file:
            file.write(f"{text}\n".encode())
            self._check_lock()


def _folder(number: int) -> str:
    return f"versions/{number:06d}"


def _facts(model: Model) -> dict[str, Any]:
    return {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "release": __version__,
        "options": model.options,
        "seed": model.options["seed"],
        "status": model.status,
        "objective": model.objective,
        "gap": model.gap if math.isfinite(model.gap) else None,
        "passes": model.n_passes,
        "n_rows": model.n_rows,
        "n_features": model.schema.n_features,
    }
