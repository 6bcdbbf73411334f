"""A data file as it was listed, and noticing when it changes."""

from __future__ import annotations

import hashlib
import os
import posixpath
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from email.utils import mktime_tz, parsedate_tz
from typing import Any
from urllib.parse import unquote

from lss_dask.errors import RunError
from lss_dask.files.access import (
    IN_FLIGHT,
    OBJECT_STORES,
    Info,
    full_name,
    is_local,
    side_by_side,
    speaks,
    stat,
)
from lss_dask.files.redaction import redact_url
from lss_dask.files.tree import FLAT_LISTING, Tree
from lss_dask.loading import Load

_TIMES = ("mtime", "LastModified", "last_modified", "Last-Modified", "modify", "created")
_DIGESTS = ("ETag", "etag", "CRC")
_FEW_FILES, _PAGE_FILES = 2, 1000


@dataclass(frozen=True)
class DeltaVersion:
    """The Delta table at the key `root`, with its columns' `kinds`, as one version has them."""

    root: str
    version: int
    kinds: Mapping[str, str]
    partitioned_by: tuple[str, ...]


@dataclass(frozen=True)
class DataFile:
    """A file, or a whole Zarr store, as it was when it was listed.

    `path` is absolute, or a URL. `stamp` changes when the content does. `modified` is in seconds
    since 1970, where the file system tells. A store's `members` are its files, by key. `logged`
    holds what a Delta table's log gives for the columns that the file may lack, and `table`
    describes that table. A file that is
    `made_by` a load, as the CSV copy of a sheet is, exists only in that load's result. `listing` is
    the folder of an object store that was listed whole to find it, and its number of files.
    """

    path: str
    size: int
    stamp: str
    modified: float | None = None
    fs: Any = field(default=None, repr=False, compare=False)
    key: str = field(default="", repr=False, compare=False)
    members: Mapping[str, DataFile] | None = field(default=None, repr=False, compare=False)
    logged: Mapping[str, str] | None = field(default=None, repr=False, compare=False)
    table: DeltaVersion | None = field(default=None, repr=False, compare=False)
    made_by: Load | None = field(default=None, repr=False, compare=False)
    listing: tuple[str, int] | None = field(default=None, repr=False, compare=False)

    @property
    def name(self) -> str:
        return self._parts[-1]

    @property
    def _parts(self) -> list[str]:
        """The path's parts. A URL's query is left out, since a signature may hold slashes."""
        is_url = self.key.startswith(("http://", "https://"))
        return (self.key.partition("?")[0] if is_url else self.key).split("/")

    @property
    def is_local(self) -> bool:
        return is_local(self.fs) and self.made_by is None

    @property
    def is_remote(self) -> bool:
        return not is_local(self.fs) and self.made_by is None

    @property
    def hive_keys(self) -> dict[str, str]:
        """The KEY=VALUE folders directly above the file, or what its table's log says."""
        if self.logged is not None:
            return dict(self.logged)
        pairs: list[tuple[str, str]] = []
        for folder in reversed(self._parts[:-1]):
            key, equals, value = map(unquote, folder.partition("="))
            if not (key and equals):
                break
            pairs.insert(0, (key, "" if value == "__HIVE_DEFAULT_PARTITION__" else value))
        return dict(pairs)

    def check_unchanged(self) -> None:
        """Ask the file system whether this is still the file that was listed."""
        try:
            now = self if self.made_by else describe(self.fs, self.key)
        except FileNotFoundError:
            raise self.gone() from None
        if (now.size, now.stamp) != (self.size, self.stamp):
            raise self.changed()

    def check_against(self, info: Info | None) -> None:
        """`check_unchanged`, from what a listing or a read's answer has told."""
        if info is None:
            raise self.gone()
        stamp = _stamp_of(info)[0]
        if info.get("size") not in (None, self.size) or (stamp and self.stamp not in ("", stamp)):
            raise self.changed()

    def changed(self) -> RunError:
        return RunError(f"{self.path} changed while it was being read; run again")

    def gone(self) -> RunError:
        return RunError(
            f"{self.path} is gone, or a worker cannot see it: every worker needs the data "
            "under the same path or URL"
        )


def check_all_unchanged(files: Sequence[DataFile]) -> None:
    """`check_unchanged` of many files. In an object store, a few listings answer for them all."""
    for fs in {file.fs for file in files}:
        own = [file for file in files if file.fs == fs]
        if len(own) <= _FEW_FILES or not speaks(fs, *OBJECT_STORES):
            side_by_side(DataFile.check_unchanged, own)
            continue
        tree, folders = Tree(fs), {posixpath.dirname(file.key) for file in own}
        found_by: dict[tuple[str, int], set[str]] = {}
        for file in own:
            if file.listing:
                found_by.setdefault(file.listing, set()).add(posixpath.dirname(file.key))
        # A flat listing comes a page at a time, and folders' listings come side by side.
        flat = (
            root
            for (root, count), below in found_by.items()
            if len(below) > 1 and count // _PAGE_FILES <= len(below) // IN_FLIGHT
        )
        side_by_side(tree.fetch_all, flat)
        side_by_side(tree.names, folders - tree.listed.keys())
        for file in own:
            folder, name = posixpath.split(file.key)
            file.check_against(tree.listed.get(folder, {}).get(name))


def describe(fs: Any, key: str, info: Info | None = None) -> DataFile:
    """The file at `key`. A listing's `info` saves a request."""
    if is_local(fs):
        status = os.stat(key)  # of a link's target, and to the nanosecond
        return DataFile(key, status.st_size, str(status.st_mtime_ns), status.st_mtime, fs, key)
    if info is None or info.get("size") is None:
        info = stat(fs, key)
    if info is None:
        raise FileNotFoundError(full_name(fs, key))
    size, listing = info.get("size") or 0, info.get(FLAT_LISTING)
    return DataFile(full_name(fs, key), size, *_stamp_of(info), fs, key, listing=listing)


def _stamp_of(info: Info) -> tuple[str, float | None]:
    """A file's ETag, or else its time; and that time in seconds."""
    time = next(filter(None, map(info.get, _TIMES)), None)
    if isinstance(time, str) and (parsed := parsedate_tz(time)):
        time = mktime_tz(parsed)
    modified = time.timestamp() if isinstance(time, datetime) else time
    stamp = str(next(filter(None, map(info.get, _DIGESTS)), modified or "")).strip('"')
    return stamp, modified if isinstance(modified, int | float) else None


def describe_store(fs: Any, key: str, members: Mapping[str, DataFile]) -> DataFile:
    state = sorted((name, file.size, file.stamp) for name, file in members.items())
    return DataFile(
        path=full_name(fs, key),
        size=sum(file.size for file in members.values()),
        stamp=hashlib.sha256(repr(state).encode()).hexdigest()[:32],
        modified=max((file.modified for file in members.values() if file.modified), default=None),
        fs=fs,
        key=key,
        members=members,
    )


def file_stamps(files: Iterable[DataFile]) -> dict[str, str]:
    """Each file's size and its time or ETag, by path. Reads no rows."""
    return {redact_url(file.path): f"{file.size}:{file.stamp}" for file in files}
