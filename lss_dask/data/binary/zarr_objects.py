"""Zarr arrays that users open themselves and pass in Python."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.binary.packing import Packing, packing_of


def is_zarr(values: Any) -> bool:
    return isinstance(values, getattr(sys.modules.get("zarr"), "Array", ()))


@dataclass(frozen=True, eq=False)
class ZarrRows:
    """Reads rows of a Zarr array. The driver makes it, and sends it to the workers.

    Zarr reads a chunk that it cannot find as the fill value. So `written` has a bit for each
    chunk that the driver saw, or is None where the store travels with the array.
    """

    array: Any
    packing: Packing | None
    written: Array | None

    def read(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(self.array.shape[0])
        if self.written is None:
            stored = np.asarray(self.array[rows])
        else:
            from lss_dask.data.binary.listed_store import read_expecting

            stored = read_expecting(self.array, start, stop, self._keys(start, stop, self.written))
        return self.packing.unpack(stored) if self.packing else stored

    def _keys(self, start: int, stop: int, written: Array) -> set[str]:
        """The keys of the chunks that hold these rows and were written."""
        array, grid, height = self.array, _grid(self.array), file_shape(self.array)[0]
        keys = set()
        for cell in product(range(start // height, -(-stop // height)), *map(range, grid[1:])):
            byte, bit = divmod(int(np.ravel_multi_index(cell, grid)), 8)
            if written[byte] >> bit & 1:
                keys.add((array.store_path / array.metadata.encode_chunk_key(cell)).path)
        return keys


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


def file_shape(array: Any) -> tuple[int, ...]:
    return array.shards or array.chunks


def _grid(array: Any) -> tuple[int, ...]:
    sides = zip(array.shape, file_shape(array), strict=True)
    return tuple(-(-length // max(side, 1)) for length, side in sides)
