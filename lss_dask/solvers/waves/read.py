"""The first read, in waves: each is expanded at the minimum of those before it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from lss_dask.data.columns.provisional import ProvisionalEncoder
from lss_dask.data.request import Source
from lss_dask.data.unscanned import ReadUnit, TableScan, UnscannedTable
from lss_dask.engine.dataset import Dataset, Journal, Wave
from lss_dask.engine.opening import scan
from lss_dask.engine.threads import driver_threads
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.plan import MAX_DENSE_SIDE, Shape, Use, takes_tangents
from lss_dask.solvers.waves.budget import Schedule
from lss_dask.solvers.waves.gather import Gather, gather_for, plus
from lss_dask.solvers.waves.pilot import pilot_statistics
from lss_dask.statistics.statistics import Statistics, TooWide

_GOLDEN = (5**0.5 - 1) / 2
_GROWTH = 4
_MANY_BUNDLES = 8
_LOOSE_TOL = 1e-6


def waves_of(n_tasks: int, bundles: Sequence[int] = ()) -> list[Wave]:
    """Each ends at four times the tasks before it. Every prefix spreads over the whole data.

    The last task comes first: it has the newest levels, and the other class if rows are sorted.
    Tasks of one of many `bundles` stay together, or its bytes would be held from wave to wave.
    """
    runs = [list(run) for _, run in groupby(range(len(bundles)), bundles.__getitem__)]
    runs = runs if len(runs) >= _MANY_BUNDLES else [list(range(n_tasks))]
    order = [runs[run][task] for run in _spread(len(runs)) for task in _spread(len(runs[run]))]
    ends = [n_tasks]
    while ends[0] >= 1.5 * _GROWTH:
        ends.insert(0, 2 * round(ends[0] / _GROWTH / 2))  # even, so that two threads end together
    ends = [2, *ends] if 2 < ends[0] <= n_tasks else ends
    return [
        Wave(tuple(sorted(order[start:stop])), number, stop == n_tasks)
        for number, (start, stop) in enumerate(pairwise([0, *ends]))
    ]


def _spread(count: int) -> list[int]:
    """The numbers below `count`, the last first, in steps of the golden ratio."""
    spots = (1 - 1e-9 + _GOLDEN * np.arange(count)) % 1
    return np.argsort(np.argsort(spots)).tolist()


@dataclass(frozen=True)
class Aim:
    """The fit that a read is for. From this the plan decides whether waves may sum tangents."""

    options: FitOptions
    shape: Shape
    use: Use = "fit"

    def takes_tangents(self, **facts: Any) -> bool:
        return takes_tangents(self.options, replace(self.shape, **facts), self.use)


def read_blocks(
    data: Dataset, gather: Gather, earlier: Statistics | None = None, aim: Aim | None = None
) -> Statistics:
    """One read of blocks whose schema is known, added to what `earlier` fits gathered.

    Without an `aim` the sketch is to last, and has the curvature of every row.
    """
    total = earlier

    def read(task: Gather, wave: Wave, later: Sequence[Wave]) -> Statistics:
        nonlocal total
        is_large = _is_large(data.n_features)
        total = plus(total, data.reduce(task, large=is_large, wave=wave, later=later))
        return total

    gather = replace(gather, n_rows=data.n_rows)
    pilot = pilot_statistics(data, gather) if aim and aim.takes_tangents() else None
    gather = replace(gather, point=pilot.point) if pilot else gather
    for _ in _in_waves(gather, data, read, aim, pilot):
        pass
    assert total is not None
    return total


class TableRead:
    """A `FirstRead` that also gathers a `statistics`, in the table's final schema, if it can."""

    def __init__(self, options: FitOptions, edges: tuple[float, ...] = ()) -> None:
        self.options, self.edges = options, edges
        self.journal: Journal | None = None
        self.statistics: Statistics | None = None

    def __call__(self, unscanned: UnscannedTable, units: Dataset) -> Source:
        columns, found = unscanned.request.columns, TableScan.nothing()
        encoder = ProvisionalEncoder(unscanned.plan, unscanned.request.classify, MAX_DENSE_SIDE - 1)
        gather = gather_for(
            self.options,
            edges=self.edges,
            for_path=bool(self.edges),
            encoder=encoder,
            drop_first=columns.drop_first,
            n_rows=unscanned.n_rows,
        )

        def read(task: Gather, wave: Wave, later: Sequence[Wave]) -> Statistics | None:
            nonlocal found
            is_spoiled = isinstance(found.summary, TooWide)
            reader = ReadUnit(unscanned.batches, None if is_spoiled else task.visit)
            is_large = _is_large(len(unscanned.plan.features))
            found += units.reduce(reader, large=is_large, wave=wave, later=later)
            return found.summary

        units.keep_journal(self.journal)
        aim = None if self.edges else Aim(self.options, Shape(0, is_stored=True))
        for _ in _in_waves(gather, units, read, aim):
            if found.out_of_order:
                units.keep_journal(None)
                source = scan(unscanned, units)
                return replace(source, scans=source.scans + 1)
        source, statistics = unscanned.settle(found), found.summary
        if (
            not isinstance(statistics, Statistics)
            or statistics.columns is None
            or not statistics.columns.can_become(source.schema)
        ):
            return source
        self.statistics = statistics.in_schema(source.schema)
        return replace(source, scans=source.scans - 1, passes=1)


def first_read_for(options: FitOptions, edges: tuple[float, ...] = ()) -> TableRead | None:
    """What to open a table with, whose schema is not known yet."""
    return TableRead(options, edges) if options.solver == "appm" and not options.absorb else None


def _in_waves(
    gather: Gather,
    data: Dataset,
    read: Callable[[Gather, Wave, Sequence[Wave]], Statistics | None],
    aim: Aim | None,
    pilot: Statistics | None = None,
) -> Iterator[None]:
    """`read` gives the sum so far. Yields after each wave."""
    n_tasks, done = data.n_tasks, 0
    waves = waves_of(n_tasks, data.bundles)
    # A lone task can expand at the very minimum, which a tight `tol` needs to end in one read.
    is_thorough = n_tasks == 1 and (aim is None or aim.options.tol < _LOOSE_TOL)
    gather = replace(gather, n_tasks=n_tasks, n_waves=len(waves), is_thorough=is_thorough)
    n_rows = float(gather.n_rows or 0)
    first = gather.point.n_rows / n_rows if pilot and gather.point else 1 / n_tasks
    ends = first, *(np.cumsum([len(wave.tasks) for wave in waves]) / n_tasks).tolist()
    is_scheduled = aim is not None and aim.takes_tangents(n_rows=gather.n_rows)
    while waves:
        wave, schedule = waves.pop(0), None
        if aim and is_scheduled and gather.sketching:
            schedule = Schedule(ends, wave.number, n_rows, aim.options.tol, aim.shape.is_stored)
        total = read(replace(gather, wave_tasks=len(wave.tasks), schedule=schedule), wave, waves)
        yield
        done += len(wave.tasks)
        if not waves or total is None:
            continue
        is_wide = isinstance(total, TooWide)
        n_read = 0 if is_wide else total.survey.n_rows - gather.earlier
        gather = replace(
            gather, task_rows=n_read / done, sketching=not is_wide and total.sketch is not None
        )
        if not gather.sketching:  # then nothing is gained by stopping again
            rest = sorted(task for later in waves for task in later.tasks)
            waves = [Wave(tuple(rest), wave.number + 1, True)]
            continue
        share = (n_read + gather.earlier) / max(n_read * n_tasks / done + gather.earlier, 1)
        n_rows, d = gather.n_rows or n_read * n_tasks / done, len(total.survey.mean)
        is_scheduled = aim is not None and aim.takes_tangents(n_features=d, n_rows=int(n_rows))
        with driver_threads():
            gather = replace(
                gather, point=gather.next_point(plus(pilot, total), share, is_scheduled)
            )


def _is_large(n_features: int) -> bool:
    return n_features > 500
