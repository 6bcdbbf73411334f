"""Describing the arrays in Zarr stores and .npy files from their metadata."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from tokenize import TokenError
from typing import Any

import numpy as np

from lss_dask.data.binary.chunks import Sharding, StoredArray
from lss_dask.data.binary.packing import packing_of
from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import Want, fetch_of, open_file
from lss_dask.errors import InputError, as_input_error
from lss_dask.files.tree import join
from lss_dask.loading import Loaded

_PLAIN_CODECS = ("zstd", "blosc", "gzip", "zlib", "lz4", "bz2", "crc32c")
_METADATA = re.compile(r"(?!segment-)([^/]+/)?(zarr\.json|\.zarray|\.zattrs)")
_NPY_HEADER_BYTES = 512


def load_metadata(files: Sequence[DataFile]) -> Loaded | None:
    """What describes the remote stores and .npy files among these, fetched side by side."""
    wants = [Want(f, [(0, _NPY_HEADER_BYTES)]) for f in files if f.name.endswith(".npy")]
    for members in filter(None, (file.members for file in files)):
        wants += [Want.whole(file) for key, file in members.items() if _METADATA.fullmatch(key)]
    load = fetch_of(wants)
    return load() if load else None


def read_json(file: DataFile) -> dict[str, Any]:
    damaged = f"{file.path} is truncated or damaged"
    with open_file(file) as content, as_input_error(damaged, TypeError, ValueError):
        return dict(json.load(content))


def describe_npy(file: DataFile) -> StoredArray:
    damaged = f"{file.path} is truncated, damaged or not .npy"
    with open_file(file) as content, as_input_error(damaged, ValueError, TokenError):
        read = np.lib.format.read_array_header_1_0
        if np.lib.format.read_magic(content) != (1, 0):
            read = np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(content)
        offset = content.tell()
    if dtype.kind not in "biufUS":
        raise InputError(f"{file.path} holds {dtype}, not plain numbers or text")
    matrix = _as_matrix(shape, file.path)
    if file.size < offset + matrix[0] * matrix[1] * dtype.itemsize:
        raise InputError(f"{file.path} is truncated: it is too short for its shape {shape}")
    chunk = (max(matrix[0], 1), max(matrix[1], 1))
    order = "F" if fortran else "C"
    return StoredArray(
        file.path, len(shape), matrix, dtype, chunk, {(0, 0): file}, order, offset=offset
    )


def array_names(store: DataFile) -> list[str]:
    """The arrays directly within a group, or [""] for a store that is itself an array."""
    members = store.members or {}
    if ".zarray" in members or (
        "zarr.json" in members and read_json(members["zarr.json"]).get("node_type") == "array"
    ):
        return [""]
    found = (re.fullmatch(r"([^/]+)/(zarr\.json|\.zarray)", key) for key in members)
    return sorted({match[1] for match in found if match})


def describe_zarr(store: DataFile, name: str) -> StoredArray:
    prefix = f"{name}/" if name else ""
    members = {
        k[len(prefix) :]: v for k, v in (store.members or {}).items() if k.startswith(prefix)
    }
    origin = f"{store.path}/{name}" if name else store.path
    stored = read_json(members.get("zarr.json") or members[".zarray"])
    if "pickle" in json.dumps([stored.get(key) for key in ("filters", "compressor", "codecs")]):
        raise InputError(f"{origin} holds pickles, which can run code and so are not read")
    metadata = [members[key] for key in ("zarr.json", ".zarray", ".zattrs") if key in members]
    opener = partial(_open_with_zarr, join(store.key, name), stored.get("zarr_format"), metadata)
    # zarr has many ways to refuse metadata.
    with as_input_error(f"{origin} is not a Zarr array that can be read", Exception):
        array = opener()
    shape, chunk = _as_matrix(array.shape, origin), _as_matrix(array.chunks, origin)
    files = {}
    for key, file in members.items():
        if match := re.fullmatch(r"(?:c[./])?(\d+)(?:[./](\d+))?", key):
            files[int(match[1]), int(match[2] or 0)] = file
    fill = 0 if array.fill_value is None else array.fill_value
    described = StoredArray(
        origin, array.ndim, shape, array.dtype, chunk, files, "C", None, fill, 0, None, opener,
        dict(array.attrs), packing_of(array, origin),
    )  # fmt: skip
    if array.shards:
        described = replace(
            described, sharding=Sharding(_as_matrix(array.shards, origin), False, False)
        )
    if array.dtype.kind not in "biuf":
        return described
    if stored["zarr_format"] == 3:
        return _with_codecs(described, stored["codecs"]) or described
    codecs = [stored["compressor"]] if stored.get("compressor") else []
    if stored.get("filters") or any(codec["id"] not in _PLAIN_CODECS for codec in codecs):
        return described
    return replace(described, codecs=codecs, order=stored["order"], dtype=np.dtype(stored["dtype"]))


def _with_codecs(array: StoredArray, codecs: Sequence[Mapping[str, Any]]) -> StoredArray | None:
    """The array with a version 3 codec pipeline that can be decoded directly, if it has one."""
    names = [codec["name"] for codec in codecs]
    settings = codecs[0].get("configuration", {})
    if names == ["sharding_indexed"] and array.sharding:
        index = settings["index_codecs"]
        steps = [codec["name"] for codec in index]
        inner = [codec["name"] for codec in settings["codecs"]]
        little = index[0].get("configuration", {}).get("endian", "little") == "little"
        if steps not in (["bytes"], ["bytes", "crc32c"]) or not little or names[0] in inner:
            return None
        first = settings.get("index_location") == "start"
        sharding = Sharding(array.sharding.shape, first, "crc32c" in steps)
        return _with_codecs(replace(array, sharding=sharding), settings["codecs"])
    if names[0] != "bytes" or any(name not in _PLAIN_CODECS for name in names[1:]):
        return None
    dtype = array.dtype.newbyteorder(">" if settings.get("endian") == "big" else "<")
    return replace(array, dtype=dtype, codecs=[{"id": name} for name in reversed(names[1:])])


def _open_with_zarr(
    folder: str, version: Any, metadata: Sequence[DataFile], chunks: Iterable[DataFile] = ()
) -> Any:
    import zarr  # slow to import, and workers seldom need it

    from lss_dask.data.binary.listed_store import ListedStore

    files = {file.key.removeprefix(folder).lstrip("/"): file for file in (*metadata, *chunks)}
    return zarr.open_array(ListedStore(files), mode="r", zarr_format=version)


def _as_matrix(shape: Sequence[int], origin: str) -> tuple[int, int]:
    if len(shape) not in (1, 2):
        raise InputError(f"{origin} has {len(shape)} dimensions; it must have 1 or 2")
    return shape[0], shape[1] if len(shape) == 2 else 1
