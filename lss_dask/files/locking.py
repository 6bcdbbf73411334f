"""A short lock on a folder or URL, which a holder's death releases."""

from __future__ import annotations

import random
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import locket
from fsspec.implementations.local import LocalFileSystem

from lss_dask.errors import RunError
from lss_dask.files.access import reaching
from lss_dask.files.tree import Tree

LEASE_SECONDS = 60.0
_WAIT_SECONDS = 300.0


@contextmanager
def locked(fs: Any, folder: str) -> Iterator[None]:
    """The system's file lock where there is one, and else a lease. Hold it for seconds at most."""
    with ExitStack() as stack:
        if not (isinstance(fs, LocalFileSystem) and _lock_file(fs, folder, stack)):
            stack.enter_context(_lease(fs, folder))
        yield


def _lock_file(fs: Any, folder: str, stack: ExitStack) -> bool:
    fs.makedirs(folder, exist_ok=True)
    try:
        stack.enter_context(locket.lock_file(f"{folder}/.lock", timeout=_WAIT_SECONDS))
    except locket.LockError:
        raise _busy(folder) from None
    except OSError as error:
        if error.filename:  # the file could not even be opened
            raise
        return False  # some cluster file systems are mounted without locks
    return True


@contextmanager
def _lease(fs: Any, folder: str) -> Iterator[None]:
    """Whoever writes a claim, and then lists no other, holds the lock.

    A claim that has been in sight for `LEASE_SECONDS` is a dead run's. No clocks need to agree.
    """
    began, first_seen = time.monotonic(), dict[str, float]()
    if isinstance(fs, LocalFileSystem):
        fs.makedirs(f"{folder}/.claims", exist_ok=True)
    while time.monotonic() - began < _WAIT_SECONDS:
        name = uuid.uuid4().hex
        claim = f"{folder}/.claims/{name}"
        try:
            with reaching(fs, claim, "write"):
                fs.pipe_file(claim, b"")
            others = [other for other in Tree(fs).names(f"{folder}/.claims") if other != name]
            if not others:
                yield
                return
        finally:
            _withdraw(fs, claim)
        for other in others:
            if time.monotonic() - first_seen.setdefault(other, time.monotonic()) > LEASE_SECONDS:
                _withdraw(fs, f"{folder}/.claims/{other}")
        time.sleep(random.uniform(0.05, 0.5))
    raise _busy(folder)


def _withdraw(fs: Any, claim: str) -> None:
    """A claim that cannot be deleted lapses, so the work done under it still stands."""
    with suppress(FileNotFoundError, RunError), reaching(fs, claim, "delete"):
        fs.rm_file(claim)


def _busy(folder: str) -> RunError:
    return RunError(f"another run has held the lock on {folder} for {_WAIT_SECONDS:g} s")
