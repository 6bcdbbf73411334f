"""What the footers of Parquet files say, read on the workers and side by side."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from lss_dask.block import Runner
from lss_dask.data.binary.parquet_file import footer_bytes, footer_length, open_footer, opened
from lss_dask.data.binary.parquet_pages import varint
from lss_dask.data.binary.wide_integers import WIDE_INTEGER, wide_columns
from lss_dask.data.columns.cells import kind_of, ordered_columns
from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import ByteRange, Want, fetch_of
from lss_dask.data.layout import MOST_FILES
from lss_dask.data.names import fold
from lss_dask.errors import InputError
from lss_dask.files.access import IN_FLIGHT
from lss_dask.loading import Loading

_FIRST_GUESS_BYTES = 2**13
# In Thrift's compact protocol: the field with the number of rows, and a list of one row group.
_ONE_GROUP = re.compile(rb"\x16([\x80-\xff]{0,8}[\x00-\x7f])\x19\x1c")
_ROW_COUNT = re.compile(rb'"st(art|op)": \d+')  # of a pandas RangeIndex


@dataclass(frozen=True)
class FileColumns:
    """A file's columns. Files with the same ones share this object, within a task."""

    kinds: Mapping[str, str]
    types: Mapping[str, pa.DataType]  # the null type for a column without a value
    single: frozenset[str]  # columns of float32 or less
    index: frozenset[str]  # a pandas frame's index
    declared: frozenset[str]  # a frame's categories
    ordered: frozenset[str]


@dataclass(frozen=True)
class Footer:
    """`rows` has one count for each row group. `length` is the footer's own, in bytes.

    `ranges` has, for the columns that were asked for, each row group's least and greatest value.
    """

    columns: FileColumns
    rows: Sequence[int]
    length: int
    widths: Mapping[str, float]  # a column's values in a row, where that is not 1
    sizes: Mapping[str, int]  # a column's bytes in the file
    nullable: frozenset[str] | None  # columns that have nulls, or do not say; None if skimmed
    ranges: Mapping[str, Sequence[tuple[Any, Any] | None]] = field(default_factory=dict)


def read_footers(
    files: Sequence[DataFile], runner: Runner, skim: bool = False, ranged: Collection[str] = ()
) -> list[Footer]:
    """Read all footers. A remote one's length is guessed from the first, to save a request.

    With `skim`, a local footer that is like the first is not parsed, and tells nothing of nulls.
    `ranged` has the folded names of the columns whose ranges are wanted.
    """
    first, guess, template = list[Footer](), _FIRST_GUESS_BYTES, None
    if len(files) > (1 if files[0].is_remote else MOST_FILES):
        first = _task(files[:1], guess, None, ranged)()
        guess = max(first[0].length * 5 // 4, guess // 2)
        template = _Template.of(files[0], first[0]) if skim and files[0].is_local else None
    step = IN_FLIGHT if files[0].is_remote else MOST_FILES
    starts = range(len(first), len(files), step)
    tasks = [_task(files[start : start + step], guess, template, ranged) for start in starts]
    return [*first, *chain.from_iterable(runner.stream(tasks))]


@dataclass(frozen=True)
class _Template:
    """A footer of one row group, as the bytes before its number of rows and after its row group.

    Those hold the schema and the writer's notes, so a footer with the same has the same columns.
    """

    head: bytes
    tail: bytes
    footer: Footer

    @staticmethod
    def of(file: DataFile, footer: Footer) -> _Template | None:
        with opened(file) as content:
            stored = footer_bytes(file, content)
            notes = open_footer(stored).metadata.metadata
        is_plain = not (footer.widths or pa.null() in footer.columns.types.values())
        found = [m for m in _ONE_GROUP.finditer(stored) if [_rows_in(m)] == footer.rows]
        if not (is_plain and notes and len(found) == 1 and footer.rows[0]):
            return None
        tail = stored[min(map(stored.find, notes)) - 4 : -8]  # from the header of their list
        return _Template(stored[: found[0].start()], tail, footer) if tail else None

    def match(self, stored: bytes) -> Footer | None:
        is_like = stored.startswith(self.head) and stored.endswith(self.tail, 0, -8)
        if not (is_like and (found := _ONE_GROUP.match(stored, len(self.head)))):
            return None
        return replace(self.footer, rows=[_rows_in(found)], length=len(stored) - 4, nullable=None)


def _rows_in(found: re.Match[bytes]) -> int:
    return varint(found[1], 0)[0] >> 1


def _task(
    files: Sequence[DataFile], guess: int, like: _Template | None, ranged: Collection[str]
) -> Loading[list[Footer]]:
    wants = (Want(f, [(f.size - guess, f.size)], partial(_rest, f, guess)) for f in files)
    return Loading(fetch_of(wants), partial(_read_all, files, like, ranged), len(files), "files")


def _rest(file: DataFile, fetched: int) -> list[ByteRange]:
    with opened(file) as content:
        return [(file.size - footer_length(file, content), file.size - fetched)]


def _read_all(
    files: Sequence[DataFile], like: _Template | None, ranged: Collection[str]
) -> list[Footer]:
    footers, known = [], None
    for file in files:
        with opened(file) as content:
            stored = footer_bytes(file, content)
            if like and file.is_local and (footer := like.match(stored)):
                footers.append(footer)
                continue
            parquet = open_footer(stored)
        if known is None or not known.describes(parquet):
            known = _Schema(parquet, file.path)
        footers.append(replace(known.footer(parquet.metadata), ranges=_ranges(parquet, ranged)))
    return footers


def _ranges(parquet: pq.ParquetFile, names: Collection[str]) -> dict[str, list[Any]]:
    found, metadata = {}, parquet.metadata
    for leaf, (name, *nested) in enumerate(parquet.reader.column_paths if names else ()):
        if fold(name) in names and not nested:
            groups = map(metadata.row_group, range(metadata.num_row_groups))
            known = (group.column(leaf).statistics for group in groups)
            with suppress(OverflowError, ValueError):  # a time that Python cannot hold
                found[name] = [(s.min, s.max) if s and s.has_min_max else None for s in known]
    return found


class _Schema:
    """What follows from a file's schema alone, and so serves the next file if it has the same."""

    def __init__(self, parquet: pq.ParquetFile, origin: str) -> None:
        self._stored, self._arrow = parquet.metadata.schema, parquet.schema_arrow
        self._wide, schema = wide_columns(parquet.metadata), self._arrow
        if len(set(schema.names)) < len(schema.names):
            raise InputError(f"{origin} has two columns of the same name")
        leaves = [self._stored.column(leaf) for leaf in range(len(self._stored))]
        self._owners = [path[0] for path in parquet.reader.column_paths]
        self._are_optional = [leaf.max_definition_level > 0 for leaf in leaves]
        pairs = zip(self._owners, leaves, strict=True)
        self._intervals = {name for name, leaf in pairs if leaf.converted_type == "INTERVAL"}
        self._columns = self._described()

    def describes(self, parquet: pq.ParquetFile) -> bool:
        metadata, schema = parquet.metadata, parquet.schema_arrow
        is_same = metadata.schema.equals(self._stored) and schema.equals(self._arrow)
        is_same = is_same and wide_columns(metadata) == self._wide
        return is_same and _pandas_notes(schema) == _pandas_notes(self._arrow)

    def footer(self, metadata: pq.FileMetaData) -> Footer:
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        values, nullable = dict.fromkeys(self._columns.kinds, 0), set()
        nulls, sizes = dict(values), dict(values)
        for leaf, name in enumerate(self._owners):
            for group in groups:
                chunk = group.column(leaf)
                values[name] += (count := chunk.num_values)
                sizes[name] += chunk.total_compressed_size
                if count and self._are_optional[leaf]:
                    statistics = chunk.statistics
                    missing = None if statistics is None else statistics.null_count
                    nulls[name] += missing or 0
                    if missing != 0:
                        nullable.add(name)
        n_rows = metadata.num_rows
        return Footer(
            self._without([name for name in nullable if nulls[name] == values[name]]),
            [group.num_rows for group in groups],
            metadata.serialized_size + 8,
            {name: count / max(n_rows, 1) for name, count in values.items() if count != n_rows},
            sizes,
            frozenset(nullable),
        )

    def _described(self) -> FileColumns:
        schema, pandas = self._arrow, self._arrow.pandas_metadata or {}
        types = dict(zip(schema.names, schema.types, strict=True))
        coded = {name for name, dtype in types.items() if pa.types.is_dictionary(dtype)}
        types |= {name: types[name].value_type for name in coded}
        types |= dict.fromkeys(self._wide, WIDE_INTEGER)
        kinds = {
            name: "date" if name in self._intervals else kind_of(types[name]) for name in types
        }
        # Parquet itself forgets that numbers were a category.
        categories = (c for c in pandas.get("columns", ()) if c.get("pandas_type") == "categorical")
        declared = frozenset(coded.union(c.get("field_name") for c in categories) & kinds.keys())
        narrow = (pa.float32(), pa.float16())
        return FileColumns(
            kinds | dict.fromkeys(declared, "text"),
            types,
            frozenset(f.name for f in schema if getattr(f.type, "value_type", f.type) in narrow),
            frozenset(name for name in pandas.get("index_columns", ()) if isinstance(name, str)),
            declared,
            ordered_columns(schema),
        )

    def _without(self, empty: Sequence[str]) -> FileColumns:
        """The columns, with the `empty` ones untyped, since writers make up a type for nulls."""
        columns = self._columns
        types = {name: pa.null() for name in empty if not pa.types.is_nested(columns.types[name])}
        if not types:
            return columns
        unknown = types.keys() - columns.declared - self._intervals
        kinds = {**columns.kinds, **dict.fromkeys(unknown, kind_of(pa.null()))}
        return replace(columns, kinds=kinds, types={**columns.types, **types})


def _pandas_notes(schema: pa.Schema) -> bytes:
    return _ROW_COUNT.sub(b"", (schema.metadata or {}).get(b"pandas", b""))
