"""One Parquet file: which of its bytes some rows take, and reading those rows."""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from lss_dask import block
from lss_dask.data.binary.parquet_pages import Window, chunk_range
from lss_dask.data.binary.wide_integers import as_decimals, wide_columns, without_arrow_schema
from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import SMALL_FILE_BYTES, ByteRange, RangeReader, Want, loaded_parts
from lss_dask.errors import InputError
from lss_dask.matrix.parts import has_pool

_AS_SPARK = {"coerce_int96_timestamp_unit": "us"}  # nanoseconds overflow in the year 2262
# Arrow need not buffer, since a load has fetched the bytes.
_READING = {"page_checksum_verification": True, "pre_buffer": False, **_AS_SPARK}
LONG_COLUMN = 2**14  # rows that repay a call of their own
_BATCH_BYTES = 8 * 2**20
_CACHED_LAYOUTS = 8


@dataclass(frozen=True)
class _Layout:
    metadata: pq.FileMetaData
    paths: Sequence[Sequence[str]]  # of the leaves
    wide: Mapping[str, bool]  # columns of 128-bit integers, and whether they have a sign

    def typed(self, name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
        return as_decimals(column, self.wide[name]) if name in self.wide else column

    def is_codable(self, groups: range, name: str) -> bool:
        """Whether Arrow can read the column as a dictionary, as it cannot delta-encoded text."""
        if (leaf := self._byte_leaves.get(name)) is None:
            return False
        chunks = (self.metadata.row_group(group).column(leaf) for group in groups)
        return not any("DELTA" in encoding for chunk in chunks for encoding in chunk.encodings)

    @cached_property
    def _byte_leaves(self) -> dict[str, int]:
        schema = self.metadata.schema
        leaves = enumerate(map(schema.column, range(len(schema))))
        return {c.path: leaf for leaf, c in leaves if c.physical_type == "BYTE_ARRAY"}


_layouts: dict[DataFile, _Layout] = {}  # of large files, which many tasks read
_layouts_lock = threading.Lock()


@contextmanager
def opened(file: DataFile) -> Iterator[Any]:
    """The file as Arrow reads it. Damage that is met meanwhile gets its name."""
    with naming_damage(file), _open(file) as content:
        yield content


def _open(file: DataFile) -> Any:
    if not file.is_local or loaded_parts(file):
        return RangeReader(file)
    file.check_unchanged()
    return pa.OSFile(file.key)


@contextmanager
def naming_damage(file: DataFile, kind: str = "Parquet") -> Iterator[None]:
    """Turn Arrow's errors about a file of this `kind` into ones that name the file."""
    try:
        yield
    except pa.ArrowNotImplementedError as error:
        raise InputError(
            f"{file.path} uses a part of {kind} that pyarrow lacks: {error}"
        ) from error
    except (pa.ArrowInvalid, OSError) as error:
        if getattr(error, "errno", None):  # the storage failed, and the file may be sound
            raise
        file.check_unchanged()
        raise InputError(f"{file.path} is truncated, damaged or not {kind}: {error}") from error


def footer_length(file: DataFile, content: Any) -> int:
    """The footer's size, with the eight bytes that end the file. It is 8 if this is not Parquet."""
    content.seek(max(file.size - 8, 0))
    end = content.read(8)
    return min(int.from_bytes(end[:4], "little") * end.endswith(b"PAR1") + 8, file.size)


def footer_bytes(file: DataFile, content: Any) -> bytes:
    """The footer as a file of its own. Left to itself, Arrow would read the last 64 KB."""
    content.seek(start := file.size - footer_length(file, content))
    return b"PAR1" * (start > 0) + content.read()


def open_footer(footer: bytes) -> pq.ParquetFile:
    """A file that has a schema and metadata, and no rows to read."""
    try:
        return pq.ParquetFile(pa.BufferReader(footer), **_AS_SPARK)
    except pa.ArrowNotImplementedError:
        metadata = without_arrow_schema(footer)
        return pq.ParquetFile(pa.BufferReader(footer), metadata=metadata, **_AS_SPARK)


def _layout(file: DataFile, content: Any) -> _Layout:
    if (layout := _layouts.get(file)) is None:
        parquet = open_footer(footer_bytes(file, content))
        paths = parquet.reader.column_paths
        layout = _Layout(parquet.metadata, paths, wide_columns(parquet.metadata))
        if file.size > block.BLOCK_BYTES // 16:
            with _layouts_lock:
                if len(_layouts) >= _CACHED_LAYOUTS:
                    del _layouts[next(iter(_layouts))]
                _layouts[file] = layout
    return layout


@dataclass(frozen=True)
class _FooterUnlessCached(Sequence[ByteRange]):
    """The footer's range, which the worker that fetches leaves out if it has the footer."""

    file: DataFile
    length: int

    def __len__(self) -> int:
        return int(self.file.size <= block.BLOCK_BYTES or self.file not in _layouts)

    def __getitem__(self, index: Any) -> Any:
        return [(self.file.size - self.length, self.file.size)][: len(self)][index]


def want_of(file: DataFile, length: int, groups: Sequence[int], names: Collection[str]) -> Want:
    """Some columns of some row groups, after the footer of `length` bytes that tells where."""
    ranges = partial(_column_ranges, file, groups, names)
    return Want(file, _FooterUnlessCached(file, length), ranges)


def _column_ranges(
    file: DataFile, groups: Sequence[int], names: Collection[str]
) -> list[ByteRange]:
    with opened(file) as content:
        layout = _layout(file, content)
    leaves = [leaf for leaf, path in enumerate(layout.paths) if path[0] in names]
    row_groups = map(layout.metadata.row_group, groups)
    return [chunk_range(group.column(leaf)) for group in row_groups for leaf in leaves]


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
    if not start and (table := _read_small(file, groups, stop, names, texts)) is not None:
        return table
    with opened(file) as content:
        layout = _layout(file, content)
        reader = partial(_reader, layout, groups, texts)
        if stop - start == sum(layout.metadata.row_group(group).num_rows for group in groups):
            # Arrow's threads must not call into Python, as they would for a remote file.
            is_alone = has_pool() and isinstance(content, pa.OSFile)
            table = reader(content).read_row_groups(groups, names, use_threads=is_alone)
        else:
            parquet = reader(window := Window(content), buffer_size=2**16)
            table = _read_part(parquet, window, file, groups, range(start, stop), names, vectors)
    if not layout.wide:
        return table
    return pa.table({name: layout.typed(name, table[name]) for name in table.column_names})


def _read_small(
    file: DataFile, groups: range, n_rows: int, names: Sequence[str], texts: Sequence[str]
) -> pa.Table | None:
    """The first rows of a small file, in few calls, since each costs as much as decoding does.

    None if the file has anything that needs more care.
    """
    is_small = file.size <= min(SMALL_FILE_BYTES, block.BLOCK_BYTES // 16)
    if groups.start or n_rows >= LONG_COLUMN or not is_small:
        return None
    with opened(file) as content:
        whole = pa.BufferReader(content.read_buffer(file.size))
    try:
        parquet = pq.ParquetFile(whole, read_dictionary=list(texts), **_READING)
        return parquet.read_row_groups(groups, names, use_threads=False).slice(0, n_rows)
    except (pa.ArrowException, OSError, KeyError):
        return None


def column_reader(
    file: DataFile, groups: range, texts: Sequence[str]
) -> Callable[[str], pa.ChunkedArray]:
    """Reads one column of some row groups. The file closes when the reader is dropped."""
    with naming_damage(file):
        layout = _layout(file, content := _open(file))
        parquet = _reader(layout, groups, texts, content)

    def read(name: str) -> pa.ChunkedArray:
        with naming_damage(file):
            table = parquet.read_row_groups(groups, [name], use_threads=False)
        return layout.typed(name, table[name])

    return read


def _reader(
    layout: _Layout, groups: range, texts: Sequence[str], content: Any, buffer_size: int = 0
) -> pq.ParquetFile:
    return pq.ParquetFile(
        content,
        metadata=layout.metadata,
        read_dictionary=[name for name in texts if layout.is_codable(groups, name)],
        buffer_size=buffer_size,
        **_READING,
    )


def _read_part(
    parquet: pq.ParquetFile,
    window: Window,
    file: DataFile,
    groups: range,
    rows: range,
    names: Sequence[str],
    vectors: Collection[str],
) -> pa.Table:
    """Read some rows one column at a time, so that only one column's buffers are in memory."""
    leaves = {path[0]: (leaf, path) for leaf, path in enumerate(parquet.reader.column_paths)}
    group = parquet.metadata.row_group(groups[0])
    columns = {}
    for name in names:
        leaf, path = leaves[name]
        chunk = group.column(leaf)
        is_regular = len(path) == 1 or name in vectors
        width = _values_per_row(chunk, group.num_rows, path) if is_regular else None
        first = 0
        if rows.start and width and len(groups) == 1:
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
    is_regular = complete and is_vector and not chunk.num_values % n_rows
    return chunk.num_values // n_rows if is_regular else None


def _slice(batches: Iterator[pa.RecordBatch], start: int, stop: int) -> pa.ChunkedArray:
    parts, position = [], 0
    while position < stop:
        values = next(batches).column(0)
        if position + len(values) > start:
            parts.append(values[max(start - position, 0) : stop - position])
        position += len(values)
    return pa.chunked_array(parts)
