"""The tasks of a command that writes a row for each of DATA's."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from lss_dask.errors import InputError

if TYPE_CHECKING:
    from lss_dask.block import Array, BlockFunction, Partition, Place, Runner
    from lss_dask.data.levels.sharing import Shared
    from lss_dask.data.request import Source

    NewColumns = Shared[BlockFunction[dict[str, Array]]]

OUT_HELP = "a .csv, .tsv or .parquet file, or a folder/ of parts that the workers write"


def table_tasks(
    source: Source, places: Sequence[Place], columns: NewColumns, keep: Sequence[str]
) -> list[Callable[[], Any]]:
    """A task for each partition, which gives an Arrow table of `keep` and the new `columns`."""
    kept = source.kept if keep else [None] * len(places)
    parts = zip(source.partitions, places, kept, strict=True)
    return [part[0].task(partial(_table, columns, *part)) for part in parts]


def first_rows(partitions: Sequence[Partition], runner: Runner) -> list[int]:
    """The number of each partition's first row. Those of unknown length are read to count them."""
    unknown = [p.task(partial(_length, p)) for p in partitions[:-1] if p.n_rows is None]
    counted = iter(runner.reduce(unknown, operator.add) if unknown else ())
    lengths = [next(counted) if p.n_rows is None else p.n_rows for p in partitions[:-1]]
    return list(accumulate(lengths, initial=0))


def _table(
    columns: NewColumns, partition: Partition, place: Place, kept: Callable[[], Any] | None
) -> Any:
    import pyarrow as pa

    new = columns.value(partition.read(), place)
    table = kept() if kept else pa.table({})
    if clashes := set(new) & set(table.column_names):
        raise InputError(f"--keep names {clashes.pop()!r}, which is a column of the output")
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | new)


def _length(partition: Partition) -> list[int]:
    return [len(partition.read())]
