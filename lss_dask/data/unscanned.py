"""A table whose header is known, but whose levels and missing values a first read must find."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import accumulate
from typing import Any

import pyarrow as pa

from lss_dask import block
from lss_dask.block import Place
from lss_dask.data.columns.cells import CellError
from lss_dask.data.columns.encode import Table
from lss_dask.data.columns.plan import ColumnPlan, Header
from lss_dask.data.columns.profile import TableProfile, merge_profiles, renumbered
from lss_dask.data.given import Given
from lss_dask.data.request import Request, Source
from lss_dask.tags import tagged

_UNIT_ROWS = 2**36  # more than any unit has, so that rows can be numbered before they are counted


class OutOfOrderError(Exception):
    """A unit has a problem that can be reported, or avoided, only by reading from the start."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Conformed rows that have a target, and the profile of the rows that they came from."""

    table: Table
    profile: TableProfile
    given: Given = field(default_factory=Given)
    events: Mapping[str, int] = field(default_factory=dict)
    starts_unit: bool = False  # where a task parses several files, or spans of one

    def __sizeof__(self) -> int:
        return 8 * self.profile.n_rows * max(len(self.profile.columns), 1)


@tagged("row-counts")
@dataclass(frozen=True)
class RowCounts:
    """The rows of one batch: how many were read, and how many of those have a target."""

    n_read: int
    n_rows: int
    events: Mapping[str, int]
    starts_unit: bool = False

    @staticmethod
    def of(batch: Batch) -> RowCounts:
        seen = batch.profile
        return RowCounts(seen.n_read, seen.n_rows, dict(batch.events), batch.starts_unit)


@tagged("table-scan")
@dataclass(frozen=True, eq=False)
class TableScan:
    """What reading some units found. Scans add in any order. `summary` is the visitor's result."""

    profile: TableProfile
    tallies: dict[int, tuple[RowCounts, ...]]
    summary: Any = None
    out_of_order: bool = False

    @classmethod
    def nothing(cls) -> TableScan:
        return cls(TableProfile(), {})

    def __sizeof__(self) -> int:
        return self.summary.__sizeof__()

    def __add__(self, other: TableScan) -> TableScan:
        summaries = [part.summary for part in (self, other) if part.summary is not None]
        return TableScan(
            merge_profiles(self.profile, other.profile, shift=0),
            self.tallies | other.tallies,
            summaries[0] + summaries[1] if len(summaries) == 2 else next(iter(summaries), None),
            self.out_of_order or other.out_of_order,
        )

    @property
    def by_unit(self) -> list[tuple[RowCounts, ...]]:
        return [self.tallies[index] for index in range(len(self.tallies))]

    @property
    def events(self) -> Counter[str]:
        return sum((Counter(counts.events) for unit in self.by_unit for counts in unit), Counter())

    @property
    def whole_profile(self) -> TableProfile:
        """The profile with rows numbered from the table's start. All units must have been read."""
        starts = [0, *accumulate(sum(counts.n_read for counts in unit) for unit in self.by_unit)]
        return renumbered(self.profile, lambda row: starts[row // _UNIT_ROWS] + row % _UNIT_ROWS)


@dataclass(frozen=True, eq=False)
class ReadUnit:
    """The task of a first read. `visit(summary, batch, place)` folds in each batch."""

    batches: Callable[[Any], Iterator[Batch]]
    visit: Callable[[Any, Batch, Place], Any] | None = None

    def __call__(self, unit: Any, place: Place) -> TableScan:
        profile, tallies, summary = TableProfile(), list[RowCounts](), None
        try:
            for run in _runs(self.batches(unit)):
                tallies += map(RowCounts.of, run)
                seen = reduce(merge_profiles, (batch.profile for batch in run))
                profile = merge_profiles(profile, seen)
                if self.visit and seen.n_rows:
                    summary = self.visit(summary, _joined(run, seen), place)
        except (CellError, OutOfOrderError):
            return TableScan(TableProfile(), {}, out_of_order=True)
        placed = renumbered(profile, lambda row: place.index * _UNIT_ROWS + row)
        return TableScan(placed, {place.index: tuple(tallies)}, summary)


def _runs(batches: Iterable[Batch]) -> Iterator[list[Batch]]:
    """Group small batches so that they can be joined, since each visit has a fixed cost."""
    run: list[Batch] = []
    for batch in batches:
        if run and not (_is_small(batch) and batch.table.schema == run[0].table.schema):  # type: ignore[attr-defined]
            yield run
            run = []
        run.append(batch)
        if not _is_small(batch) or sum(p.__sizeof__() for p in run) > block.BLOCK_BYTES / 4:
            yield run
            run = []
    if run:
        yield run


def _is_small(batch: Batch) -> bool:
    is_plain = isinstance(batch.table, pa.Table) and not batch.given.values
    return is_plain and batch.__sizeof__() <= block.BLOCK_BYTES / 16


def _joined(run: Sequence[Batch], profile: TableProfile) -> Batch:
    if len(run) == 1:
        return run[0]
    table = pa.concat_tables([batch.table for batch in run]).combine_chunks()
    return replace(run[0], table=table, profile=profile)


@dataclass(frozen=True, eq=False)
class UnscannedTable:
    """`batches(unit)` reads one of `units`, and `settle` makes a source of what all of them held.

    `units` is a list of partitions, whose `read` gives a unit in place of a block; or the engine's
    handle on a Dask frame; or, with `on_driver`, a list of units that only the driver can read.
    `scan` reads in order, and no more than the schema needs.
    """

    header: Header
    plan: ColumnPlan
    request: Request
    units: Any
    batches: Callable[[Any], Iterator[Batch]]
    settle: Callable[[TableScan], Source]
    scan: Callable[[], Source] | None = None
    on_driver: bool = False
    n_rows: int | None = None  # if the files tell, and with those that lack a target
