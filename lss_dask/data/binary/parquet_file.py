"""One Parquet file: what its footer says, and reading some of its rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from lss_dask.data.binary.parquet_pages import Window
from lss_dask.data.binary.wide_integers import (
    WIDE_INTEGER,
    as_decimals,
    wide_columns,
    without_arrow_schema,
)
from lss_dask.data.columns.cells import kind_of, ordered_columns
from lss_dask.data.listing import DataFile
from lss_dask.errors import InputError

_BATCH_BYTES = 8 * 2**20
_AS_SPARK = {"coerce_int96_timestamp_unit": "us"}  # nanoseconds overflow in the year 2262


@dataclass(frozen=True)
class Footer:
    """`rows` has one count for each row group; `widths` are columns' values in a row."""

    kinds: Mapping[str, str]
    rows: Sequence[int]
    widths: Mapping[str, float]
    nullable: frozenset[str]  # columns that have nulls, or do not say
    single: frozenset[str]  # columns of float32 or less
    index: frozenset[str]  # a pandas frame's index
    declared: frozenset[str]  # a frame's categories
    types: Mapping[str, pa.DataType]  # the null type for a column without a value
    ordered: frozenset[str]


@dataclass(frozen=True)
class _Layout:
    metadata: pq.FileMetaData
    wide: Mapping[str, bool]  # columns of 128-bit integers, and whether they have a sign

    def typed(self, name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
        return as_decimals(column, self.wide[name]) if name in self.wide else column


@contextmanager
def _opened(file: DataFile) -> Iterator[Any]:
    with _naming_damage(file), _open(file) as content:
        yield content


def _open(file: DataFile) -> Any:
    if not file.is_local:
        return file.open()
    file.check_unchanged()
    return pa.OSFile(file.key)


@contextmanager
def _naming_damage(file: DataFile) -> Iterator[None]:
    try:
        yield
    except pa.ArrowNotImplementedError as error:
        raise InputError(f"{file.path} uses a part of Parquet that Arrow lacks: {error}") from error
    except (pa.ArrowInvalid, OSError) as error:
        if getattr(error, "errno", None):
            raise
        file.check_unchanged()
        raise InputError(f"{file.path} is truncated, damaged or not Parquet: {error}") from error


@lru_cache(maxsize=4)
def _layout(file: DataFile) -> _Layout:
    with _opened(file) as content:
        metadata = _metadata(file, content)
    return _Layout(metadata, wide_columns(metadata))


def _metadata(file: DataFile, content: Any) -> pq.FileMetaData:
    try:
        return pq.read_metadata(content)
    except pa.ArrowNotImplementedError:
        return without_arrow_schema(content, file.size)


def read_footer(file: DataFile) -> Footer:
    with _opened(file) as content:
        parquet = pq.ParquetFile(content, metadata=_metadata(file, content), **_AS_SPARK)
    metadata, schema = parquet.metadata, parquet.schema_arrow
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"{file.path} has two columns of the same name")
    owners = [path[0] for path in parquet.reader.column_paths]
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    values, nullable = dict.fromkeys(schema.names, 0), set()
    nulls, intervals = dict.fromkeys(schema.names, 0), set()
    for leaf, name in enumerate(owners):
        column = metadata.schema.column(leaf)
        required = column.max_definition_level == 0
        if column.converted_type == "INTERVAL":
            intervals.add(name)
        for group in groups:
            chunk = group.column(leaf)
            values[name] += chunk.num_values
            if chunk.num_values and not required:
                statistics = chunk.statistics
                is_counted = statistics is not None and statistics.has_null_count
                nulls[name] += statistics.null_count if is_counted else 0
                if nulls[name] or not is_counted:
                    nullable.add(name)
    pandas = schema.pandas_metadata or {}
    types = {field.name: field.type for field in schema}
    coded = {name for name, dtype in types.items() if pa.types.is_dictionary(dtype)}
    types |= {name: types[name].value_type for name in coded}
    types |= dict.fromkeys(wide_columns(metadata), WIDE_INTEGER)
    # Writers make up a type for a column of nulls: pandas says double, and Spark says text.
    empty = (name for name in nullable if nulls[name] == values[name])
    types |= {name: pa.null() for name in empty if not pa.types.is_nested(types[name])}
    kinds = {name: "date" if name in intervals else kind_of(types[name]) for name in types}
    # Parquet itself forgets that numbers were a category.
    categories = (c for c in pandas.get("columns", ()) if c.get("pandas_type") == "categorical")
    declared = frozenset(coded.union(c.get("field_name") for c in categories)).intersection(kinds)
    kinds |= dict.fromkeys(declared, "text")
    narrow = (pa.float32(), pa.float16())
    return Footer(
        kinds,
        [group.num_rows for group in groups],
        {name: count / max(metadata.num_rows, 1) for name, count in values.items()},
        frozenset(nullable),
        frozenset(f.name for f in schema if getattr(f.type, "value_type", f.type) in narrow),
        frozenset(name for name in pandas.get("index_columns", ()) if isinstance(name, str)),
        declared,
        types,
        ordered_columns(schema),
    )


def read_rows(
    file: DataFile,
    groups: range,
    start: int,
    stop: int,
    names: Sequence[str],
    texts: Sequence[str],
    vectors: Collection[str] = (),
) -> pa.Table:
    """Rows `start` to `stop` of some row groups.

    The `texts` columns come as dictionaries where they can. The caller checks that the lists in
    `vectors` have one length, which lets their pages be skipped.
    """
    layout, reader = _layout(file), partial(_reader, file, groups, texts)
    with _opened(file) as content:
        if stop - start == sum(layout.metadata.row_group(group).num_rows for group in groups):
            parquet = reader(content, pre_buffer=not file.is_local)
            table = parquet.read_row_groups(groups, names, use_threads=False)
        else:
            window, size = Window(content), 2**16 if file.is_local else 2**20
            parquet = reader(window, pre_buffer=False, buffer_size=size)
            table = _read_part(parquet, window, file, groups, range(start, stop), names, vectors)
    if not layout.wide:
        return table
    return pa.table({name: layout.typed(name, table[name]) for name in table.column_names})


def column_reader(
    file: DataFile, groups: range, texts: Sequence[str]
) -> Callable[[str], pa.ChunkedArray]:
    """Reads one column of a local file's row groups. The file closes when the reader is dropped."""
    with _naming_damage(file):
        layout, parquet = _layout(file), _reader(file, groups, texts, _open(file), pre_buffer=False)

    def read(name: str) -> pa.ChunkedArray:
        with _naming_damage(file):
            table = parquet.read_row_groups(groups, [name], use_threads=False)
        return layout.typed(name, table[name])

    return read


def _reader(
    file: DataFile, groups: range, texts: Sequence[str], content: Any, **buffering: Any
) -> pq.ParquetFile:
    metadata = _layout(file).metadata
    return pq.ParquetFile(
        content,
        metadata=metadata,
        read_dictionary=[name for name in texts if _is_codable(file, groups, name)],
        page_checksum_verification=True,
        **_AS_SPARK,
        **buffering,
    )


@lru_cache(maxsize=4)
def _byte_leaves(file: DataFile) -> dict[str, int]:
    schema = _layout(file).metadata.schema
    leaves = enumerate(map(schema.column, range(len(schema))))
    return {column.path: leaf for leaf, column in leaves if column.physical_type == "BYTE_ARRAY"}


def _is_codable(file: DataFile, groups: range, name: str) -> bool:
    """Arrow cannot read delta-encoded text as a dictionary."""
    if (leaf := _byte_leaves(file).get(name)) is None:
        return False
    chunks = (_layout(file).metadata.row_group(group).column(leaf) for group in groups)
    return not any("DELTA" in encoding for chunk in chunks for encoding in chunk.encodings)


def _read_part(
    parquet: pq.ParquetFile,
    window: Window,
    file: DataFile,
    groups: range,
    rows: range,
    names: Sequence[str],
    vectors: Collection[str],
) -> pa.Table:
    """One column at a time, which keeps one column's buffers in memory rather than all."""
    leaves = {path[0]: (leaf, path) for leaf, path in enumerate(parquet.reader.column_paths)}
    group = parquet.metadata.row_group(groups[0])
    columns = {}
    for name in names:
        leaf, path = leaves[name]
        chunk = group.column(leaf)
        is_regular = len(path) == 1 or name in vectors
        width = _values_per_row(chunk, group.num_rows, path) if is_regular else None
        first = 0
        if rows.start and width and file.is_local and len(groups) == 1:
            first = window.skip_to(file, chunk, width, rows.start)
        longest = _BATCH_BYTES * group.num_rows // (8 * max(chunk.num_values, 1))
        size = max(1, min(rows.stop - first, longest))
        batches = parquet.iter_batches(size, groups, [name], use_threads=False)
        columns[name] = _slice(batches, rows.start - first, rows.stop - first)
        window.reset()
    return pa.table(columns)


def _values_per_row(chunk: Any, n_rows: int, path: Sequence[str]) -> int | None:
    """1 for a plain column, the length for lists that can all have one length, else None."""
    if len(path) == 1:
        return 1 if chunk.num_values == n_rows else None
    statistics = chunk.statistics
    complete = statistics is not None and statistics.has_null_count and not statistics.null_count
    is_vector = len(path) == 3 and chunk.physical_type in ("FLOAT", "DOUBLE")
    return (
        chunk.num_values // n_rows
        if complete and is_vector and not chunk.num_values % n_rows
        else None
    )


def _slice(batches: Iterator[pa.RecordBatch], start: int, stop: int) -> pa.ChunkedArray:
    parts, position = [], 0
    while position < stop:
        values = next(batches).column(0)
        if position + len(values) > start:
            parts.append(values[max(start - position, 0) : stop - position])
        position += len(values)
    return pa.chunked_array(parts)
