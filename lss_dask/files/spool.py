"""Bytes on this machine's own disk, in files without a name.

The system frees such a file when it is closed, so not even a killed process leaves one behind.
"""

from __future__ import annotations

import mmap
import sys
import tempfile
import threading
import weakref
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from lss_dask.errors import RunError, option

_FILE_BYTES = 2**30  # many extents share a file, since a process may hold only so many open
_MAPPED_BYTES = 2**20  # each map holds a file open too, so small extents are copied
_ALIGNMENT = 64


class _File:
    def __init__(self, folder: str) -> None:
        self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (it lives with its extents)
        self.size, self.lock = 0, threading.Lock()
        weakref.finalize(self, _close, self.file)


_lock = threading.Lock()
_newest: weakref.WeakValueDictionary[str, _File] = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Extent:
    """Some spooled bytes. A file goes when all of its extents have."""

    spool: _File
    start: int
    size: int

    def __len__(self) -> int:
        return self.size

    def view(self, start: int = 0, stop: int | None = None) -> memoryview:
        begin, size = self.start + start, (self.size if stop is None else stop) - start
        if size < _MAPPED_BYTES:
            with self.spool.lock:
                self.spool.file.seek(begin)
                return memoryview(self.spool.file.read(size))
        skip, number = begin % mmap.ALLOCATIONGRANULARITY, self.spool.file.fileno()
        mapped = mmap.mmap(number, skip + size, access=mmap.ACCESS_READ, offset=begin - skip)
        return memoryview(mapped)[skip:]


def spool(*pieces: Any) -> Extent:
    """Write bytes-like objects, one after another."""
    folder, size = _folder(), sum(map(len, pieces))
    try:
        with _lock:
            target = _newest.get(folder)
            if target is None or target.size >= _FILE_BYTES:
                target = _newest[folder] = _File(folder)
            start = target.size
            target.size += -(-size // _ALIGNMENT) * _ALIGNMENT
        with target.lock:
            target.file.seek(start)
            target.file.writelines(pieces)
            target.file.flush()
    except OSError as error:
        raise RunError(
            f"cannot write to {folder} ({error}): give the workers a larger local directory or "
            f"TMPDIR, or for text see {option('scratch')}"
        ) from error
    return Extent(target, start, size)


def _folder() -> str:
    """A Dask worker's own folder, or else the system's temporary one."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # this is no worker
            return str(distributed.get_worker().local_directory)
    return tempfile.gettempdir()


def _close(file: Any) -> None:
    with suppress(OSError):  # a full disk, which `spool` has told of
        file.close()
