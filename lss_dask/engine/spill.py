"""Blocks that cost far more to make than to load, kept on disk when local threads do the work."""

from __future__ import annotations

import os
import pickle
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask

from lss_dask.block import Block
from lss_dask.engine.client import current_client

_MOST_OF_DISK = 0.5  # of what is free


class Spill:
    """A private temporary folder with a file for each block. It goes when this object does."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="lss-dask-", ignore_cleanup_errors=True)

    @staticmethod
    def for_bytes(nbytes: float) -> Spill | None:
        """None on a cluster, where a later task may run on another machine, or without room."""
        if current_client() or dask.config.get("lss_dask.cache", "auto") == "never":
            return None
        with suppress(OSError):
            if nbytes <= _MOST_OF_DISK * shutil.disk_usage(tempfile.gettempdir()).free:
                return Spill()
        return None

    def path(self, index: int) -> Path:
        return Path(self._folder.name, str(index))

    def remove(self) -> None:
        self._folder.cleanup()


def saved(path: Path, read: Callable[..., Block], *arguments: Any) -> Block:
    """The block that `read` gives. If the disk fills up, it is simply made again next time."""
    block, unfinished = read(*arguments), path.with_suffix(".part")
    try:
        with unfinished.open("wb") as file:
            pickle.dump(block, file, protocol=5)
        os.replace(unfinished, path)
    except OSError:
        unfinished.unlink(missing_ok=True)
    return block


def loaded(path: Path) -> Block:
    with path.open("rb") as file:
        return pickle.load(file)
