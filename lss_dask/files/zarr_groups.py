"""A header and named arrays as a Zarr group, at a path or fsspec URL.

No file system replaces a folder atomically. So each save puts its arrays in a subgroup with
a new name, and then replaces the one file that names it: the root's `zarr.json`.
"""

from __future__ import annotations

import json
import re
import uuid
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.errors import InputError, RunError
from lss_dask.files.access import is_file, read_bytes, remove, side_by_side, stat
from lss_dask.files.atomic import Location, StorageOptions, atomic_write, check_format, locate
from lss_dask.files.tree import Tree

_CHUNK_BYTES = 2**25
_LEFTOVER = re.compile(r"arrays-[0-9a-f]{12}|\.zarr\.json\.[0-9a-f]+\.partial")


def write_group(
    location: Location,
    header: Mapping[str, Any],
    arrays: Mapping[str, Array],
    storage_options: StorageOptions = None,
) -> None:
    """Save atomically. `header` holds plain JSON values, "format" and "version" among them.

    Only a group of the same format is replaced.
    """
    fs, path = locate(location, storage_options)
    previous = check_replaceable(location, header["format"], storage_options)
    subgroup = f"arrays-{uuid.uuid4().hex[:12]}"
    checksums = {name: _checksum(array) for name, array in arrays.items()}
    attributes = {**header, "subgroup": subgroup, "checksums": checksums}
    root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    text = json.dumps(root, indent=1, allow_nan=False)
    encoded = _encode(arrays)

    def write(key: str) -> None:
        with atomic_write(fs.unstrip_protocol(f"{path}/{subgroup}/{key}"), storage_options) as file:
            file.write(encoded[key].to_bytes())

    side_by_side(write, encoded)
    with atomic_write(fs.unstrip_protocol(f"{path}/zarr.json"), storage_options) as file:
        file.write(text.encode())
    if previous:
        remove(fs, f"{path}/{previous}")


def read_header(location: Location, storage_options: StorageOptions = None) -> dict[str, Any]:
    """The header alone, of whatever format."""
    fs, path = locate(location, storage_options)
    if not is_file(fs, f"{path}/zarr.json"):
        raise InputError(f"there is no sketch at {location}")
    try:
        return dict(json.loads(read_bytes(fs, f"{path}/zarr.json"))["attributes"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{location} is damaged, or is not a sketch: {error!r}") from error


def read_group(
    location: Location, name: str, newest: int, storage_options: StorageOptions = None
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and arrays of a group in format `name`. Checksums are verified."""
    fs, path = locate(location, storage_options)
    header = read_header(location, storage_options)
    check_format(header, name, newest, location)
    try:
        folder, checksums = f"{path}/{_subgroup(header)}", header.pop("checksums")
        keys = [key for key, _ in Tree(fs).files_under(folder)]
        contents = side_by_side(lambda key: read_bytes(fs, f"{folder}/{key}"), keys)
        files = dict(zip(keys, contents, strict=True))
        arrays = _decode(files, list(checksums))
    except RunError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError, FileNotFoundError) as error:
        raise InputError(f"{location} is damaged: {error!r}") from error
    for key, array in arrays.items():  # Zarr reads a missing chunk as zeros, silently
        if _checksum(array) != checksums[key]:
            raise InputError(f"{location} is damaged: its array {key!r} fails its checksum")
    del header["subgroup"]
    return header, arrays


def check_replaceable(
    location: Location, name: str, storage_options: StorageOptions = None
) -> str | None:
    """Refuse a place that holds anything but a group in format `name`; give its subgroup."""
    fs, path = locate(location, storage_options)
    if (found := stat(fs, path)) is None:
        return None
    if is_file(fs, f"{path}/zarr.json"):
        header = read_header(location, storage_options)
        if header.get("format") == name:
            return _subgroup(header)
    elif found["type"] == "directory" and all(map(_LEFTOVER.fullmatch, Tree(fs).names(path))):
        return None
    raise InputError(f"{location} exists and is not in the {name} format, so it is not replaced")


def _subgroup(header: Mapping[str, Any]) -> str | None:
    """The subgroup's name. It is checked, because it becomes part of a path that is deleted."""
    subgroup = header.get("subgroup")
    return subgroup if isinstance(subgroup, str) and _LEFTOVER.fullmatch(subgroup) else None


def _checksum(array: Array) -> int:
    array = np.asarray(array)
    return zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).ravel().data)


def _encode(arrays: Mapping[str, Array]) -> dict[str, Any]:
    import zarr  # slow to import, and workers never need it

    files: dict[str, Any] = {}
    group = zarr.open_group(zarr.storage.MemoryStore(files), mode="w")
    for name, values in arrays.items():
        array = np.asarray(values)
        chunks = [max(side, 1) for side in array.shape]
        if array.nbytes > _CHUNK_BYTES:
            chunks[0] = max(len(array) * _CHUNK_BYTES // array.nbytes, 1)
        stored = group.create_array(
            name, shape=array.shape, dtype=array.dtype, chunks=tuple(chunks)
        )
        stored[...] = array
    return files


def _decode(files: Mapping[str, bytes], names: list[str]) -> dict[str, Array]:
    import zarr
    from zarr.buffer.cpu import Buffer

    buffers: Any = {key: Buffer.from_bytes(content) for key, content in files.items()}
    store = zarr.storage.MemoryStore(buffers, read_only=True)
    return {name: np.asarray(zarr.open_array(store, path=name, mode="r")[...]) for name in names}
