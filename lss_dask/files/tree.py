"""A file system's folders and files, each asked for once. A question that fails raises."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lss_dask.errors import RunError
from lss_dask.files.access import OBJECT_STORES, Info, is_local, reaching, speaks, stat

FLAT_LISTING = "flat listing"  # in a file's info: the folder listed whole, and its number of files


def join(folder: str, name: str) -> str:
    return f"{folder.removesuffix('/')}/{name}" if folder else name


class Tree:
    def __init__(self, fs: Any) -> None:
        self.fs = fs
        self.is_local = is_local(fs)
        self.is_web = speaks(fs, "http")
        self.listed: dict[str, dict[str, Info]] = {}
        self.stats: dict[str, Info | None] = {}
        self._failures: dict[tuple[str, str], RunError] = {}
        fs.invalidate_cache()

    def stat(self, path: str) -> Info | None:
        """What is at `path`, or None if nothing is."""
        if path not in self.stats:
            with self._asked_once("stat", path):
                self.stats[path] = stat(self.fs, path)
        return self.stats[path]

    def entries(self, folder: str) -> dict[str, Info]:
        """What a folder holds, by name. FileNotFoundError if there is no such folder."""
        if folder not in self.listed:
            self.listed[folder] = self._scan(folder) if self.is_local else self._ask(folder)
        return self.listed[folder]

    def names(self, folder: str) -> list[str]:
        """The names in a folder, and none if there is no such folder."""
        try:
            return sorted(self.entries(folder))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files_under(self, folder: str) -> Iterator[tuple[str, Info]]:
        """Every file at any depth, by its path from `folder`."""
        self.fetch_all(folder)
        for name, info in self.entries(folder).items():
            path = join(folder, name)
            if info["type"] != "directory":
                yield name, info
            elif not self.loops(path, info):
                yield from ((f"{name}/{below}", file) for below, file in self.files_under(path))

    def fetch_all(self, folder: str, again: bool = False) -> None:
        """On an object store, list all that is under a folder at once, not folder by folder."""
        if (folder in self.listed and not again) or not speaks(self.fs, *OBJECT_STORES):
            return
        with self._asked_once("list", folder), reaching(self.fs, folder, "list"):
            found = self.fs.find(folder, detail=True)
        for path, info in found.items():
            if path.startswith(f"{folder}/"):
                *folders, name = path[len(folder) + 1 :].split("/")
                above = folder
                for part in folders:
                    self.listed.setdefault(above, {})[part] = {"type": "directory"}
                    above = f"{above}/{part}"
                inside = self.listed.setdefault(above, {})
                if name and "directory" not in (info["type"], inside.get(name, info)["type"]):
                    inside[name] = {**info, FLAT_LISTING: (folder, len(found))}

    def loops(self, path: str, info: Info) -> bool:
        """Whether a link leads to a folder that the way to the link has passed through."""
        if not (self.is_local and info.get("islink")):
            return False
        target = os.path.realpath(path)
        while path != (path := os.path.dirname(path)):
            if os.path.commonpath([os.path.realpath(path), target]) == target:
                return True
        return False

    @contextmanager
    def _asked_once(self, verb: str, path: str) -> Iterator[None]:
        """Remember a request's failure and raise it again, since the client has retried already."""
        if failure := self._failures.get((verb, path)):
            raise failure
        try:
            yield
        except RunError as error:
            self._failures[verb, path] = error
            raise

    def _scan(self, folder: str) -> dict[str, Info]:
        with os.scandir(folder) as found:
            return {
                entry.name: {
                    "type": "directory" if entry.is_dir() else "file",
                    "islink": entry.is_symlink(),
                }
                for entry in found
            }

    def _ask(self, folder: str) -> dict[str, Info]:
        with self._asked_once("list", folder), reaching(self.fs, folder, "list"):
            found = self.fs.ls(folder, detail=True)
        entries: dict[str, Info] = {}
        # An object store may hold an empty object under a folder's own name.
        for info in sorted(found, key=lambda info: info["type"] == "directory"):
            path = info["name"].rstrip("/")
            if path.strip("/") != folder.strip("/"):
                entries[path.rpartition("/")[2]] = info
        return entries
