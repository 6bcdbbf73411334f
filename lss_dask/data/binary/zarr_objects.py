"""Zarr arrays that users open themselves and pass in Python."""

from __future__ import annotations

import asyncio
import sys
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.binary.packing import Packing, packing_of
from lss_dask.errors import RunError


def is_zarr(values: Any) -> bool:
    return isinstance(values, getattr(sys.modules.get("zarr"), "Array", ()))


@dataclass(frozen=True, eq=False)
class ZarrRows:
    """Made on the driver, and sent to the workers that read.

    Zarr reads a chunk that it cannot find as the fill value. So `written` has a bit for each
    chunk that the driver saw, or is None where the store travels with the array.
    """

    array: Any
    packing: Packing | None
    written: Array | None

    def read(self, rows: slice) -> Array:
        stored = np.asarray(self.array[rows])
        if self.written is not None:
            self._check_seen(rows, self.written)
        return self.packing.unpack(stored) if self.packing else stored

    def _check_seen(self, rows: slice, written: Array) -> None:
        from zarr.core.sync import sync

        array, grid = self.array, _grid(self.array)
        height, (start, stop, _) = _file_shape(array)[0], rows.indices(array.shape[0])
        cells = product(range(start // height, -(-stop // height)), *map(range, grid[1:]))
        keys = ["zarr.json" if array.metadata.zarr_format == 3 else ".zarray"]
        for cell in cells:
            byte, bit = divmod(int(np.ravel_multi_index(cell, grid)), 8)
            if written[byte] >> bit & 1:
                keys.append(array.metadata.encode_chunk_key(cell))

        async def seen() -> list[bool]:
            return await asyncio.gather(*((array.store_path / key).exists() for key in keys))

        for key, exists in zip(keys, sync(seen()), strict=True):
            if not exists:
                raise RunError(
                    f"{array.store_path / key} is gone, or a worker cannot see it: every worker "
                    "needs the data under the same path or URL"
                )


def open_zarr_object(array: Any) -> ZarrRows:
    """The array as xarray reads it. Lists its chunks, and reads none."""
    import zarr

    packing, store = packing_of(array, str(array.store_path)), array.store
    if isinstance(store, zarr.storage.MemoryStore):
        return ZarrRows(array, packing, None)
    if isinstance(store, zarr.storage.LocalStore) and not store.root.is_absolute():
        store = zarr.storage.LocalStore(store.root.absolute(), read_only=True)
        array = zarr.open_array(
            store, path=array.path, mode="r", zarr_format=array.metadata.zarr_format
        )
    keys = _keys(array)
    cells = product(*map(range, _grid(array)))
    written = [array.metadata.encode_chunk_key(cell) in keys for cell in cells]
    return ZarrRows(array, packing, np.packbits(np.array(written, bool), bitorder="little"))


def _keys(array: Any) -> set[str]:
    from zarr.core.sync import sync

    prefix = f"{array.path}/" if array.path else ""

    async def listed() -> set[str]:
        return {key.removeprefix(prefix) async for key in array.store.list_prefix(prefix)}

    return sync(listed()) if array.store.supports_listing else set()


def _file_shape(array: Any) -> tuple[int, ...]:
    return array.shards or array.chunks


def _grid(array: Any) -> tuple[int, ...]:
    sides = zip(array.shape, _file_shape(array), strict=True)
    return tuple(-(-length // max(side, 1)) for length, side in sides)
