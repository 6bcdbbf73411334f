"""Writing result tables to one file, a table at a time."""

from __future__ import annotations

import gzip
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from lss_dask.data.columns.cells import plain_values
from lss_dask.errors import InputError
from lss_dask.files.atomic import Location, StorageOptions, atomic_write

ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".pq")
_FORMULA = r"^(\s*[=+\-@\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}]|[\t\r\n])"
_NUMBER = r"^[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?$"


def ending_of(location: Location) -> str | None:
    """The ending by which a name gives its format, if it has one. ".pq" gives ".parquet"."""
    name = os.fspath(location).lower()
    return ".parquet" if name.endswith(".pq") else next(filter(name.endswith, ENDINGS), None)


def check_output(location: Location) -> str:
    """Refuse a name that `write_tables` would refuse, and return its ending."""
    if (ending := ending_of(location)) is None:
        raise InputError(f"cannot write {location}: the name must end in {', '.join(ENDINGS)}")
    if os.path.isdir(location):
        raise InputError(f"cannot write {location}: it is a folder")
    return ending


def write_tables(
    tables: Iterable[pa.Table], location: Location, storage_options: StorageOptions = None
) -> int:
    """Write tables with the same columns as one file, which appears only once it is whole.

    In CSV and TSV, text that a spreadsheet would run as a formula gets a leading apostrophe.
    Returns the number of rows.
    """
    ending = check_output(location)
    options = storage_options if "://" in os.fspath(location) else None
    schema, plain = _first_schema(map(decoded, tables))
    with atomic_write(location, options) as file:
        return write_stream(plain, schema, file, ending)


def write_stream(tables: Iterable[pa.Table], schema: pa.Schema, file: Any, ending: str) -> int:
    """Write `decoded` tables to an open file in the format of `ending`, and count their rows."""
    is_parquet, n_rows = ending == ".parquet", 0
    with ExitStack() as stack:
        if ending.endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", 3, file, mtime=0))
        delimiter = "\t" if ending.startswith(".tsv") else ","
        if is_parquet:
            writer = stack.enter_context(pyarrow.parquet.ParquetWriter(file, schema))
        else:
            file.write(_header(schema.names, delimiter))
        for table in tables:
            if is_parquet:
                writer.write_table(table.cast(schema))
            else:
                _write_rows(table, file, delimiter)
            n_rows += table.num_rows
    return n_rows


def _first_schema(tables: Iterator[pa.Table]) -> tuple[pa.Schema, Iterator[pa.Table]]:
    """The types of the first table that has rows, since an empty one's may be made up."""
    schema = pa.schema([])
    for table in tables:
        if table.num_rows:
            return table.schema, chain([table], (later for later in tables if later.num_rows))
        schema = table.schema
    return schema, iter(())


def decoded(table: pa.Table) -> pa.Table:
    """The table with plain values in place of each dictionary column."""
    columns = [
        column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
        for column in table.columns
    ]
    return pa.Table.from_arrays(columns, table.column_names)


def _header(names: list[str], delimiter: str) -> bytes:
    cells = _defused(pa.array(names, pa.string())).to_pylist()
    special = set(',;\t"\r\n')
    quoted = ['"' + c.replace('"', '""') + '"' if special & set(c) else c for c in cells]
    return (delimiter.join(quoted) + "\n").encode()


def _write_rows(table: pa.Table, file: IO[bytes], delimiter: str) -> None:
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        if isinstance(column.type, pa.BaseExtensionType):
            column = plain_values(column.combine_chunks())
        if pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type):
            columns.append(column)
            continue
        try:
            columns.append(_defused(column.cast(pa.string())))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise InputError(
                f"CSV cannot hold column {name!r} ({column.type}): write Parquet"
            ) from None
    buffer = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
    pyarrow.csv.write_csv(pa.Table.from_arrays(columns, table.column_names), buffer, options)
    file.write(buffer.getvalue())


def _defused(texts: Any) -> Any:
    risky = pc.and_not(
        pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _NUMBER)
    )
    return pc.if_else(risky, pc.binary_join_element_wise("'", texts, ""), texts)
