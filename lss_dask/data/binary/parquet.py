"""Opening Parquet data sets, reading as little as the schema needs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa

from lss_dask import block
from lss_dask.data.binary.parquet_file import Footer, column_reader, read_footer, read_rows
from lss_dask.data.columns.cells import CellError, kind_of, only_chunk, to_floats
from lss_dask.data.columns.encode import Table, side_by_side
from lss_dask.data.columns.plan import KEPT, Header, Plan
from lss_dask.data.columns.planning import make_plan
from lss_dask.data.columns.profile import (
    ColumnProfile,
    Profile,
    check_role,
    drop_unlabelled,
    merge_profiles,
    profile_table,
)
from lss_dask.data.columns.tables import (
    Piece,
    as_type,
    common_type,
    hive_kinds,
    table_source,
    warn_of_extra_columns,
)
from lss_dask.data.draft import Draft, Findings, Portion
from lss_dask.data.layout import Span, arrange
from lss_dask.data.listing import DataFile
from lss_dask.data.names import fold
from lss_dask.data.request import Request, Source, Workspace
from lss_dask.errors import InputError

_LARGEST = 2  # blocks in a row group that is still read whole
_PEEK_VALUES = 2**20
_LONG_COLUMN = 2**14  # rows that repay a call of their own
_MANY_VALUES = 2**20  # so that a block keeps only a few files open


@dataclass(frozen=True)
class _OnDemand:
    num_rows: int
    read: Callable[[str], pa.ChunkedArray]

    def __getitem__(self, name: str) -> pa.ChunkedArray:
        return self.read(name)


@dataclass(frozen=True)
class RowGroups:
    """Consecutive row groups of a file.

    No scan has seen the `unchecked` columns, so each read checks them: that they are finite, and
    that a row has the shape given there. `kept` are the types that all files' kept columns fit.
    """

    file: DataFile
    groups: range
    first_row: int
    n_rows: int
    plan: Plan
    constants: Mapping[str, str]
    texts: frozenset[str]
    kept: Mapping[str, pa.DataType]
    unchecked: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    has_unlabelled: bool = False

    def conformed(self, start: int, stop: int, names: Sequence[str]) -> pa.Table:
        plan = self.plan.only(names)
        stored = [
            name for name in dict.fromkeys(plan.sources.values()) if name not in self.constants
        ]
        texts = [name for name in stored if name in self.texts]
        vectors = {plan.sources[name] for name, kind in plan.kinds.items() if kind == "vector"}
        raw = read_rows(self.file, self.groups, start, stop, stored, texts, vectors)
        columns = dict(zip(raw.column_names, raw.columns, strict=True))
        columns |= {name: pa.repeat(value, stop - start) for name, value in self.constants.items()}
        table = plan.conform(columns)
        for name in self.kept.keys() & plan.sources.keys():
            position = table.column_names.index(name)
            table = table.set_column(position, name, as_type(table[name], self.kept[name]))
        return table

    def profile(self, start: int, stop: int, names: Sequence[str]) -> Profile:
        return self.portion(start, stop, names).profile

    def portion(self, start: int, stop: int, names: Sequence[str]) -> Portion:
        try:
            return Portion(
                *profile_table(self.conformed(start, stop, names), self.plan.only(names))
            )
        except CellError as error:
            raise error.after(self.first_row + start).at(self.file.path) from None

    def whole_portion(self, start: int, stop: int) -> Portion:
        """Of every column. Where it can, numbers are summed and copied while in cache."""
        plan, names = self.plan, list(self.plan.kinds)
        numbers = tuple(name for name in plan.features if plan.kinds.get(name) == "number")
        if not (numbers and self._goes_by_column(start, stop, names)) or self.kept or plan.watched:
            return self.portion(start, stop, names)
        read = column_reader(self.file, self.groups, sorted(self.texts))
        matrix, totals = np.empty((0, 0)), np.empty(len(numbers))
        for slot, name in enumerate(numbers):
            values = to_floats(only_chunk(self._column(read, name)))
            if not np.can_cast(values.dtype, matrix.dtype) or not slot:
                room = pa.allocate_buffer(values.nbytes * len(numbers))  # reused, unlike NumPy's
                earlier, shape = matrix, (self.n_rows, len(numbers))
                matrix = np.ndarray(shape, values.dtype, room, order="F")
                matrix[: len(earlier), :slot] = earlier[:, :slot]
            matrix[:, slot] = values
            with np.errstate(all="ignore"):
                totals[slot] = values.sum(dtype=float)
        try:
            others = self.conformed(start, stop, [name for name in names if name not in numbers])
            return Portion(*side_by_side(numbers, matrix, others, plan, totals=totals))
        except CellError as error:
            raise error.after(self.first_row).at(self.file.path) from None

    def _goes_by_column(self, start: int, stop: int, names: Sequence[str]) -> bool:
        is_whole = self.file.is_local and stop - start == self.n_rows and not self.has_unlabelled
        return is_whole and self.n_rows >= max(_LONG_COLUMN, _MANY_VALUES / len(names))

    def read(self, start: int, stop: int, names: Sequence[str]) -> pa.Table:
        target = [self.plan.roles["target"]] if self.has_unlabelled else []
        try:
            table = self.conformed(start, stop, [*names, *target])
            for name in self.unchecked.keys() & set(names):
                self._check(to_floats(only_chunk(table[name])), name)
        except CellError as error:
            raise error.after(self.first_row + start).at(self.file.path) from None
        return drop_unlabelled(table, self.plan)[0] if target else table

    def read_for_encoder(self, start: int, stop: int, names: Sequence[str]) -> Table:
        """Where it can, one column at a time: decoded, checked and copied while in cache."""
        if not self._goes_by_column(start, stop, names):
            return self.read(start, stop, names)
        read = column_reader(self.file, self.groups, sorted(self.texts))
        return _OnDemand(self.n_rows, partial(self._column, read))

    def _column(self, read: Callable[[str], pa.ChunkedArray], name: str) -> pa.ChunkedArray:
        source = self.plan.sources[name]
        is_constant = source in self.constants
        raw = pa.repeat(self.constants[source], self.n_rows) if is_constant else read(source)
        try:
            cells = self.plan.conform_one(name, raw)
            if name in self.unchecked:
                self._check(to_floats(cells), name)
        except CellError as error:
            raise error.after(self.first_row).at(self.file.path) from None
        return pa.chunked_array([cells])

    def _check(self, values: np.ndarray, name: str) -> None:
        if values.shape[1:] != self.unchecked[name]:
            raise CellError(0, name, "lists change their length here")
        with np.errstate(all="ignore"):
            suspect = values.dtype.kind == "f" and not np.isfinite(np.vdot(values, values))
        if suspect and len(bad := np.argwhere(~np.isfinite(values))):
            nan = "NaN, which Parquet does not count as missing: --full-scan makes it count"
            problem = nan if np.isnan(values[tuple(bad[0])]) else "infinite"
            raise CellError(bad[0][0], name, f"the value is {problem}")
        for role in ("weight", "exposure"):
            if self.plan.roles.get(role) == name:
                check_role(values, role, name)


def open_parquet(files: Sequence[DataFile], request: Request, workspace: Workspace) -> Draft:
    footers = list(workspace.runner.stream([partial(read_footer, file) for file in files]))
    folders = hive_kinds(files, request)
    header = _header(files[0].path, footers, folders)
    plan = make_plan(header, request)
    units: list[RowGroups] = []
    doubtful: set[str] = set()
    single, kept = set(plan.kinds), _kept_types(plan, footers)
    for file, footer in zip(files, footers, strict=True):
        constants = {
            k: v for k, v in file.hive_keys.items() if k in folders and k not in footer.kinds
        }
        data = [name for name in [*footer.kinds, *constants] if name not in footer.index]
        warn_of_extra_columns(data, header, file.path, request)
        local = plan.for_table([*footer.kinds, *constants], file.path)
        if sum(footer.rows):
            doubtful |= _needing_a_scan(local, footer, constants, file.path, request)
            single &= {name for name in single if local.sources[name] in footer.single}
            units += _row_groups(file, footer, local, constants, kept)
    table = _Table(header, plan, request, units, footers[0], workspace)
    rows = [unit.n_rows for unit in units]
    row_bytes = 8 * _width(units[0], list(plan.kinds), footers[0]) if units else 0
    groups = arrange(rows, [count * row_bytes for count in rows], _LARGEST)
    parts = [tuple((units[span.piece], span) for span in spans) for spans in groups]
    settle, scan = partial(table.settle, groups), partial(table.scan, doubtful, single)
    return Draft(header, plan, request, parts, _portions, settle, scan, n_rows=sum(rows))


def _portions(parts: Sequence[tuple[RowGroups, Span]]) -> Iterator[Portion]:
    return (unit.whole_portion(span.start, span.stop) for unit, span in parts)


@dataclass(frozen=True)
class _Table:
    """The two ways from a data set's row groups to its source. `footer` is the first file's."""

    header: Header
    plan: Plan
    request: Request
    units: Sequence[RowGroups]
    footer: Footer
    workspace: Workspace

    def settle(self, groups: Sequence[Sequence[Span]], found: Findings) -> Source:
        """After a read of every column."""
        kept_rows = [0] * len(self.units)
        for spans, tallies in zip(groups, found.by_unit, strict=True):
            for span, tally in zip(spans, tallies, strict=True):
                kept_rows[span.piece] += tally.n_rows
        return replace(self._source(found.whole_profile, {}, kept_rows), scans=1)

    def scan(self, doubtful: set[str], single: set[str]) -> Source:
        """Reading only the `doubtful` columns, and the first rows of the others."""
        units, names = self.units, list(self.plan.kinds)
        peeked = _peek(units, [n for n in names if n not in doubtful], self.footer, self.workspace)
        unscanned = {name: replace(seen, single=name in single) for name, seen in peeked.items()}
        scanned = [name for name in names if name not in unscanned]
        if scanned and (weight := self.plan.roles.get("weight")) in unscanned:
            scanned.append(weight)  # it says which rows count
            del unscanned[weight]
        profile, kept_rows = _scan(units, scanned, self.footer, self.workspace)
        source = self._source(profile, unscanned, kept_rows)
        return replace(source, scans=int(bool(scanned and units)))

    def _source(
        self, profile: Profile, unscanned: dict[str, ColumnProfile], kept_rows: Sequence[int]
    ) -> Source:
        columns = (
            dict.fromkeys(self.plan.profiled, ColumnProfile()) | dict(profile.columns) | unscanned
        )
        unchecked = {name: np.shape(seen.total) for name, seen in unscanned.items()}
        pieces = []
        for unit, n_rows in zip(self.units, kept_rows, strict=True):
            ready = replace(unit, unchecked=unchecked, has_unlabelled=n_rows < unit.n_rows)
            sizes = unit.first_row, unit.n_rows, unit.n_rows, n_rows
            piece = Piece(ready.read, unit.file.path, *sizes)
            pieces.append(replace(piece, read_for_encoder=ready.read_for_encoder))
        profile = replace(profile, columns=columns)
        source = table_source(self.header, self.plan, profile, pieces, self.request, _LARGEST)
        if pieces and not self.units[0].file.is_local and len(source.partitions) > 3 * len(pieces):
            self.request.warn(
                f"the row groups of {self.header.origin} are so large that parts of each are "
                "fetched several times in a pass: `lss-dask convert` makes passes faster"
            )
        return source


def _header(origin: str, footers: Sequence[Footer], folders: Mapping[str, str]) -> Header:
    seen: dict[str, str] = {}
    for footer in sorted(footers, key=lambda footer: not sum(footer.rows)):
        for name, kind in footer.kinds.items():
            if kind != "unknown":
                seen.setdefault(fold(name), kind)
    kinds = {name: seen.get(fold(name), kind) for name, kind in footers[0].kinds.items()}
    kinds |= {name: kind for name, kind in folders.items() if name not in kinds}
    return Header(
        origin,
        kinds,
        unused=dict.fromkeys(footers[0].index, "it is a pandas index"),
        declared=footers[0].declared,
        ordered=footers[0].ordered,
        values={name: kind_of(footers[0].types[name]) for name in footers[0].declared},
    )


def _kept_types(plan: Plan, footers: Sequence[Footer]) -> dict[str, pa.DataType]:
    """Of the kept columns whose type differs between files."""
    kept = {name: fold(source) for name, source in plan.sources.items() if name.startswith(KEPT)}
    found: dict[str, dict[pa.DataType, None]] = {source: {} for source in kept.values()}
    for footer in footers if kept else ():
        for name, dtype in footer.types.items():
            if sum(footer.rows) and fold(name) in found:
                found[fold(name)][dtype] = None
    return {name: common_type(found[k]) for name, k in kept.items() if len(found[k]) > 1}


def _needing_a_scan(
    plan: Plan, footer: Footer, constants: Mapping[str, str], origin: str, request: Request
) -> set[str]:
    if request.options.full_scan or plan.spelling.missing_codes:
        names = set(plan.kinds)
    else:
        names = {name for name, kind in plan.kinds.items() if kind in ("text", "unknown")}
        names |= plan.watched
    for name, kind in plan.kinds.items():
        source = plan.sources[name]
        found = footer.kinds.get(source)
        if source in constants:
            if constants[source] in plan.spelling.missing_numbers:
                names.add(name)
        elif found != kind or source in footer.nullable:
            names.add(name)
        guessed = request.schema is None and name not in plan.declared | plan.hashed
        if guessed and (kind, found) == ("text", "number"):
            raise InputError(
                f"column {name!r} holds numbers in {origin} and text in another file: correct "
                "it, or name it in --categorical or --drop"
            )
    return names


def _row_groups(
    file: DataFile,
    footer: Footer,
    plan: Plan,
    constants: Mapping[str, str],
    kept: Mapping[str, pa.DataType],
) -> Iterator[RowGroups]:
    """Each row group, or a run of them where they are tiny."""
    texts = frozenset(
        plan.sources[name]
        for name, kind in plan.kinds.items()
        if kind == "text" == footer.kinds.get(plan.sources[name])
    )
    row_bytes = 8 * sum(footer.widths.get(source, 1) for source in plan.sources.values())
    first = first_row = n_rows = 0
    for group, count in enumerate(footer.rows):
        n_rows += count
        following = footer.rows[group + 1] if group + 1 < len(footer.rows) else np.inf
        if n_rows and (n_rows + following) * row_bytes > block.BLOCK_BYTES / 16:
            yield RowGroups(
                file, range(first, group + 1), first_row, n_rows, plan, constants, texts, kept
            )
            first, first_row, n_rows = group + 1, first_row + n_rows, 0


def _width(unit: RowGroups, names: Sequence[str], footer: Footer) -> float:
    return sum(max(footer.widths.get(unit.plan.sources[name], 1), 1) for name in names)


def _peek(
    units: Sequence[RowGroups], names: Sequence[str], footer: Footer, workspace: Workspace
) -> dict[str, ColumnProfile]:
    """Profiles from the first rows, of the columns that show no missing value there.

    They give a vector's length, and a fill for missing values that only come at predict time.
    """
    if not (units and names):
        return {}
    budget = max(1, int(_PEEK_VALUES / _width(units[0], names, footer)))
    parts = []
    for unit in units[:8]:
        if budget > 0:
            parts.append(partial(unit.profile, 0, min(unit.n_rows, budget), names))
            budget -= unit.n_rows
    profile = workspace.runner.reduce(parts, merge_profiles)
    target = units[0].plan.roles.get("target")
    if profile.n_rows == 0:
        return {}
    return {
        name: seen
        for name, seen in profile.columns.items()
        if not seen.missing and not (name == target and profile.n_dropped)
    }


def _scan(
    units: Sequence[RowGroups], names: Sequence[str], footer: Footer, workspace: Workspace
) -> tuple[Profile, list[int]]:
    """The profile of some columns, and how many of each unit's rows have a target."""
    rows = [unit.n_rows for unit in units]
    if not (units and names):
        return Profile(sum(rows)), rows
    row_bytes = 8 * _width(units[0], names, footer)
    groups = arrange(rows, [count * row_bytes for count in rows], _LARGEST)
    tasks = [
        partial(
            _profile_all, [partial(units[s.piece].profile, s.start, s.stop, names) for s in spans]
        )
        for spans in groups
    ]
    total = Profile()
    for spans, (profile, dropped) in zip(groups, workspace.runner.stream(tasks), strict=True):
        total = merge_profiles(total, profile)
        for span, count in zip(spans, dropped, strict=True):
            rows[span.piece] -= count
    return total, rows


def _profile_all(tasks: Sequence[Callable[[], Profile]]) -> tuple[Profile, list[int]]:
    profiles = [task() for task in tasks]
    return reduce(merge_profiles, profiles), [profile.n_dropped for profile in profiles]
