"""Asking a file system in ways that tell "it is not there" from "it did not answer".

fsspec's `exists`, `isfile`, `find` and `glob` take any failure for absence, so nothing calls them.
"""

from __future__ import annotations

import io
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, TypeVar

from fsspec.implementations.local import LocalFileSystem

from lss_dask.errors import InputError, RunError
from lss_dask.files.redaction import redact

Info = Mapping[str, Any]
Result = TypeVar("Result")
IN_FLIGHT = 32  # requests that one task waits for at a time
_ONE_CONNECTION = ("ftp", "sftp", "tar", "libarchive")  # which threads must not use at once
_one_at_a_time = threading.RLock()
OBJECT_STORES = ("s3", "gs")  # an upload shows whole or not at all, and `find` omits no failure


def speaks(fs: Any, *protocols: str) -> bool:
    own = [fs.protocol] if isinstance(fs.protocol, str) else fs.protocol
    return any(protocol in own for protocol in protocols)


def is_local(fs: Any) -> bool:
    return isinstance(fs, LocalFileSystem)


def full_name(fs: Any, path: str) -> str:
    """The path or URL by which a user knows `path`."""
    return path if is_local(fs) else fs.unstrip_protocol(path)


def side_by_side(ask: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """`ask` of each item, in order. They wait for storage at the same time, and not in turn.

    A failure is raised once no request is under way.
    """
    items = list(items)
    if len(items) < 2:
        return list(map(ask, items))
    with ThreadPoolExecutor(min(len(items), 2 * IN_FLIGHT)) as threads:
        return list(threads.map(ask, items))


@contextmanager
def reaching(fs: Any, path: str, verb: str) -> Iterator[None]:
    """A remote failure becomes a RunError that names the path. Absence stays FileNotFoundError."""
    try:
        with _one_at_a_time if speaks(fs, *_ONE_CONNECTION) else nullcontext():
            yield
    except (InputError, RunError, MemoryError):
        raise
    except Exception as error:  # each remote file system has exceptions of its own
        cause = error if verb == "write" else _failure_behind(error)
        if cause is None or is_local(fs):
            raise
        reason = " ".join(str(cause).split()) or type(cause).__name__
        kind = InputError if isinstance(cause, TypeError) else RunError  # a bad storage option
        raise kind(redact(f"cannot {verb} {full_name(fs, path)} ({reason})")) from cause


def _failure_behind(error: Exception) -> BaseException | None:
    """The failure, or None for a file that is absent. fsspec reports HTTP failures as absence."""
    if not isinstance(error, FileNotFoundError):
        return error
    cause = error.__cause__
    failed = type(cause).__module__.startswith("aiohttp") or isinstance(cause, TimeoutError)
    return cause if failed and getattr(cause, "status", None) not in (404, 410) else None


def stat(fs: Any, path: str) -> Info | None:
    """What is at `path` now, or None if the file system answers that nothing is."""
    try:
        with reaching(fs, path, "reach"):
            fs.invalidate_cache(path)
            return fs.info(os.path.realpath(path) if is_local(fs) else path)
    except (FileNotFoundError, NotADirectoryError):
        return None


def is_file(fs: Any, path: str) -> bool:
    return (stat(fs, path) or {}).get("type") == "file"


def is_folder(fs: Any, path: str) -> bool:
    return (stat(fs, path) or {}).get("type") == "directory"


def read_bytes(fs: Any, path: str) -> bytes:
    with reaching(fs, path, "read"):
        fs.invalidate_cache(path)
        return fs.cat_file(path)


def remove(fs: Any, path: str) -> None:
    """Delete a file, or a folder and all in it, if it is there."""
    with suppress(FileNotFoundError), reaching(fs, path, "delete"):
        fs.invalidate_cache()
        fs.rm(path, recursive=True)


class RemoteFile(io.BufferedIOBase):
    """An open file whose failures name it, and cannot be taken for damage."""

    def __init__(self, fs: Any, path: str, verb: str = "read") -> None:
        self._verb, self._reaching = verb, partial(reaching, fs, path, verb)
        self._file: Any = None
        with self._reaching():
            reads = verb == "read"
            self._file = fs.open(path, "rb", block_size=2**20) if reads else fs.open(path, "wb")

    def read(self, size: int | None = -1) -> bytes:
        with self._reaching():
            return self._file.read(-1 if size is None else size)

    read1 = read

    def write(self, content: Any) -> int:
        with self._reaching():
            return self._file.write(content)

    def seek(self, offset: int, whence: int = 0) -> int:
        self._file.seek(offset, whence)
        return self.tell()

    def tell(self) -> int:
        return self._file.tell()

    def readable(self) -> bool:
        return self._verb == "read"

    seekable = readable

    def writable(self) -> bool:
        return self._verb == "write"

    def close(self) -> None:
        file, self._file = self._file, None
        super().close()
        if file is not None:
            with self._reaching():
                file.close()

    def abandon(self) -> None:
        """End an upload to an object store so that nothing of it shows."""
        file, self._file = self._file, None
        if file is not None:
            file.closed = True  # else fsspec finishes the upload when the object is collected
            with suppress(RunError), self._reaching():
                file.discard()
