"""Opening Parquet data sets, reading as little as the schema needs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain, groupby
from typing import Any

import numpy as np
import pyarrow as pa

from lss_dask import block
from lss_dask.block import Partition
from lss_dask.data.binary.parquet_file import want_of
from lss_dask.data.binary.parquet_footers import FileColumns, Footer, read_footers
from lss_dask.data.binary.parquet_rows import FilePart, RowGroups
from lss_dask.data.columns.cells import kind_of
from lss_dask.data.columns.plan import KEPT, ColumnPlan, Header
from lss_dask.data.columns.planning import make_plan
from lss_dask.data.columns.profile import ColumnProfile, TableProfile, merge_profiles
from lss_dask.data.columns.tables import (
    Piece,
    common_type,
    folder_values,
    hive_kinds,
    merged_kinds,
    table_source,
    warn_of_extra_columns,
)
from lss_dask.data.columns.timestamps import zones_of
from lss_dask.data.data_file import DataFile, check_all_unchanged
from lss_dask.data.fetching import BLOCKS_IN_MEMORY, SMALL_FILE_BYTES, Fetch, Want, fetch_of
from lss_dask.data.formula.syntax import parse_condition
from lss_dask.data.layout import Span, arrange, bundled
from lss_dask.data.names import fold
from lss_dask.data.request import Request, Source, Vetted, Workspace
from lss_dask.data.skipping import may_match
from lss_dask.data.unscanned import Batch, TableScan, UnscannedTable
from lss_dask.errors import InputError, option
from lss_dask.loading import Load, Loading

_Listed = tuple[DataFile, Footer, dict[str, str]]  # with the columns that its path gives
_LARGEST = 2  # blocks in a row group that is still read whole
_PEEK_VALUES, _PEEK_UNITS = 2**20, 8
_MOSTLY = 0.92  # of a file: if that much is wanted, one request for all of it is better than two


def open_parquet(
    files: Sequence[DataFile], request: Request, workspace: Workspace
) -> UnscannedTable:
    filtered = parse_condition(request.where).expression.columns if request.where else ()
    footers = read_footers(files, workspace.runner, not filtered, frozenset(map(fold, filtered)))
    folders = hive_kinds(files, request)
    header = _header(files[0], footers, folders)
    plan = make_plan(header, request)
    units: list[RowGroups] = []
    doubtful: set[str] = set()
    single, kept = set(plan.kinds), _kept_types(plan, footers)
    listed = [
        (f, footer, folder_values(f, folders, footer.columns.kinds))
        for f, footer in zip(files, footers, strict=True)
    ]
    for (columns, keys), run in groupby(listed, lambda found: (found[1].columns, list(found[2]))):
        alike, names = list(run), [*columns.kinds, *keys]
        data = [name for name in names if name not in columns.index]
        warn_of_extra_columns(data, header, alike[0][0].path, request)
        local = plan.for_table(names, alike[0][0].path)
        if filled := [(file, footer, own) for file, footer, own in alike if sum(footer.rows)]:
            doubtful |= _needing_a_scan(local, filled, request)
            single &= {name for name in single if local.sources[name] in columns.single}
            units += _row_groups(filled, local, kept)
    n_rows = sum(unit.n_rows for unit in units)
    if plan.where is not None:
        request.counts["skipped_rows"] = sum(sum(footer.rows) for footer in footers) - n_rows
    by_path = {file.path: footer for file, footer, _ in listed}
    table = _Table(header, plan, request, units, by_path, single, workspace)
    scan = partial(table.scan, doubtful)
    return UnscannedTable(
        header, plan, request, table.tasks(), _each_batch, table.settle, scan, n_rows=n_rows
    )


def _each_batch(batches: Sequence[Batch]) -> Iterator[Batch]:
    return iter(batches)


def _batches(parts: Sequence[tuple[RowGroups, Span]]) -> list[Batch]:
    return [unit.whole_batch(span.start, span.stop) for unit, span in parts]


@dataclass(eq=False)
class _Table:
    """A Parquet data set, which `scan` or `settle` turns into a source. `footers` are by path.

    The `units` lie in `bundles`, each of which has a load if it is remote. `groups` has, for each
    task of a first read, its bundle and its spans of the units.
    """

    header: Header
    plan: ColumnPlan
    request: Request
    units: Sequence[RowGroups]
    footers: Mapping[str, Footer]
    single: set[str]  # the columns that are float32 in every file
    workspace: Workspace

    def __post_init__(self) -> None:
        units, names = self.units, list(self.plan.sources)
        self.row_bytes = 8 * self._width(list(self.plan.kinds)) if units else 0
        if units and self.single.issuperset(self.plan.features):
            self.row_bytes -= 4 * self._width(self.plan.features)
        sizes = [unit.n_rows * self.row_bytes for unit in units]
        new_files = [sum(not part.first_row for part in unit.parts) for unit in units]
        self.bundles = bundled(sizes, 1.1 * block.BLOCK_BYTES, new_files)
        self.groups = [
            (number, [replace(span, piece=bundle[span.piece]) for span in spans])
            for number, bundle in enumerate(self.bundles)
            for spans in arrange(
                [units[i].n_rows for i in bundle], [sizes[i] for i in bundle], _LARGEST
            )
        ]
        self.loads = [self._load(bundle, names) for bundle in self.bundles]
        nbytes = sum(load.nbytes for load in self.loads if load)
        is_remote = any(part.file.is_remote for unit in units for part in unit.parts)
        self.is_kept = is_remote and 0 < nbytes <= self.workspace.room
        if self.is_kept:
            self.loads = [load and replace(load, keep=True) for load in self.loads]

    def tasks(self) -> list[Partition]:
        """The tasks of a first read. Each gives a list of batches."""
        tasks = []
        for bundle, spans in self.groups:
            parts, load = [(self.units[span.piece], span) for span in spans], self.loads[bundle]
            read: Any = Loading(load, partial(_batches, parts))
            n_rows = sum(map(len, spans))
            tasks.append(Partition(read, n_rows, int(n_rows * self.row_bytes), "", load, bundle))
        return tasks or [Partition(list, 0, 0)]  # type: ignore[arg-type]

    def settle(self, found: TableScan) -> Source:
        """The source, from what a read of every column found."""
        kept_rows = [0] * len(self.units)
        for (_, spans), tallies in zip(self.groups, found.by_unit, strict=bool(self.groups)):
            for span, counts in zip(spans, tallies, strict=True):
                kept_rows[span.piece] += counts.n_rows
        return self._source(found.whole_profile, {}, kept_rows, scans=1)

    def scan(self, doubtful: set[str]) -> Source:
        """The source, from all of the `doubtful` columns and the first rows of the others."""
        if self.request.vetted and not any(kind == "vector" for kind in self.plan.kinds.values()):
            return self._as_vetted(self.request.vetted)
        names = list(self.plan.kinds)
        files = (part.file for unit in self.units for part in unit.parts)
        if skimmed := [file for file in files if self.footers[file.path].nullable is None]:
            footers = read_footers(skimmed, self.workspace.runner)
            nullable = set(chain.from_iterable(footer.nullable or () for footer in footers))
            doubtful = doubtful | {name for name in names if self.plan.sources[name] in nullable}
        peeked = self._peek([name for name in names if name not in doubtful])
        unscanned = {
            name: replace(seen, single=name in self.single) for name, seen in peeked.items()
        }
        scanned = [name for name in names if name not in unscanned]
        if scanned and (weight := self.plan.roles.get("weight")) in unscanned:
            scanned.append(weight)  # it says which rows count
            del unscanned[weight]
        profile, kept_rows = self._scan(scanned)
        return self._source(profile, unscanned, kept_rows, int(bool(scanned and self.units)))

    def _as_vetted(self, vetted: Vetted) -> Source:
        """The source without a scan, except for new categories and to count the rows left out."""
        plan, request = self.plan, self.request
        if vetted.n_rows is None:
            inputs = request.schema.inputs if request.schema and request.extend else ()
            names = [c.name for c in inputs if c.kind == "category" and not len(c.known_levels)]
            names += [name for name in plan.deciding if names and name not in names]
        else:
            names = [] if vetted.n_rows == sum(u.n_rows for u in self.units) else plan.deciding
        profile, kept_rows = self._scan(names)
        columns = {
            name: ColumnProfile(
                missing=vetted.missing.get(name, 0),
                single=name in self.single or plan.kinds.get(name, "text") == "text",
            )
            for name in plan.profiled
        }
        found = profile.columns if vetted.n_rows is None else {}
        profile = replace(profile, columns={**columns, **found})
        return self._source(profile, {}, kept_rows, int(bool(names)), vetted.n_rows is None)

    def _source(
        self,
        profile: TableProfile,
        unscanned: dict[str, ColumnProfile],
        kept_rows: Sequence[int],
        scans: int,
        may_drop: bool = False,
    ) -> Source:
        if self.is_kept and scans:  # later reads will not ask the store, and so would not notice
            files = {part.file: None for unit in self.units for part in unit.parts}
            check_all_unchanged([file for file in files if file.is_remote])
        unchecked = {name: np.shape(seen.total) for name, seen in unscanned.items()}
        pieces = []
        for number, index in ((n, i) for n, bundle in enumerate(self.bundles) for i in bundle):
            unit, n_rows = self.units[index], kept_rows[index]
            ready = replace(unit, unchecked=unchecked, drops_rows=may_drop or n_rows < unit.n_rows)
            piece = Piece(ready.read, *ready.locate(0), unit.n_rows, unit.n_rows, n_rows)
            reading = {"read_for_encoder": ready.read_for_encoder, "locate": ready.locate}
            pieces.append(replace(piece, bundle=number, load=self.loads[number], **reading))  # type: ignore[arg-type]
        profile = replace(profile, columns={**profile.columns, **unscanned})
        source = table_source(self.header, self.plan, profile, pieces, self.request, _LARGEST)
        if any(
            load and load.on_disk and load.nbytes > 4 * block.BLOCK_BYTES for load in self.loads
        ):
            self.request.warn(
                f"the row groups of {self.header.origin} are so large that each worker which takes "
                "a part of one fetches all of it, to its disk: `lss-dask convert` avoids that"
            )
        return replace(source, scans=scans)

    def _peek(self, names: Sequence[str]) -> dict[str, ColumnProfile]:
        """Profiles from the first rows, of the columns that show no missing value there.

        They give a vector's length, and a fill for missing values that only come at predict time.
        """
        if not (self.units and names):
            return {}
        budget, tasks = max(1, int(_PEEK_VALUES / self._width(names))), []
        for number, bundle in enumerate(self.bundles[:_PEEK_UNITS]):
            reads = []
            for unit in (self.units[index] for index in bundle if index < _PEEK_UNITS):
                if budget > 0:
                    reads.append(partial(unit.profile, 0, min(unit.n_rows, budget), names))
                    budget -= unit.n_rows
            if not reads:
                break
            if (load := self.loads[number]) and not load.keep:  # the next read will want it
                self.loads[number] = load = replace(load, keep=True)
            tasks.append(Loading(load, partial(_profile_all, reads)))
        profiles = (profile for profile, _ in self.workspace.runner.stream(tasks))
        profile, target = reduce(merge_profiles, profiles), self.units[0].plan.roles.get("target")
        if profile.n_rows == 0:
            return {}
        return {
            name: seen
            for name, seen in profile.columns.items()
            if not seen.missing and not (name == target and profile.n_dropped)
        }

    def _scan(self, names: Sequence[str]) -> tuple[TableProfile, list[int]]:
        """The profile of some columns, and how many of each unit's rows are kept."""
        units, rows = self.units, [unit.n_rows for unit in self.units]
        if not (units and names):
            return TableProfile(sum(rows)), rows
        loads = [
            load if load is None or load.keep else self._load(bundle, names)
            for load, bundle in zip(self.loads, self.bundles, strict=True)
        ]
        tasks = []
        for bundle, spans in self.groups:
            reads = [partial(units[s.piece].profile, s.start, s.stop, names) for s in spans]
            size = sum(map(len, spans))
            tasks.append(Loading(loads[bundle], partial(_profile_all, reads), size, "rows"))
        total, results = TableProfile(), self.workspace.runner.stream(tasks)
        for (_, spans), (profile, dropped) in zip(self.groups, results, strict=True):
            total = merge_profiles(total, profile)
            for span, count in zip(spans, dropped, strict=True):
                rows[span.piece] -= count
        return total, rows

    def _load(self, bundle: range, names: Sequence[str]) -> Load | None:
        """The load of some columns. A file that is small, or nearly all wanted, comes whole.

        A local row group has one only if it is split and fits in memory. Without it, each of its
        tasks would read the columns' dictionaries again.
        """
        units = [self.units[index] for index in bundle]
        blocks = units[0].n_rows * self.row_bytes / block.BLOCK_BYTES
        is_shared = _LARGEST < blocks <= BLOCKS_IN_MEMORY
        parts = [(p, unit) for unit in units for p in unit.parts if is_shared or p.file.is_remote]
        wants, nbytes, stored = [], 0.0, {id(unit): unit.stored(names) for unit in units if parts}
        for file, run in groupby(parts, lambda pair: pair[0].file):
            own, footer = list(run), self.footers[file.path]
            columns = stored[id(own[0][1])]
            share = sum(part.n_rows for part, _ in own) / sum(footer.rows)
            size = share * sum(footer.sizes[name] for name in columns) + footer.length
            if size >= _MOSTLY * file.size or file.size <= SMALL_FILE_BYTES:
                wants.append(Want.whole(file))
                nbytes += file.size
            else:
                groups = sorted({group for part, _ in own for group in part.groups})
                wants.append(want_of(file, footer.length, groups, frozenset(columns)))
                nbytes += size
        return Fetch(wants, nbytes=int(nbytes)) if is_shared else fetch_of(wants, int(nbytes))

    def _width(self, names: Sequence[str]) -> float:
        """Values in a row, going by the first file."""
        unit = self.units[0]
        widths = self.footers[unit.parts[0].file.path].widths
        return sum(max(widths.get(unit.plan.sources[name], 1), 1) for name in names)


def _distinct_columns(footers: Sequence[Footer]) -> list[FileColumns]:
    return list({id(footer.columns): footer.columns for footer in footers}.values())


def _header(file: DataFile, footers: Sequence[Footer], folders: Mapping[str, str]) -> Header:
    first = footers[0].columns
    # The first file gives the names, but a file without rows may have made up their types.
    by_trust = _distinct_columns(sorted(footers, key=lambda footer: not sum(footer.rows)))
    untyped = dict.fromkeys(first.kinds, "unknown")
    kinds = merged_kinds([untyped, *(columns.kinds for columns in by_trust)], folders)
    unused = dict.fromkeys(first.index, "it is a pandas index")
    if file.table is not None:
        known = set(map(fold, file.table.kinds))
        unused |= {n: "the Delta table's log lacks it" for n in kinds if fold(n) not in known}
    return Header(
        file.path,
        kinds,
        unused=unused,
        declared=first.declared,
        ordered=first.ordered,
        single=frozenset().union(*(columns.single for columns in by_trust)),
        values={name: kind_of(first.types[name]) for name in first.declared},
        zones=zones_of(by_trust[0].types),
    )


def _kept_types(plan: ColumnPlan, footers: Sequence[Footer]) -> dict[str, pa.DataType]:
    """A common type for each kept column whose type differs between files."""
    kept = {name: fold(source) for name, source in plan.sources.items() if name.startswith(KEPT)}
    found: dict[str, dict[pa.DataType, None]] = {source: {} for source in kept.values()}
    for columns in _distinct_columns([footer for footer in footers if kept and sum(footer.rows)]):
        for name, dtype in columns.types.items():
            if fold(name) in found:
                found[fold(name)][dtype] = None
    return {name: common_type(found[k]) for name, k in kept.items() if len(found[k]) > 1}


def _needing_a_scan(plan: ColumnPlan, alike: Sequence[_Listed], request: Request) -> set[str]:
    """The columns of these files that the footers say too little about to settle the schema."""
    if request.options.full_scan or plan.spelling.missing_codes:
        names = set(plan.kinds)
    else:
        names = {name for name, kind in plan.kinds.items() if kind in ("text", "unknown")}
        names |= plan.watched
    file, footer, constants = alike[0]
    nullable = set(chain.from_iterable(own.nullable or () for _, own, _ in alike))
    for name, kind in plan.kinds.items():
        source = plan.sources[name]
        found = footer.columns.kinds.get(source)
        if source in constants:
            if any(own[source] in plan.spelling.missing_numbers for _, _, own in alike):
                names.add(name)
        elif found != kind or source in nullable:
            names.add(name)
        guessed = request.schema is None and name in plan.features + tuple(plan.roles.values())
        guessed = guessed and name not in plan.declared.union(plan.hashed)
        if guessed and (kind, found) == ("text", "number"):
            raise InputError(
                f"column {name!r} holds numbers in {file.path} and text in another file: correct "
                f"it, or name it in {option('categorical')} or {option('drop')}"
            )
    return names


def _row_groups(
    alike: Sequence[_Listed], plan: ColumnPlan, kept: Mapping[str, pa.DataType]
) -> Iterator[RowGroups]:
    """The units of files with the same columns: single row groups, or runs of tiny ones."""
    kinds, tiny = alike[0][1].columns.kinds, block.BLOCK_BYTES / 16
    texts = frozenset(
        plan.sources[name]
        for name, kind in plan.kinds.items()
        if kind == "text" == kinds.get(plan.sources[name]) and name not in plan.tokens
    )
    parts, sizes = list[FilePart](), list[float]()
    for file, footer, constants in alike:
        widths = (footer.widths.get(source, 1) for source in plan.sources.values())
        row_bytes = 8 * (sum(widths) if footer.widths else len(plan.sources))
        first = first_row = n_rows = 0
        is_wanted = np.append(_may_match(footer, plan), False)
        for group, count in enumerate(footer.rows):
            if not is_wanted[group]:
                first, first_row = group + 1, first_row + count
                continue
            n_rows += count
            following = footer.rows[group + 1] if is_wanted[group + 1] else np.inf
            if n_rows and (n_rows + following) * row_bytes > tiny:
                parts.append(FilePart(file, range(first, group + 1), first_row, n_rows, constants))
                is_small_file = n_rows == sum(footer.rows) and n_rows * row_bytes <= tiny
                sizes.append(n_rows * row_bytes if is_small_file else np.inf)
                first, first_row, n_rows = group + 1, first_row + n_rows, 0
    for run in bundled(sizes, 4 * tiny):
        yield RowGroups(tuple(parts[index] for index in run), plan, texts, kept)


def _may_match(footer: Footer, plan: ColumnPlan) -> np.ndarray:
    """Which of a file's row groups its statistics do not rule out."""
    if plan.where is None or not footer.ranges:
        return np.ones(len(footer.rows), bool)
    unknown = [None] * len(footer.rows)
    return may_match(plan.where, lambda name: footer.ranges.get(plan.sources[name], unknown))


def _profile_all(tasks: Sequence[Callable[[], TableProfile]]) -> tuple[TableProfile, list[int]]:
    profiles = [task() for task in tasks]
    return reduce(merge_profiles, profiles), [profile.n_dropped for profile in profiles]
