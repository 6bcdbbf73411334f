"""Lets zarr-python read listed files, so that one which is gone or out of reach is an error.

Zarr's own stores read a chunk that they cannot find as the fill value.
"""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from lss_dask.data.listing import DataFile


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


def _read(file: DataFile, part: Any) -> bytes:
    start, stop = 0, file.size
    if isinstance(part, RangeByteRequest):
        start, stop = part.start, part.end
    elif isinstance(part, OffsetByteRequest):
        start = part.offset
    elif part is not None:
        start = max(file.size - part.suffix, 0)
    with file.open() as content:
        content.seek(start)
        return content.read(stop - start)
