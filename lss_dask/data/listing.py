"""Finding the files behind a path, folder, glob or URL."""

from __future__ import annotations

import glob
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from lss_dask.data.data_file import DataFile, describe, describe_store
from lss_dask.data.delta import DeltaTables, Snapshot
from lss_dask.data.options import ReadOptions
from lss_dask.data.patterns import Pattern, Reason
from lss_dask.errors import InputError, RunError, option
from lss_dask.files.access import OBJECT_STORES, Info, full_name, side_by_side, speaks
from lss_dask.files.atomic import Location, locate
from lss_dask.files.redaction import redact_url
from lss_dask.files.tree import Tree, join

_ZARR_MARKS = {"zarr.json", ".zgroup", ".zarray"}
_SAMPLED_FOLDERS, _FEW_ENTRIES = 16, 8
_NAMED = 10  # paths in one line of the log


class NoDataError(InputError):
    """A path covers nothing that is data."""


def list_files(
    location: Location | Sequence[Location],
    options: ReadOptions | None = None,
    *,
    say: Callable[[str], None] | None = None,
) -> list[DataFile]:
    """The data files at one or more locations, each location's sorted by path. Reads no rows.

    `say` is told of all that the locations cover and that is left out.
    """
    locations = [location] if isinstance(location, str | os.PathLike) else list(location)
    if not locations:
        raise InputError("no data files were given")
    listing = _Listing(options or ReadOptions())
    places = [os.fspath(place) for place in locations]
    listing.look_ahead(places)
    for place in places:
        try:
            listing.add(place)
        except OSError as error:
            kind = InputError if isinstance(error, PermissionError) else RunError
            raise kind(f"cannot list {place}: {error}") from error
    if not listing.files:
        raise listing.nothing_at(os.fspath(locations[0]))
    if say:
        for note in listing.notes():
            say(note)
    return list(listing.files.values())


class _Listing:
    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.files: dict[str, DataFile] = {}
        self._skipped: dict[Reason, list[str]] = {}
        self._tables: dict[Any, DeltaTables] = {}
        self._versions: dict[str, int] = {}
        self._has_links = False

    def look_ahead(self, places: Sequence[str]) -> None:
        """Make the remote requests of `add` concurrently, in advance. `add` reports any failure."""
        remote = [(tree, key) for tree, key in map(self._locate, places) if not tree.is_local]
        asks: list[Callable[[], Any]] = [partial(tree.stat, key) for tree, key in remote]
        for tree, key in remote:
            if key.endswith(".parquet") and not glob.has_magic(key):
                asks += self._tables[tree.fs].questions_about([key])
        for ask in asks[:1]:  # the first request makes the connection
            _quietly(ask)
        side_by_side(_quietly, asks[1:])
        folders = [(t, key) for t, key in remote if (t.stats.get(key) or {}).get("type") != "file"]
        self._list_ahead([(t, *_start_of(t, key)) for t, key in folders if key in t.stats])

    def _list_ahead(self, level: list[tuple[Tree, str, Pattern]]) -> None:
        """The folders that `_walk` will enter, a level at a time.

        The first few of a level show whether its folders hold only a few files each.
        """
        while level:
            first, rest_of = level[:_SAMPLED_FOLDERS], level[_SAMPLED_FOLDERS:]
            side_by_side(_quietly, [partial(_entries, *folder) for folder in first])
            kinds = [i["type"] for tree, f, _ in first for i in tree.listed.get(f, {}).values()]
            if rest_of and len(kinds) < _FEW_ENTRIES * len(first) and "directory" not in kinds:
                side_by_side(_quietly, _flat_listings(level))
            side_by_side(_quietly, [partial(_entries, *folder) for folder in rest_of])
            level = [
                (tree, join(folder, name), rest)
                for tree, folder, pattern in level
                for name, info in tree.listed.get(folder, {}).items()
                if info["type"] == "directory"
                and (rest := pattern.after(name)).ways
                and not (pattern.takes_all and speaks(tree.fs, *OBJECT_STORES))
                and not pattern.reason_to_skip(name, True, False)
            ]

    def _locate(self, place: str) -> tuple[Tree, str]:
        fs, key = locate(place, self.options.storage_options)
        if fs not in self._tables:
            self._tables[fs] = DeltaTables(Tree(fs), self.options.table_version)
        return self._tables[fs].tree, key.rstrip("/") or key

    def add(self, place: str) -> None:
        tree, key = self._locate(place)
        fs, info = tree.fs, tree.stat(key)
        start, pattern = _start_of(tree, key)
        if start != key:
            found = list(self._walk(tree, start, pattern)) if tree.names(start) else []
        elif info is None:
            raise InputError(f"{place} does not exist")
        elif info["type"] == "directory" or _marks_a_folder(tree, key, info):
            found = list(self._walk(tree, key, pattern))
        elif tree.is_local and not os.path.isfile(key):
            raise InputError(f"{key} is a pipe or device, and can be read only once: save it first")
        else:
            found = [describe(fs, key, info)]
        if not found:
            raise self.nothing_at(place)
        inner, chained, container = place.partition("::")  # as in zip://a.csv::archive.zip
        for file in sorted(self._live(found, start, pattern), key=lambda file: file.path):
            path = f"{file.path}::{container}" if chained and "://" in inner else file.path
            self.files[path] = replace(file, path=path) if path != file.path else file

    def _walk(self, tree: Tree, folder: str, pattern: Pattern) -> Iterator[DataFile]:
        entries = _entries(tree, folder, pattern)
        if pattern.takes_all and _ZARR_MARKS & entries.keys():
            members = {
                name: describe(tree.fs, join(folder, name), info)
                for name, info in tree.files_under(folder)
                if not name.endswith(".partial")
            }
            yield describe_store(tree.fs, folder, members)
            return
        json_is_data = (self.options.format or "").startswith("json")
        for name, info in sorted(entries.items()):
            key, rest = join(folder, name), pattern.after(name)
            is_folder = info["type"] == "directory"
            if not (rest.ways if is_folder or _dangles(tree, key, info) else rest.takes_all):
                continue
            self._has_links |= bool(info.get("islink"))
            reason = pattern.reason_to_skip(name, is_folder, json_is_data)
            if reason := reason or _oddity(tree, key, info):
                self._skip(full_name(tree.fs, key) + "/" * is_folder, reason)
            elif is_folder:
                yield from self._walk(tree, key, rest)
            else:
                yield describe(tree.fs, key, info)

    def _live(self, found: list[DataFile], start: str, pattern: Pattern) -> Iterator[DataFile]:
        """The files, less those in a Delta table that its log does not count."""
        met: dict[str, Snapshot] = {}
        keys, prefix = {file.key for file in found}, join(start, "")
        if found[0].is_remote:
            side_by_side(_quietly, self._tables[found[0].fs].questions_about(sorted(keys)))
        for file in found:
            table = self._tables[file.fs].around(file.key)
            if table is None:
                if self.options.table_version is not None:
                    raise InputError(
                        f"{option('table_version')} is for Delta tables, and not {file.path}"
                    )
                yield file
                continue
            met[table.name], self._versions[table.name] = table, table.version
            meant = table.unescaped.get(file.key)
            if file.key in table.files:
                yield table.describing(file, file.key)
            elif meant and meant not in keys:
                keys.add(meant)
                yield table.describing(file, meant)
            else:
                self._skip(file.path, Reason("not in that version of the table", file.key == start))
        for table in met.values() if start not in keys else ():
            for key in sorted(table.files.keys() - keys):
                if key.startswith(prefix) and pattern.covers(key.removeprefix(prefix)):
                    yield _unlisted(found[0].fs, key, table)

    def _skip(self, path: str, reason: Reason) -> None:
        self._skipped.setdefault(reason, []).append(path)

    def nothing_at(self, place: str) -> InputError:
        return NoDataError("; ".join([f"there are no data files at {place}", *self.notes()]))

    def notes(self) -> Iterator[str]:
        for name, version in self._versions.items():
            yield f"{name} is a Delta table, read at version {version}"
        for reason, paths in self._skipped.items():
            yield f"{'warning: ' * reason.warns}not read ({reason.text}): {_some(paths)}"
        if denied := [folder for tables in self._tables.values() for folder in tables.denied]:
            yield f"no right to check that these are not Delta or Hudi tables: {_some(denied)}"
        if unstamped := [file.path for file in self.files.values() if not file.stamp]:
            yield f"warning: no time or ETag, so only a new size shows a change: {_some(unstamped)}"
        if self._has_links:
            first: dict[str, str] = {}
            again = [p for p in self.files if first.setdefault(os.path.realpath(p), p) != p]
            if again:
                yield f"warning: through links, these files are read a second time: {_some(again)}"


def _start_of(tree: Tree, key: str) -> tuple[str, Pattern]:
    """The folder above a glob's first wildcard, and the rest. A name that exists is no glob."""
    is_glob = glob.has_magic(key.partition("?")[0] if tree.is_web else key)
    return Pattern.split(key) if is_glob and tree.stat(key) is None else (key, Pattern())


def _entries(tree: Tree, folder: str, pattern: Pattern) -> dict[str, Info]:
    if pattern.takes_all:
        tree.fetch_all(folder)
    return tree.entries(folder)


def _flat_listings(level: Sequence[tuple[Tree, str, Pattern]]) -> list[Callable[[], None]]:
    """For many small folders: one listing of all below their parent, if all of that is wanted."""
    wanted: dict[tuple[Tree, str], set[str]] = {}
    for tree, folder in (place[:2] for place in level):
        parent, _, name = folder.rpartition("/")
        wanted.setdefault((tree, parent), set()).add(name)
    return [
        partial(tree.fetch_all, parent, again=True)
        for (tree, parent), names in wanted.items()
        if len(names) > 1
        and names == {n for n, i in tree.listed.get(parent, {}).items() if i["type"] == "directory"}
    ]


def _quietly(ask: Callable[[], Any]) -> None:
    with suppress(OSError, InputError, RunError):
        ask()


def _unlisted(fs: Any, key: str, table: Snapshot) -> DataFile:
    """A live file that the walk did not find, as when it was committed a moment later."""
    try:
        return table.describing(describe(fs, key), key)
    except FileNotFoundError:
        raise InputError(
            f"version {table.version} of the Delta table {table.name} needs {key}, which is "
            "gone: VACUUM deletes the files of old versions"
        ) from None


def _marks_a_folder(tree: Tree, key: str, info: Info) -> bool:
    """Whether this is the empty object that some tools leave under the name of a folder."""
    return not (tree.is_local or tree.is_web) and info["size"] == 0 and bool(tree.names(key))


def _dangles(tree: Tree, key: str, info: Info) -> bool:
    return tree.is_local and info["islink"] and not os.path.exists(key)


def _oddity(tree: Tree, key: str, info: Info) -> Reason | None:
    if info["type"] == "directory":
        return Reason("links to a folder above them") if tree.loops(key, info) else None
    if not tree.is_local or os.path.isfile(key):
        return None
    if _dangles(tree, key, info):
        raise RunError(f"{key} is a link to {os.readlink(key)}, which cannot be reached")
    os.stat(key)  # raises if it is not odd, but out of reach
    return Reason("pipes and devices can be read only once", warns=True)


def _some(paths: Sequence[str]) -> str:
    paths = list(dict.fromkeys(paths))
    more = f" and {len(paths) - _NAMED:,} more" if len(paths) > _NAMED else ""
    return ", ".join(map(redact_url, paths[:_NAMED])) + more
