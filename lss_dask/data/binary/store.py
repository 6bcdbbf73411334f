"""Reading the Zarr stores that `lss-dask convert` writes. docs/formats.md gives the format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
import scipy.sparse

from lss_dask import block
from lss_dask.block import Array, Block, Features, Partition
from lss_dask.data.binary.array_files import read_json
from lss_dask.data.binary.chunks import StoredArray
from lss_dask.data.columns.align import ColumnMap, label_codes, map_columns, select_features
from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import Want, fetch_of
from lss_dask.data.layout import bundled, describe
from lss_dask.data.names import Names, fold
from lss_dask.data.request import Request, Source, Workspace
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError, as_input_error, option
from lss_dask.files.atomic import check_format
from lss_dask.loading import Loading
from lss_dask.matrix.mixed import Coded, MixedMatrix

FORMAT, VERSION = "lss-dask-store", 2
ATTRIBUTE = "lss_dask"
_TYPES = ("float32", "float64", "int16", "int32", "int64")


def chunk_key(ndim: int) -> str:
    return ".".join("0" * ndim)


def read_manifest(root: DataFile) -> dict[str, Any] | None:
    """What a Zarr group's zarr.json says about the converted store that it is, if it is one."""
    return read_json(root).get("attributes", {}).get(ATTRIBUTE)


def is_converted(store: DataFile) -> bool:
    root = (store.members or {}).get("zarr.json")
    return root is not None and read_manifest(root) is not None


def complete_segments(manifest: Any, origin: str) -> list[dict[str, Any]]:
    check_format(manifest, FORMAT, VERSION, origin)
    if not manifest.get("complete"):
        raise InputError(f"{origin} is incomplete, as its conversion did not finish: convert again")
    return manifest["segments"]


@dataclass(frozen=True)
class _StoredBlock:
    """One stored block, and how to fit it to the schema in use."""

    arrays: Mapping[str, StoredArray]
    n_rows: int
    width: int
    origin: str
    first_row: int
    columns: ColumnMap | None = None
    labels: Sequence[Any] | None = None  # what the stored y's codes stand for
    classes: Sequence[Any] | None = None

    @property
    def nbytes(self) -> int:
        return sum(prod(array.shape) * array.dtype.itemsize for array in self.arrays.values())

    def read(self) -> Block:
        values = {name: array.read(0, array.shape[0]) for name, array in self.arrays.items()}
        with as_input_error(f"{self.origin} is damaged", ValueError):
            X = self._matrix(values)
        y = self._target(values["y"]) if "y" in values else None
        X = X if self.columns is None else self.columns(X)
        return Block(X, y, values.get("weight"), values.get("offset"))

    def _matrix(self, values: Mapping[str, Array]) -> Features:
        """The features. Their indices are checked here, since compiled code trusts them."""
        if "X" not in values:
            parts = (values["data"], values["indices"], values["indptr"])
            X = scipy.sparse.csr_array(parts, shape=(self.n_rows, self.width))
            X.check_format()
            return X
        if "codes" not in values:
            return values["X"]
        pairs = zip(values["codes"], values["spans"].tolist(), strict=True)
        categories = tuple(Coded(codes, start, size) for codes, (start, size) in pairs)
        for column in categories:
            fits = 0 <= column.start <= column.span.stop <= self.width
            if not (fits and -1 <= column.codes.min() <= column.codes.max() < column.size):
                raise ValueError("a code stands for no level")
        return MixedMatrix(values["X"], values["positions"], categories, self.width)

    def _target(self, y: Array) -> Array:
        if self.classes is None:
            return y.astype(float, copy=False)
        if self.labels == self.classes:
            return y
        if self.labels is None:
            return label_codes(y, self.classes, self.origin)
        used, codes = np.unique(y, return_inverse=True)
        return label_codes(np.array(self.labels)[used], self.classes, self.origin)[codes]


def open_stores(stores: Sequence[DataFile], request: Request, workspace: Workspace) -> Source:
    origin = stores[0].path
    if request.keep:
        raise InputError(f"{origin} is a converted store, which has no columns to {option('keep')}")
    segments = [
        (store, segment, Schema.from_json(segment["schema"]))
        for store in stores
        for segment in complete_segments(
            read_manifest((store.members or {})["zarr.json"]), store.path
        )
    ]
    merged = reduce(partial(_union, origin), (schema for _, _, schema in segments))
    schema = request.schema or select_features(merged, (), origin, request)
    if request.schema is not None and request.extend:
        schema = _union(origin, schema, merged)
    vectors = _wanted_vectors(merged, origin, request)
    if "y" in vectors:
        schema = _with_usable_classes(schema, merged, origin, request)
    parts: list[_StoredBlock] = []
    for store, segment, stored in segments:
        columns = _columns(stored, schema, store.path, request)
        for entry in segment["parts"]:
            first_row = 0
            if parts and parts[-1].origin == store.path:
                first_row = parts[-1].first_row + parts[-1].n_rows
            arrays = _arrays(store, entry, vectors)
            place = (entry["rows"], stored.n_features, store.path, first_row)
            parts.append(_StoredBlock(arrays, *place, columns, stored.classes, schema.classes))
    source = Source(schema, [])
    n_files = [len(part.arrays) for part in parts]
    for bundle in bundled([part.nbytes for part in parts], 1.1 * block.BLOCK_BYTES, n_files):
        group = [parts[index] for index in bundle]
        first, last = group[0], group[-1]
        ends = (first.origin, first.first_row), (last.origin, last.first_row + last.n_rows)
        sizes = sum(part.n_rows for part in group), sum(part.nbytes for part in group)
        own = (array for part in group for array in part.arrays.values())
        load = fetch_of(Want.whole(file) for array in own for file in array.files.values())
        read = Loading(load, partial(_read, group))
        source.partitions.append(Partition(read, *sizes, describe(*ends), load))
    request.counts["rows"] = sum(part.n_rows for part in parts)
    return source


def _read(parts: Sequence[_StoredBlock]) -> Block:
    return Block.stack([part.read() for part in parts])


def _columns(stored: Schema, schema: Schema, origin: str, request: Request) -> ColumnMap | None:
    """Map stored features to the schema's. LIBSVM data is only as wide as its highest index."""
    base = stored.inputs[0].first_index
    if schema.is_array and base is not None and stored.n_features != schema.n_features:
        places = np.arange(stored.n_features, dtype=np.int32)
        if stored.n_features > schema.n_features:
            request.warn(f"features of {origin} past the model's last add nothing")
        return ColumnMap(np.where(places < schema.n_features, places, -1), schema.n_features)
    return map_columns(stored, schema, origin, request)


def _union(origin: str, a: Schema, b: Schema) -> Schema:
    """`a`, with the levels and classes that only `b` has."""

    def outline(schema: Schema) -> tuple:
        roles = (schema.target, schema.weight, schema.offset or schema.exposure, schema.classes)
        inputs = {(fold(c.name), c.kind, c.first_index, c.tokens) for c in schema.inputs}
        return [role is None for role in roles], inputs

    if outline(a) != outline(b):
        raise InputError(f"{origin} and the stores read with it have different columns")
    others = {fold(column.name): column for column in b.inputs}
    inputs = []
    for column in a.inputs:
        other = others[fold(column.name)]
        if column.kind == "category":
            column = column.with_levels(other.known_levels)
        elif column.first_index is not None:
            column = replace(column, width=max(column.width, other.width))
        inputs.append(column)
    classes = a.classes and sorted({*a.classes, *(b.classes or ())})
    return replace(a, inputs=tuple(inputs), classes=classes)


def _wanted_vectors(stored: Schema, origin: str, request: Request) -> set[str]:
    """The names of the stored vectors to read: all when training, else those the model has."""
    arrays = {"target": "y", "weight": "weight", "offset": "offset", "exposure": "offset"}
    asked = request.roles()
    if request.need_target:
        asked.setdefault("target", "")
    for role in asked:
        name, given = getattr(stored, role), getattr(request.columns, role)
        if given is not None and stored.layout:
            given = Names(stored.layout, origin).choose(given, option(role))
        if name is None or (given is not None and fold(given) != fold(name)):
            was = f"no {option(role)}" if name is None else option(role, name)
            raise InputError(f"{origin} was converted with {was}: convert again to change that")
    if request.schema is None:
        wanted = arrays if request.need_target else ("offset", "exposure")
        asked |= {role: "" for role in wanted if getattr(stored, role) is not None}
    return {arrays[role] for role in asked}


def _with_usable_classes(schema: Schema, stored: Schema, origin: str, request: Request) -> Schema:
    wants_numbers = schema.classes is None if request.schema else not request.classify
    if wants_numbers and any(isinstance(label, str) for label in stored.classes or ()):
        raise InputError(
            f"the target {stored.target!r} of {origin} holds text, and this loss needs numbers: "
            f"for classes, use {option('classify', True)}"
        )
    return replace(schema, classes=None) if wants_numbers else schema


def _arrays(store: DataFile, entry: Mapping[str, Any], vectors: set[str]) -> dict[str, StoredArray]:
    arrays = {}
    for name, (dtype, *shape) in entry["arrays"].items():
        if dtype not in _TYPES:
            raise InputError(f"{store.path} is damaged: it lists an array of {dtype}")
        key = f"{entry['name']}/{name}/{chunk_key(len(shape))}"
        file = (store.members or {}).get(key)
        size = prod(shape) * np.dtype(dtype).itemsize
        if size and (file is None or file.size != size):
            fault = "is missing" if file is None else f"has {file.size:,} bytes, not {size:,}"
            raise InputError(f"{store.path} is damaged: its chunk {key} {fault}; convert again")
        if name in vectors or name not in ("y", "weight", "offset"):
            matrix = (shape[0], prod(shape[1:]))
            chunk, files = (max(matrix[0], 1), max(matrix[1], 1)), {(0, 0): file} if file else {}
            origin, little = f"{store.path}/{key}", np.dtype(dtype).newbyteorder("<")
            arrays[name] = StoredArray(origin, len(shape), matrix, little, chunk, files)
    return arrays
