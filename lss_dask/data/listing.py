"""Finding the files behind a path, folder, glob or URL, and noticing when they change."""

from __future__ import annotations

import glob
import hashlib
import os
import re
import stat
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import IO, Any
from urllib.parse import unquote

from fsspec.implementations.local import LocalFileSystem

from lss_dask.data.options import ReadOptions
from lss_dask.errors import InputError, RunError
from lss_dask.files.atomic import Location, locate
from lss_dask.files.redaction import redact_url

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_NOT_DATA = re.compile(
    r"(^|/)([.]|_(?![^/]*=)|~\$)|(^|/)(readme|licen[cs]e)[^/]*$"
    r"|\.(md|rst|json|ya?ml|toml|log|crc|tmp|bak|partial|names|py|ipynb|html|pdf|png|md5|sha256)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class DataFile:
    """A file, or a whole Zarr store, as it was when it was listed.

    `path` is absolute, or a URL. `stamp` changes when the content does. `modified` is in seconds
    since 1970, where the file system tells. A store's `members` are its files, by key.
    """

    path: str
    size: int
    stamp: str
    modified: float | None = None
    fs: Any = field(default=None, repr=False, compare=False)
    key: str = field(default="", repr=False, compare=False)
    members: Mapping[str, DataFile] | None = field(default=None, repr=False, compare=False)

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def hive_keys(self) -> dict[str, str]:
        """The KEY=VALUE folders directly above the file."""
        pairs: list[tuple[str, str]] = []
        for folder in reversed(self.key.split("/")[:-1]):
            key, equals, value = map(unquote, folder.partition("="))
            if not (key and equals):
                break
            pairs.insert(0, (key, "" if value == "__HIVE_DEFAULT_PARTITION__" else value))
        return dict(pairs)

    def check_unchanged(self) -> None:
        try:
            self.fs.invalidate_cache(self.key)
            now = _describe(self.fs, self.key, self.fs.info(self.key))
        except FileNotFoundError:
            raise RunError(
                f"{self.path} is gone, or a worker cannot see it: every worker needs the data "
                "and --scratch under the same path or URL"
            ) from None
        if (now.size, now.stamp) != (self.size, self.stamp):
            raise RunError(f"{self.path} changed while it was being read; run again")

    def open(self) -> IO[bytes]:
        """The file's bytes, provided that it is still the one that was listed."""
        self.check_unchanged()
        if self.is_local:
            return open(self.key, "rb")
        return self.fs.open(self.key, "rb", block_size=2**20)


def list_files(
    location: Location | Sequence[Location], options: ReadOptions | None = None
) -> list[DataFile]:
    """The data files at one or more locations, each location's sorted by path. Reads no rows."""
    locations = [location] if isinstance(location, str | os.PathLike) else list(location)
    if not locations:
        raise InputError("no data files were given")
    found: dict[str, DataFile] = {}
    for place in locations:
        fs, key = locate(place, options.storage_options if options else None)
        try:
            files = _find(fs, key.rstrip("/") or key, os.fspath(place))
        except InputError:
            raise
        except Exception as error:  # each remote file system has exceptions of its own
            kind = InputError if isinstance(error, PermissionError | TypeError) else RunError
            raise kind(f"cannot list {place}: {error}") from error
        found |= {file.path: file for file in sorted(files, key=lambda file: file.path)}
    return list(found.values())


def _find(fs: Any, key: str, shown: str) -> list[DataFile]:
    fs.invalidate_cache()
    if fs.exists(key):
        files = _expand(fs, key, fs.info(key))
    elif glob.has_magic(key):
        fixed = re.split(r"[*?[]", key)[0].rfind("/") + 1
        files = [
            file
            for match, info in fs.glob(key, detail=True).items()
            if not _NOT_DATA.search(match[fixed:])
            for file in _expand(fs, match.rstrip("/"), info)
        ]
    else:
        raise InputError(f"{shown} does not exist")
    if not files:
        raise InputError(f"there are no data files at {shown}")
    return files


def _expand(fs: Any, key: str, info: Mapping[str, Any]) -> list[DataFile]:
    if not _is_folder(fs, key, info):
        if isinstance(fs, LocalFileSystem) and not stat.S_ISREG(os.stat(key).st_mode):
            raise InputError(f"{key} is a pipe or device, and can be read only once: save it first")
        return [_describe(fs, key, info)]
    inside = {name[len(key) + 1 :]: file for name, file in _walk(fs, key).items()}
    if any(re.search(r"(^|/)(_delta_log|\.hoodie)/|\.metadata\.json$", name) for name in inside):
        raise InputError(
            f"{key} holds a Delta, Hudi or Iceberg table, whose files may include deleted rows: "
            "export it as plain Parquet"
        )
    stores = {name.rpartition("/")[0] for name, file in inside.items() if file.name in _ZARR_MARKS}
    members: dict[str, dict[str, DataFile]] = {}
    files = []
    for name, file in inside.items():
        parts = name.split("/")
        above = ("/".join(parts[:depth]) for depth in range(len(parts)))
        root = next((folder for folder in above if folder in stores), None)
        if root is not None:
            members.setdefault(root, {})[name[len(root) :].lstrip("/")] = file
        elif not _NOT_DATA.search(name):
            files.append(file)
    for root, content in members.items():
        if not _NOT_DATA.search(root):
            files.append(_describe_store(fs, f"{key}/{root}".rstrip("/"), content))
    return files


def _is_folder(fs: Any, key: str, info: Mapping[str, Any]) -> bool:
    return os.path.isdir(key) if isinstance(fs, LocalFileSystem) else info["type"] == "directory"


def _walk(fs: Any, key: str) -> dict[str, DataFile]:
    files: dict[str, DataFile] = {}
    for name, info in fs.find(key, detail=True).items():
        if not _is_folder(fs, name, info):
            if not name.endswith(("/", ".partial")):
                files[name] = _describe(fs, name, info)
        elif info.get("islink") and not os.path.realpath(key).startswith(os.path.realpath(name)):
            files |= _walk(fs, name)
    return files


def _describe(fs: Any, key: str, info: Mapping[str, Any]) -> DataFile:
    if isinstance(fs, LocalFileSystem):
        status = os.stat(key)  # of a link's target, and to the nanosecond
        return DataFile(key, status.st_size, str(status.st_mtime_ns), status.st_mtime, fs, key)
    times = (info.get(name) for name in ("mtime", "LastModified", "last_modified", "created"))
    time = next(filter(None, times), None)
    modified = time.timestamp() if isinstance(time, datetime) else time
    stamp = str(info.get("ETag") or info.get("etag") or modified or "").strip('"')
    seconds = modified if isinstance(modified, int | float) else None
    return DataFile(fs.unstrip_protocol(key), info.get("size") or 0, stamp, seconds, fs, key)


def _describe_store(fs: Any, key: str, members: Mapping[str, DataFile]) -> DataFile:
    state = sorted((name, file.size, file.stamp) for name, file in members.items())
    return DataFile(
        path=key if isinstance(fs, LocalFileSystem) else fs.unstrip_protocol(key),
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
