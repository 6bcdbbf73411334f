"""A lock on a folder or URL, which is released if its holder dies."""

from __future__ import annotations

import random
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import locket

from lss_dask.errors import RunError
from lss_dask.files.access import is_local, reaching
from lss_dask.files.tree import Tree

LEASE_SECONDS = 60.0
_WAIT_SECONDS = 300.0
_RENEW_AFTER, _TRUST_FOR = 0.2, 0.7  # shares of a lease


@contextmanager
def locked(fs: Any, folder: str) -> Iterator[Callable[[], None]]:
    """Hold the system's file lock where there is one, and else a lease that a thread renews.

    Call the result before each write. It raises if the lease may have run out.
    """
    with ExitStack() as stack:
        if is_local(fs) and _lock_file(fs, folder, stack):
            yield lambda: None
            return
        lease, ended = _Lease(fs, folder), threading.Event()
        stack.callback(lease.release)
        lease.acquire()
        renewer = threading.Thread(target=lease.renew_until, args=[ended], daemon=True)
        renewer.start()
        stack.callback(renewer.join)
        stack.callback(ended.set)
        yield lease.check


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


class _Lease:
    """A lock made of files. Whoever writes a claim, and then lists no other, holds it.

    A claim that others have seen for `LEASE_SECONDS` counts as a dead run's, so no clocks need to
    agree. A holder renews its lease by writing a claim under a new name.
    """

    def __init__(self, fs: Any, folder: str) -> None:
        self.fs, self.folder, self.claims = fs, folder, list[str]()
        self.since = time.time()  # which, unlike the monotonic clock, runs while a machine sleeps

    def acquire(self) -> None:
        began, first_seen = time.monotonic(), dict[str, float]()
        if is_local(self.fs):
            self.fs.makedirs(f"{self.folder}/.claims", exist_ok=True)
        while time.monotonic() - began < _WAIT_SECONDS:
            self.since = self._claim()
            if not (others := set(Tree(self.fs).names(f"{self.folder}/.claims")) - {*self.claims}):
                return
            self.release()
            for other in others:
                now = time.monotonic()
                if now - first_seen.setdefault(other, now) > LEASE_SECONDS:
                    self._withdraw(other)
            time.sleep(random.uniform(0.05, 0.5))
        raise _busy(self.folder)

    def renew_until(self, ended: threading.Event) -> None:
        while not ended.wait(_RENEW_AFTER * LEASE_SECONDS):
            with suppress(OSError, RunError):
                began = self._claim()
                self.check()  # a claim that came too late renews nothing
                self.since = began

    def check(self) -> None:
        if time.time() - self.since > _TRUST_FOR * LEASE_SECONDS:
            raise RunError(f"the lease on {self.folder} ran out, so nothing was changed: run again")

    def release(self) -> None:
        while self.claims:
            self._withdraw(self.claims.pop())

    def _claim(self) -> float:
        """Write a new claim, and return the time from which others may have seen it."""
        began, name = time.time(), uuid.uuid4().hex
        self.claims.append(name)
        with reaching(self.fs, path := f"{self.folder}/.claims/{name}", "write"):
            self.fs.pipe_file(path, b"")
        return began

    def _withdraw(self, name: str) -> None:
        """Delete a claim. A failure is ignored, since the claim then lapses by itself."""
        path = f"{self.folder}/.claims/{name}"
        with suppress(FileNotFoundError, RunError), reaching(self.fs, path, "delete"):
            self.fs.rm_file(path)


def _busy(folder: str) -> RunError:
    return RunError(f"another run has held the lock on {folder} for {_WAIT_SECONDS:g} s")
