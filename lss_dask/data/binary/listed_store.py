"""Lets zarr-python read listed files, so that one which is gone or out of reach is an error.

Zarr's own stores read a chunk that they cannot find as the fill value.
"""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from zarr import AsyncArray
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store
from zarr.core.sync import sync
from zarr.storage import StorePath, WrapperStore

from lss_dask.block import Array
from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import read_range
from lss_dask.errors import RunError
from lss_dask.files.access import IN_FLIGHT

_ZARR_AT_ONCE = 10


class ListedStore(Store):
    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, files: Mapping[str, DataFile]) -> None:
        super().__init__(read_only=True)
        self.files = files

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ListedStore) and self.files == other.files

    async def exists(self, key: str) -> bool:
        return key in self.files

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key not in self.files:
            return None
        content = await asyncio.to_thread(_read, self.files[key], byte_range)
        return prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> list[Any]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise PermissionError("this store only reads the files that it was given")

    set = delete = list = list_prefix = list_dir = _refuse


class _Expecting(WrapperStore[Any]):
    """Another store, in which the `keys` must be found."""

    keys: Collection[str] = ()

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        if found is None and key in self.keys:
            raise RunError(
                f"{StorePath(self._store, key)} is gone, or a worker cannot see it: every worker "
                "needs the data under the same path or URL"
            )
        return found


def read_expecting(array: Any, start: int, stop: int, keys: Collection[str]) -> Array:
    """Some rows of a `zarr.Array`, whose chunks under `keys` must exist.

    Zarr fetches only ten chunks at a time for one selection, so several are made side by side.
    """
    store = _Expecting(array.store)
    store.keys, height = keys, (array.shards or array.chunks)[0]
    checked: Any = AsyncArray(array.metadata, StorePath(store, array.path))
    step = height * max(-(-(stop - start) // (height * IN_FLIGHT)), 1)
    edges = [start, *range(start - start % height + step, stop, step), stop]

    async def read() -> list[Any]:
        return await asyncio.gather(*(checked.getitem(slice(*ends)) for ends in pairwise(edges)))

    if len(keys) <= _ZARR_AT_ONCE:
        return np.asarray(sync(checked.getitem(slice(start, stop))))
    return np.concatenate(sync(read()))


def _read(file: DataFile, part: Any) -> bytes:
    if isinstance(part, RangeByteRequest):
        return read_range(file, part.start, part.end)
    if isinstance(part, OffsetByteRequest):
        return read_range(file, part.offset, file.size)
    return read_range(file, 0 if part is None else max(file.size - part.suffix, 0), file.size)
