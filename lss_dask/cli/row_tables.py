"""The tables of a command that writes a row of output for each row of DATA."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from lss_dask.block import Array, BlockFunction, Partition, Place, Runner
from lss_dask.data.levels.sharing import Shared
from lss_dask.data.output import write_tables
from lss_dask.data.request import Source
from lss_dask.errors import InputError
from lss_dask.files.atomic import StorageOptions
from lss_dask.loading import then

NewColumns = Shared[BlockFunction[dict[str, Array]]]
TableTasks = Sequence[Callable[[], pa.Table]]


def table_tasks(
    source: Source, places: Sequence[Place], columns: NewColumns, keep: Sequence[str]
) -> TableTasks:
    """A task for each partition, which gives an Arrow table of `keep` and the new `columns`."""
    kept = source.kept if keep else [None] * len(places)
    parts = zip(source.partitions, places, kept, strict=True)
    return [part[0].task(partial(_table, columns, *part)) for part in parts]


def with_row_numbers(tasks: TableTasks, source: Source) -> TableTasks:
    """Tasks whose tables number their rows. Partitions of unknown length are first counted."""
    earlier = source.partitions[:-1]
    unknown = [p.task(partial(_length, p)) for p in earlier if p.n_rows is None]
    counted = iter(source.runner.reduce(unknown, operator.add) if unknown else ())
    lengths = [next(counted) if p.n_rows is None else p.n_rows for p in earlier]
    starts = zip(tasks, accumulate(lengths, initial=0), strict=True)
    return [then(task, partial(_numbered, first)) for task, first in starts]


def write_numbered(
    tasks: TableTasks, runner: Runner, out: str, storage: StorageOptions, summarise: Callable
) -> Any:
    """Write the tables to one file, and return the sum of `summarise` of each.

    The driver numbers the rows as they stream past, so they need not be counted first.
    """
    total: Any = None

    def tables() -> Iterator[pa.Table]:
        nonlocal total
        for table, own in runner.stream([then(t, partial(_beside, summarise)) for t in tasks]):
            yield _numbered(total.n_rows if total else 0, table)
            total = total + own if total else own

    write_tables(tables(), out, storage)
    return total


def _table(
    columns: NewColumns, partition: Partition, place: Place, kept: Callable[[], pa.Table] | None
) -> pa.Table:
    new = columns.value(partition.read(), place)
    table = kept() if kept else pa.table({})
    if clashes := set(new) & set(table.column_names):
        raise InputError(f"--keep names {clashes.pop()!r}, which is a column of the output")
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | new)


def _length(partition: Partition) -> list[int]:
    return [len(partition.read())]


def _numbered(first: int, table: pa.Table) -> pa.Table:
    return table.add_column(0, "row", pa.array(first + np.arange(len(table))))


def _beside(function: Callable[[pa.Table], Any], table: pa.Table) -> tuple[pa.Table, Any]:
    return table, function(table)
