"""A lock that outlasts slow work, or tells that it has not."""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from lss_dask.errors import RunError
from lss_dask.files import locking
from lss_dask.files.access import reaching
from lss_dask.files.tree import Tree

_RENEW_AFTER, _TRUST_FOR = 0.2, 0.7  # shares of a lease


@contextmanager
def held(fs: Any, folder: str) -> Iterator[Callable[[], None]]:
    """`locked`, with a lease renewed. Call the result before each write: it raises if too late."""
    with locking.locked(fs, folder):
        if not Tree(fs).names(f"{folder}/.claims"):  # the system's lock never lapses
            yield lambda: None
            return
        lease = _Lease(fs, folder)
        renewer = threading.Thread(target=lease.renew, daemon=True)
        renewer.start()
        try:
            yield lease.check
        finally:
            lease.ended.set()
            renewer.join()
            for claim in lease.claims:
                locking._withdraw(fs, claim)


class _Lease:
    """Others time a claim from when they first see it, so a renewal is a claim of a new name."""

    def __init__(self, fs: Any, folder: str) -> None:
        self.fs, self.folder, self.ended = fs, folder, threading.Event()
        self.claims: list[str] = []
        self.since = time.time()  # which, unlike the monotonic clock, runs while a machine sleeps

    def renew(self) -> None:
        while not self.ended.wait(_RENEW_AFTER * locking.LEASE_SECONDS):
            began, claim = time.time(), f"{self.folder}/.claims/{uuid.uuid4().hex}"
            self.claims.append(claim)
            with suppress(OSError, RunError):
                with reaching(self.fs, claim, "write"):
                    self.fs.pipe_file(claim, b"")
                self.check()  # a claim that came too late renews nothing
                self.since = began

    def check(self) -> None:
        if time.time() - self.since > _TRUST_FOR * locking.LEASE_SECONDS:
            raise RunError(f"the lease on {self.folder} ran out, so nothing was changed: run again")
