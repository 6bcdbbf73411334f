"""Opening Zarr stores and .npy files: a matrix X, with vectors beside it or among its columns."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from lss_dask import block
from lss_dask.block import Array, Block, Partition
from lss_dask.data.binary.array_files import array_names, describe_npy, describe_zarr
from lss_dask.data.binary.chunks import Cell, StoredArray
from lss_dask.data.columns.align import (
    ColumnMap,
    as_levels,
    label_codes,
    map_columns,
    select_features,
)
from lss_dask.data.columns.cells import CellError
from lss_dask.data.columns.inference import check_width
from lss_dask.data.columns.profile import check_role
from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import Want, fetch_of
from lss_dask.data.layout import MOST_FILES, arrange, bundled, describe
from lss_dask.data.limits import MAX_CLASSES
from lss_dask.data.names import Names
from lss_dask.data.request import Request, Source, Workspace, listed
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError, option
from lss_dask.loading import Load, Loading


@dataclass(frozen=True)
class _ArrayGroup:
    """Arrays of equal length. A vector is an array of its own, or the number of a column of X."""

    X: StoredArray
    vectors: Mapping[str, StoredArray | int]
    kept: Mapping[str, StoredArray | int]
    schema: Schema

    def wants(self, start: int, stop: int) -> Iterator[Want]:
        for array in (self.X, *self.vectors.values(), *self.kept.values()):
            if not isinstance(array, int):
                yield from array.wants(start, stop)


@dataclass(frozen=True)
class _ArrayRows:
    """Consecutive rows of a group."""

    X: Callable[[], Array]
    vectors: Mapping[str, Callable[[], Array] | int]
    origin: str
    first_row: int
    columns: ColumnMap | None = None
    classes: Sequence[Any] | None = None

    def read_vectors(self, X: Array | None = None) -> dict[str, Array]:
        vectors = {}
        for name, vector in self.vectors.items():
            if isinstance(vector, int):
                X = self.X() if X is None else X
                vectors[name] = X[:, vector].copy()
            else:
                vectors[name] = vector().reshape(-1)
        return vectors

    def block(self) -> Block:
        X = self.X()
        X = X.reshape(len(X), 1) if X.ndim == 1 else X
        vectors = self.read_vectors(X)
        y = vectors.pop("target", None)
        if y is not None and self.classes is not None:
            y = label_codes(y, self.classes, self.origin)
        elif y is not None:
            y = y.astype(float, copy=False)
        vectors = {role: vector.astype(float, copy=False) for role, vector in vectors.items()}
        if "exposure" in vectors:
            try:
                check_role(vectors["exposure"], "exposure", "exposure")
            except CellError as error:
                raise error.after(self.first_row).at(self.origin) from None
            vectors["offset"] = np.log(vectors["exposure"])
        X = X.astype(_float_type(X.dtype), copy=False)
        X = X if self.columns is None else self.columns(X)
        return Block(X, y, vectors.get("weight"), vectors.get("offset"))


def open_arrays(files: Sequence[DataFile], request: Request, workspace: Workspace) -> Source:
    groups = [_group(found, origin, request) for origin, found in _catalogue(files).items()]
    for group in groups:
        _remark_on(group, request, workspace, group is groups[0])
    first = groups[0]
    schema = request.schema
    if schema is None:
        names = first.schema.feature_names
        taken = [names[vector] for vector in first.vectors.values() if isinstance(vector, int)]
        schema = select_features(first.schema, taken, first.X.origin, request)
    check_width(schema.n_features, first.X.origin)
    maps = [map_columns(group.schema, schema, group.X.origin, request) for group in groups]
    layout = _layout(groups)
    if request.schema is None and "target" in first.vectors:
        schema = replace(schema, classes=_classes(groups, layout, request, workspace))
    elif "target" in first.vectors and schema.classes is None and _is_text(first.vectors["target"]):
        raise InputError(f"the target of {first.X.origin} holds text, and the model needs numbers")
    source, loads = Source(schema, []), _Loads(groups)
    for parts in layout:
        reads = [
            _rows(groups[g], groups[g].vectors, a, b, columns=maps[g], classes=schema.classes)
            for g, a, b in parts
        ]
        n_rows = sum(stop - start for _, start, stop in parts)
        nbytes = n_rows * (_float_type(first.X.value_type).itemsize * schema.n_features + 8)
        ends = (reads[0].origin, parts[0][1]), (reads[-1].origin, parts[-1][2])
        bundle, load = loads.of(parts)
        read = Loading(load, partial(_read, reads))
        source.partitions.append(Partition(read, n_rows, nbytes, describe(*ends), load, bundle))
        kept = [_rows(groups[g], groups[g].kept, a, b) for g, a, b in parts if request.keep]
        source.kept.append(Loading(load, partial(_read_kept, kept)))
    request.counts["rows"] = sum(group.X.shape[0] for group in groups)
    return source


class _Loads:
    """The loads of consecutive partitions. Those that lie within one tall chunk share theirs."""

    def __init__(self, groups: Sequence[_ArrayGroup]) -> None:
        self._groups, self._bundle = groups, -1
        self._last: tuple[Any, Load | None] = (None, None)

    def of(self, parts: Sequence[tuple[int, int, int]]) -> tuple[int, Load | None]:
        """A partition's bundle and load."""
        X, (number, start, stop) = self._groups[parts[0][0]].X, parts[0]
        if len(parts) == 1 and not X.is_seekable and stop - start < X.chunk[0]:
            top = start - start % X.chunk[0]
            parts = [(number, top, max(min(top + X.chunk[0], X.shape[0]), stop))]
        if parts != self._last[0]:
            wants = [want for g, *rows in parts for want in self._groups[g].wants(*rows)]
            self._bundle, self._last = self._bundle + 1, (parts, fetch_of(wants))
        return self._bundle, self._last[1]


def _catalogue(files: Sequence[DataFile]) -> dict[str, dict[str, Callable[[], StoredArray]]]:
    """Arrays by name for each group: a Zarr store, the files beside an X.npy, or one array."""
    folders = {file.path.rpartition("/")[0] for file in files if file.name.lower() == "x.npy"}
    groups: dict[str, dict[str, Callable[[], StoredArray]]] = {}
    for file in files:
        folder = file.path.rpartition("/")[0]
        if file.members is not None:
            groups[file.path] = {
                n or "X": partial(describe_zarr, file, n) for n in array_names(file)
            }
        elif folder in folders:
            stem = file.name.rpartition(".")[0]
            groups.setdefault(folder, {})[stem] = partial(describe_npy, file)
        else:
            groups[file.path] = {"X": partial(describe_npy, file)}
    return groups


def _group(
    arrays: Mapping[str, Callable[[], StoredArray]], origin: str, request: Request
) -> _ArrayGroup:
    names = Names(list(arrays), origin)
    if (matrix := names.find("X")) is None:
        raise InputError(f"{origin} has no array named X; it has {listed(arrays) or 'none'}")
    X = arrays[matrix]()
    if X.dtype.kind not in "biuf" or X.shape[1] == 0:
        raise InputError(f"{X.origin} must hold columns of numbers, not {X.shape[1]} of {X.dtype}")
    schema = Schema.for_array(X.shape[1], X.attributes.get("feature_names"))
    roles = request.roles()
    if request.need_target and request.columns.target is None and names.find("y"):
        if "target" not in roles or not names.find(roles["target"]):
            roles["target"] = "y"
    elif request.need_target and "target" not in roles:
        raise InputError(
            f"{origin} has no array named y: give {option('target')} an array's name or a column's "
            "position"
        )

    def vector(word: str, asker: str) -> tuple[str, StoredArray | int]:
        if (name := names.find(word)) is not None and name != matrix:
            return name, _check_vector(arrays[name](), X)
        if X.attributes.get("feature_names") is None and not re.fullmatch(
            r"[x-]?\d+|first|last", word
        ):
            raise InputError(
                f"{origin} has no array {word!r}, which {asker} needs; it has {listed(arrays)}"
            )
        columns = list(schema.feature_names)
        name = Names(columns, X.origin).choose(word, asker)
        return name, columns.index(name)

    found = {role: vector(word, option(role)) for role, word in roles.items()}
    for role, (name, array) in found.items():
        if role != "target" and _is_text(array):
            raise InputError(f"the {role} {name!r} of {origin} must hold numbers")
    if request.schema is None and names.find("weight") and "weight" not in roles:
        request.note(
            f"{origin} has an array named weight, which is not used without {option('weight')}"
        )
    vectors = {role: array for role, (_, array) in found.items()}
    kept = dict(vector(word, option("keep")) for word in request.keep)
    with_roles = schema.with_roles({role: name for role, (name, _) in found.items()})
    return _ArrayGroup(X, vectors, {name: _exact(kept[name]) for name in kept}, with_roles)


def _exact(vector: StoredArray | int) -> StoredArray | int:
    """The vector with missing values masked, since NaN would turn integer ids into floats."""
    if isinstance(vector, int) or not vector.packing:
        return vector
    return replace(vector, packing=replace(vector.packing, masks=True))


def _check_vector(vector: StoredArray, X: StoredArray) -> StoredArray:
    if vector.shape[1] != 1 or vector.dtype.kind not in "biufOSUT":
        raise InputError(f"{vector.origin} must hold one number or label for each row")
    if vector.shape[0] != X.shape[0]:
        raise InputError(f"{vector.origin} has {vector.shape[0]:,} rows, and X has {X.shape[0]:,}")
    return vector


def _is_text(vector: StoredArray | int) -> bool:
    return not isinstance(vector, int) and vector.dtype.kind in "OSUT"


def _float_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def _remark_on(group: _ArrayGroup, request: Request, workspace: Workspace, first: bool) -> None:
    for array in (group.X, *group.vectors.values()):
        if isinstance(array, int):
            continue
        if array.packing and first:
            request.note(f"{array.origin} is read as xarray reads it: {array.packing}")
        total = sum(1 for _ in array.cells(0, array.shape[0], array.file_shape))
        present = [c for c in array.cells(0, array.shape[0], array.file_shape) if c in array.files]
        unit, absent = "shards" if array.sharding else "chunks", total - len(present)
        if array.sharding and array.codecs is not None and present and not absent:
            batches = [present[i : i + MOST_FILES] for i in range(0, len(present), MOST_FILES)]
            tasks = [_absence_task(array, cells) for cells in batches]
            unit, absent = "chunks", workspace.runner.reduce(tasks, int.__add__)
            total = sum(1 for _ in array.cells(0, array.shape[0], array.chunk))
        if absent:
            request.counts["absent_chunks"] = request.counts.get("absent_chunks", 0) + absent
            request.warn(
                f"{array.origin} lacks {absent:,} of its {total:,} {unit}, which read as the fill "
                f"value {array.fill}; that is right only if they held nothing else"
            )
    X = group.X
    if not X.is_seekable and min(X.chunk[0], X.shape[0]) * _row_bytes(X) > 3 * block.BLOCK_BYTES:
        request.warn(
            f"the chunks of {X.origin} are so tall that each is decompressed several times in a "
            "pass: `lss-dask convert` makes passes faster"
        )


def _absence_task(array: StoredArray, cells: Sequence[Cell]) -> Loading[int]:
    some = replace(array, files={cell: array.files[cell] for cell in cells})
    indices = (Want(file, [array.index_range(file.size)]) for file in some.files.values())
    return Loading(fetch_of(indices), partial(_count_absent, some), len(cells), "files")


def _count_absent(array: StoredArray) -> int:
    return sum(map(array.count_absent, array.files))


def _row_bytes(X: StoredArray) -> int:
    return X.shape[1] * _float_type(X.value_type).itemsize + 8


def _layout(groups: Sequence[_ArrayGroup]) -> list[list[tuple[int, int, int]]]:
    """For each partition, its runs of rows (group, start, stop), which end where X's chunks do."""
    runs, sizes, n_files = [], [], []
    for number, X in enumerate(group.X for group in groups):
        fitting, (height, width) = max(1, block.BLOCK_BYTES // _row_bytes(X)), X.file_shape
        across = -(-X.shape[1] // width)
        most = min(fitting, max(MOST_FILES // across, 1) * height)
        step = X.chunk[0] * max(1, most // X.chunk[0])
        step = min(step, fitting) if X.is_seekable else step
        for start in range(0, X.shape[0], step):
            count = min(step, X.shape[0] - start)
            runs.append((number, start, count))
            sizes.append(count * _row_bytes(X))
            n_files.append(min(across * -(-count // height), MOST_FILES))
    layout = []
    for bundle in bundled(sizes, 1.1 * block.BLOCK_BYTES, n_files):
        own = [runs[index] for index in bundle]
        for spans in arrange([run[2] for run in own], [sizes[i] for i in bundle], largest=3):
            parts: list[tuple[int, int, int]] = []
            for span in spans:
                group, top, _ = own[span.piece]
                follows = parts and parts[-1][::2] == (group, top + span.start)
                start = parts.pop()[1] if follows else top + span.start  # neighbours become one
                parts.append((group, start, top + span.stop))
            layout.append(parts)
    return layout or [[(0, 0, 0)]]


def _rows(
    group: _ArrayGroup, vectors: Mapping[str, StoredArray | int], start: int, stop: int, **fit: Any
) -> _ArrayRows:
    readers = {k: v if isinstance(v, int) else v.reader(start, stop) for k, v in vectors.items()}
    return _ArrayRows(group.X.reader(start, stop), readers, group.X.origin, start, **fit)


def _classes(
    groups: Sequence[_ArrayGroup],
    layout: Sequence[Sequence[tuple[int, int, int]]],
    request: Request,
    workspace: Workspace,
) -> list[Any] | None:
    target = groups[0].vectors["target"]
    if not _is_text(target):
        boolean = not isinstance(target, int) and target.dtype.kind == "b"
        return [False, True] if boolean and request.classify else None
    if not request.classify:
        raise InputError(
            f"the target of {groups[0].X.origin} holds text, and this loss needs numbers: "
            f"for classes, use {option('classify', True)}"
        )
    tasks = []
    for g, start, stop in (part for parts in layout for part in parts):
        labels = groups[g].vectors["target"]
        load = None if isinstance(labels, int) else fetch_of(labels.wants(start, stop))
        read = partial(_labels, _rows(groups[g], {"target": labels}, start, stop))
        tasks.append(Loading(load, read, stop - start, "rows"))
    return sorted(workspace.runner.reduce(tasks, _union))


def _labels(rows: _ArrayRows) -> set[str]:
    labels = rows.read_vectors()["target"]
    found = set(as_levels(labels).dictionary.to_pylist()) if len(labels) else set()
    if "" in found:
        raise InputError(f"a label beside {rows.origin} is empty")
    return _union(found, set())


def _union(a: set[str], b: set[str]) -> set[str]:
    if len(both := a | b) > MAX_CLASSES:
        raise InputError(f"the target has more than {MAX_CLASSES:,} classes, the limit")
    return both


def _read(parts: Sequence[_ArrayRows]) -> Block:
    return Block.stack([rows.block() for rows in parts])


def _read_kept(parts: Sequence[_ArrayRows]) -> pa.Table:
    tables = [pa.table({k: _for_arrow(v) for k, v in p.read_vectors().items()}) for p in parts]
    return pa.concat_tables(tables) if tables else pa.table({})


def _for_arrow(values: Array) -> Any:
    if values.dtype.kind in "OSUT":
        return values.tolist()
    return values.astype(values.dtype.newbyteorder("="), copy=False)
