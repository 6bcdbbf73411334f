"""Writing converted stores. The root's zarr.json is written last, and is what makes parts count."""

from __future__ import annotations

import contextlib
import json
import os
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Partition, Runner
from lss_dask.data.binary.store import ATTRIBUTE, FORMAT, VERSION, chunk_key, complete_segments
from lss_dask.data.data_file import DataFile
from lss_dask.data.features import Input
from lss_dask.data.names import Names, fold
from lss_dask.data.options import Columns
from lss_dask.data.request import Source
from lss_dask.data.schema import ROLES, Schema
from lss_dask.errors import InputError, RunError, option
from lss_dask.files.access import RemoteFile, is_file, is_local, read_bytes, remove, side_by_side
from lss_dask.files.atomic import Location, StorageOptions, atomic_write, check_format, locate
from lss_dask.files.redaction import redact_url
from lss_dask.files.tree import Tree
from lss_dask.matrix.mixed import MixedMatrix

_GROUP = {"zarr_format": 3, "node_type": "group", "attributes": {}}
_TILE_BYTES = 2**19


@dataclass(frozen=True)
class Destination:
    """Where a conversion goes, and the manifest that was there when it began."""

    location: str
    storage_options: StorageOptions
    fs: Any
    folder: str
    manifest: Mapping[str, Any] | None
    segments: Sequence[Mapping[str, Any]]  # those that stay

    @property
    def schema(self) -> Schema | None:
        """What appended data has to match."""
        return Schema.from_json(self.segments[-1]["schema"]) if self.segments else None

    def refuse_repeats(self, files: Sequence[DataFile]) -> None:
        stored = {(s["path"], s["size"], s["stamp"]) for g in self.segments for s in g["sources"]}
        for file in files:
            if (redact_url(file.path), file.size, file.stamp) in stored:
                raise InputError(f"{file.path} is already in {self.location}")
            if file.key == self.folder:
                raise InputError(f"{self.location} is among the data to convert: write elsewhere")

    def refuse_changes(self, columns: Columns, no_target: bool) -> None:
        """Refuse column options that differ from those with which the store was converted."""
        schema = self.schema
        assert schema is not None
        inputs = {fold(column.name): column for column in schema.named().inputs}
        combined = [column.name for column in schema.inputs if column.parts]
        layout = Names(schema.layout or list(schema.input_names), self.location)

        def chosen(field: str) -> list[Input | None]:
            words = getattr(columns, field)
            names = layout.choose_all((w for w in words if w not in combined), option(field))
            names += [word for word in words if word in combined]
            return [inputs.get(fold(name)) for name in names if name != schema.target]

        levelled = [column for column in inputs.values() if column.kind == "category"]
        marks = {fold(c.name): c.tokens.separator for c in inputs.values() if c.tokens}
        agrees = {
            option("where"): columns.where is None or (columns.where or None) == schema.where,
            option("separators"): all(
                marks.get(fold(name)) == mark for name, mark in (columns.separators or {}).items()
            ),
            option("no_target"): not no_target or schema.target is None,
            option("features"): not columns.features or chosen("features") == list(inputs.values()),
            option("drop"): not any(fold(name) in inputs for name in columns.drop),
            option("categorical"): all(c and c.kind == "category" for c in chosen("categorical")),
            option("hashed"): all(
                c and (c.kind, c.width) == ("hashed", columns.hash_buckets)
                for c in chosen("hashed")
            ),
            option("drop_first"): not columns.drop_first
            or all(c.baseline is not None or c.is_set for c in levelled),
        }
        for role in ROLES:
            agrees[option(role)] = getattr(columns, role) is None or bool(getattr(schema, role))
        for name in (name for name, same in agrees.items() if not same):
            raise InputError(f"{name} differs from how {self.location} was converted")


def open_destination(
    location: Location,
    storage_options: StorageOptions = None,
    *,
    append: bool = False,
    overwrite: bool = False,
) -> Destination:
    """Check, before any work, that a store may be written there."""
    name = os.fspath(location).rstrip("/")
    options = storage_options if "://" in name else None
    fs, folder = locate(name, options)
    manifest = _current_manifest(fs, folder)
    segments: Sequence[Mapping[str, Any]] = ()
    if manifest is None:
        if is_file(fs, folder) or any(not n.endswith(".partial") for n in Tree(fs).names(folder)):
            raise InputError(f"{name} exists and is not a converted store, so it is left alone")
    elif check_format(manifest, FORMAT, VERSION, name) and manifest.get("complete"):
        if not (append or overwrite):
            raise InputError(f"{name} exists: give {option('append')} or {option('overwrite')}")
        segments = list(map(_masked, complete_segments(manifest, name))) if append else ()
    return Destination(name, options, fs, folder, manifest, segments)


def write_store(
    source: Source, files: Sequence[DataFile], destination: Destination, runner: Runner
) -> dict[str, int]:
    """Add the source to the store as one segment. Returns the store's and the segment's sizes."""
    fs, segment = destination.fs, f"segment-{uuid.uuid4().hex[:12]}"
    manifest = destination.manifest
    if manifest is None:
        manifest = _write_manifest(destination, [], complete=False)
    folder = f"{destination.folder}/{segment}"
    try:
        _put(fs, f"{folder}/zarr.json", json.dumps(_GROUP).encode())
        tasks = [
            partition.task(
                partial(_write_part, partition, fs, destination.folder, f"{segment}/{i}")
            )
            for i, partition in enumerate(source.partitions)
        ]
        parts = [part for part in runner.stream(tasks) if part["rows"]]
        if not parts:
            raise InputError(f"{files[0].path} has no rows")
        if _current_manifest(fs, destination.folder) != manifest:
            raise RunError(f"another conversion changed {destination.location}; run this one again")
    except BaseException:
        _remove(fs, folder)
        raise
    added = {
        "name": segment,
        "schema": source.schema.to_json(),
        "sources": [{"path": f.path, "size": f.size, "stamp": f.stamp} for f in files],
        "parts": parts,
    }
    segments = [*destination.segments, _masked(added)]
    _write_manifest(destination, segments, complete=True)
    if not destination.segments:  # what was replaced, or left by an interrupted conversion
        for name in Tree(fs).names(destination.folder):
            if name.startswith("segment-") and name != segment:
                _remove(fs, f"{destination.folder}/{name}")
    return {
        "n_rows": sum(part["rows"] for g in segments for part in g["parts"]),
        "rows_added": sum(part["rows"] for part in parts),
        "n_features": source.schema.n_features,
        "segments": len(segments),
    }


def _masked(segment: Mapping[str, Any]) -> dict[str, Any]:
    """The segment with its source URLs redacted, since a signed URL is a credential."""
    sources = [{**source, "path": redact_url(source["path"])} for source in segment["sources"]]
    return {**segment, "sources": sources}


def _current_manifest(fs: Any, folder: str) -> Any:
    try:
        return json.loads(read_bytes(fs, f"{folder}/zarr.json"))["attributes"][ATTRIBUTE]
    except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
        return None


def _write_manifest(destination: Destination, segments: Sequence[Any], complete: bool) -> dict:
    manifest = {"format": FORMAT, "version": VERSION, "complete": complete, "segments": segments}
    with atomic_write(f"{destination.location}/zarr.json", destination.storage_options) as file:
        file.write(json.dumps({**_GROUP, "attributes": {ATTRIBUTE: manifest}}).encode())
    return manifest


def _remove(fs: Any, path: str) -> None:
    with contextlib.suppress(OSError, RunError):
        remove(fs, path)


def _write_part(partition: Partition, fs: Any, root: str, name: str) -> dict:
    if not is_file(fs, f"{root}/{name.partition('/')[0]}/zarr.json"):
        raise RunError(
            f"a worker cannot see {root}: give {option('out')} a place that all workers share"
        )
    block = partition.read()
    if not len(block):
        return {"rows": 0}
    arrays = _arrays(block)
    files: dict[str, bytes | Array] = {"zarr.json": json.dumps(_GROUP).encode()}
    for label, values in arrays.items():
        files[f"{label}/zarr.json"] = json.dumps(_array_metadata(values)).encode()
        if values.size:
            files[f"{label}/{chunk_key(values.ndim)}"] = values
    side_by_side(lambda key: _put(fs, f"{root}/{name}/{key}", files[key]), files)
    shapes = {label: [values.dtype.name, *values.shape] for label, values in arrays.items()}
    return {"name": name, "rows": len(block), "arrays": shapes}


def _arrays(block: Block) -> dict[str, Array]:
    X = block.X
    if isinstance(X, MixedMatrix):
        spans = [(column.start, column.size) for column in X.categories]
        codes = [column.codes for column in X.categories]
        arrays = {"X": X.numbers, "positions": X.positions.astype(np.int64)}
        arrays |= {"codes": np.array(codes), "spans": np.array(spans, np.int64)}
    elif block.is_sparse:
        arrays = {"data": X.data, "indices": X.indices, "indptr": X.indptr}
    else:
        arrays = {"X": X}
    vectors = zip(("y", "weight", "offset"), block.vectors, strict=True)
    return arrays | {name: vector for name, vector in vectors if vector is not None}


def _array_metadata(values: Array) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "data_type": values.dtype.name,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [max(size, 1) for size in values.shape]},
        },
        "chunk_key_encoding": {"name": "v2", "configuration": {"separator": "."}},
        "fill_value": 0,
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
    }


def _put(fs: Any, path: str, content: bytes | Array) -> None:
    """Write bytes, or an array in C order. A task that runs twice writes the same again."""
    if is_local(fs):
        os.makedirs(os.path.dirname(path), exist_ok=True)
    partial_path = f"{path}.{uuid.uuid4().hex}.partial"
    with open(partial_path, "wb") if is_local(fs) else RemoteFile(fs, path, "write") as file:
        if isinstance(content, bytes):
            file.write(content)
        else:
            # In tiles, so that turning columns into rows happens within the cache.
            step = max(1, _TILE_BYTES * len(content) // content.nbytes)
            little = content.dtype.newbyteorder("<")
            for start in range(0, len(content), step):
                tile = np.ascontiguousarray(content[start : start + step], little)
                file.write(tile.reshape(-1).view(np.uint8).data)
    if is_local(fs):
        os.replace(partial_path, path)
