"""Writing result tables as a folder of parts, each from the worker that made it."""

from __future__ import annotations

import io
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from lss_dask.additive import Additive
from lss_dask.block import Runner, Summary
from lss_dask.data.columns.tables import as_type, common_type
from lss_dask.data.output import decoded, write_stream
from lss_dask.data.output_folder import OutputFolder, Replacement, StagedFile
from lss_dask.files.access import read_bytes
from lss_dask.loading import then


@dataclass(frozen=True, eq=False)
class _StagedPart:
    """What the driver is told about a staged part. A table without rows has no `file`.

    `has_values` tells which columns are not all null, since the others' types may be made up.
    """

    file: StagedFile | None
    schema: pa.Schema
    has_values: tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class _Staged(Additive):
    parts: tuple[_StagedPart, ...]
    summary: Any


def write_parts(
    tasks: Sequence[Callable[[], pa.Table]],
    output: Replacement,
    runner: Runner,
    summarise: Callable[[pa.Table], Summary],
) -> Summary:
    """Write each task's table as one part, and return the sum of `summarise` over the tables.

    The parts sort by name in the tasks' order, and have the same columns and types.
    """
    with output.staging() as folder:
        staging = [then(task, partial(_stage, folder, summarise)) for task in tasks]
        staged = runner.reduce(staging, operator.add)
        parts = [part for part in staged.parts if part.file]
        if not parts:  # readers need one part to find the columns in
            empty = staged.parts[-1]
            parts = [replace(empty, file=_write(folder, empty.schema.empty_table()))]
        files = _with_one_schema(folder, parts, runner)
        names = (folder.part_name(number, len(files)) for number in range(len(files)))
        output.commit(dict(zip(names, files, strict=True)), runner)
    return staged.summary


def _stage(folder: OutputFolder, summarise: Callable[[pa.Table], Any], table: pa.Table) -> _Staged:
    table = decoded(table)
    file = _write(folder, table) if len(table) else None
    has_values = tuple(column.null_count < len(table) for column in table.columns)
    return _Staged((_StagedPart(file, table.schema, has_values),), summarise(table))


def _write(folder: OutputFolder, table: pa.Table) -> StagedFile:
    content = io.BytesIO()
    write_stream([table] if len(table) else [], table.schema, content, folder.ending)
    return folder.stage(content.getvalue())


def _with_one_schema(
    folder: OutputFolder, parts: Sequence[_StagedPart], runner: Runner
) -> list[StagedFile]:
    """The parts' files, after any Parquet file whose types differ has been written again."""
    files = {number: part.file for number, part in enumerate(parts) if part.file}
    if folder.ending == ".parquet":
        schema = _common_schema(parts)
        if odd := [number for number in files if parts[number].schema != schema]:
            casts = [partial(_cast, folder, files[number], schema) for number in odd]
            files.update(zip(odd, runner.reduce(casts, operator.add), strict=True))
    return list(files.values())


def _common_schema(parts: Sequence[_StagedPart]) -> pa.Schema:
    fields = []
    for index, name in enumerate(parts[0].schema.names):
        telling = [part for part in parts if part.has_values[index]] or parts
        types = list(dict.fromkeys(part.schema.field(index).type for part in telling))
        fields.append((name, types[0] if len(types) == 1 else common_type(types)))
    return pa.schema(fields)


def _cast(folder: OutputFolder, file: StagedFile, schema: pa.Schema) -> list[StagedFile]:
    content = pa.BufferReader(read_bytes(folder.fs, file.path))
    columns = map(as_type, pyarrow.parquet.ParquetFile(content).read().columns, schema.types)
    return [_write(folder, pa.Table.from_arrays(list(columns), schema=schema))]
