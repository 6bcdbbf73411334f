"""Opening JSON Lines: an object on each line, whose keys are the columns."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from lss_dask.data.columns.cells import CellError, Spelling, guess_kind, kind_of
from lss_dask.data.columns.plan import KEPT, ColumnPlan, Header
from lss_dask.data.columns.planning import make_plan
from lss_dask.data.columns.profile import profile_table
from lss_dask.data.columns.tables import columns_of, common_type, folder_values, hive_kinds
from lss_dask.data.data_file import DataFile
from lss_dask.data.names import Names
from lss_dask.data.options import ReadOptions
from lss_dask.data.request import Request, Workspace, listed
from lss_dask.data.text.bundles import Bundles
from lss_dask.data.text.csv_files import report_events
from lss_dask.data.text.csv_rows import REPAIRED
from lss_dask.data.text.parsing import ParsedChunk, TextFile, stretches_of, unscanned_table
from lss_dask.data.text.text import Chunk, Quoting, read_head
from lss_dask.data.unscanned import UnscannedTable
from lss_dask.errors import InputError, option

_Rows = tuple[
    pa.Table, list[str], set[str]
]  # with all keys, and those that mix strings and numbers
_LATE_KEY = "late key "  # how the name of such an event starts


@dataclass(frozen=True)
class _Start:
    """What a file's first lines show."""

    types: Mapping[str, pa.DataType]
    kinds: Mapping[str, str]
    encoding: str
    seekable: bool
    whole: bool


def looks_like_json_lines(file: DataFile, options: ReadOptions) -> bool:
    line = read_head(file, options.encoding).data.removeprefix(b"\xef\xbb\xbf").lstrip()
    return line.startswith(b"{") and line.splitlines()[0].rstrip().endswith(b"}")


def open_json_lines(
    files: Sequence[DataFile], request: Request, workspace: Workspace
) -> UnscannedTable:
    bundles = Bundles(files, workspace)
    starts = bundles.look(partial(_read_start, options=request.options), files)
    kinds: dict[str, str] = {}
    for start in starts:  # a writer may omit a key that has no value
        kinds |= {k: v for k, v in start.kinds.items() if kinds.get(k, "unknown") == "unknown"}
    if not kinds:
        raise InputError(f"{files[0].path} is empty")
    if not all(start.whole for start in starts):
        seen = Names(list(kinds), files[0].path)
        kinds |= {name: "unknown" for name in _expected(request) if not seen.find(name)}
    folders = {k: v for k, v in hive_kinds(files, request).items() if k not in kinds}
    header = Header(files[0].path, kinds | folders)
    plan = make_plan(header, request)
    types = {
        name: common_type(dict.fromkeys(start.types.get(name, pa.null()) for start in starts))
        for name in plan.sources.values()
        if name not in folders
    }
    units = []
    for file, start in zip(files, starts, strict=True):
        parser = _JsonParser(plan, types, frozenset(kinds), folder_values(file, folders, kinds))
        units += stretches_of(TextFile(file, start.encoding, start.seekable, Quoting(), parser))
    return unscanned_table(header, plan, request, units, bundles, _report)


def _expected(request: Request) -> Sequence[str]:
    """Names that may first appear below the lines that were looked at."""
    schema = request.schema
    if schema is None:
        words = (word for word in request.columns.features if word not in ("first", "last"))
        return [word for word in words if not word.lstrip("-").isdigit()]
    return () if schema.is_array or schema.positional else schema.source_names


def _report(events: Counter[str], request: Request) -> None:
    report_events(events, request)
    late = sorted(event.removeprefix(_LATE_KEY) for event in events if event.startswith(_LATE_KEY))
    if late and request.schema is None and not request.columns.features:
        request.warn(
            f"keys that no file's first lines have are left out: {listed(late)} (see "
            f"{option('features')})"
        )


def _read_start(file: DataFile, options: ReadOptions) -> _Start:
    head = read_head(file, options.encoding)
    try:
        rows = list(_objects(head.data.removeprefix(b"\xef\xbb\xbf")))
    except CellError as error:
        raise error.at(file.path) from None
    types, kinds = {}, {}
    for name in dict.fromkeys(key for row in rows for key in row):
        cells = [row.get(name) for row in rows]
        types[name] = (column := _column(cells)).type
        kinds[name] = kind_of(column.type)
        if any(isinstance(cell, dict | list) for cell in cells):
            kinds[name] = kinds[name] if kinds[name] in ("vector", "list") else "other"
        elif any(isinstance(cell, int | float) for cell in cells) and kinds[name] == "text":
            kinds[name] = guess_kind(column.drop_null().to_pylist(), Spelling(options.na_values))
    return _Start(types, kinds, head.encoding, head.seekable, head.whole)


def _lines(data: bytes) -> Iterator[tuple[int, bytes]]:
    return ((number, line) for number, line in enumerate(data.splitlines()) if line.strip())


def _objects(data: bytes) -> Iterator[dict[str, Any]]:
    for row, (number, line) in enumerate(_lines(data)):
        try:
            found = json.loads(line)
        except (ValueError, RecursionError):
            found = None
        if not isinstance(found, dict):
            text = line[:60].decode(errors="ignore")
            problem = f"{text!r} is not a whole JSON object, as each line of JSON Lines must be"
            raise CellError(row, None, problem, number)
        yield found


def _column(cells: Sequence[Any]) -> pa.Array:
    """The cells as an array, which holds text if they have no type in common."""
    types = set(map(type, cells)) - {type(None)}
    if list in types and dict not in types:  # a lone value among lists is a list of one
        lists = [[] if c is None else c if isinstance(c, list) else [c] for c in cells]
        elements = _column([element for own in lists for element in own])
        ends = pa.array(accumulate(map(len, lists), initial=0), pa.int32())
        return pa.ListArray.from_arrays(ends, elements, mask=pa.array([c is None for c in cells]))
    try:
        return _texts(cells) if bool in types and len(types) > 1 else pa.array(cells)
    except (pa.ArrowException, OverflowError, UnicodeError):
        return _texts(cells)


def _texts(cells: Iterable[Any]) -> pa.Array:
    def text(cell: Any) -> str:
        return cell.encode(errors="replace").decode() if isinstance(cell, str) else json.dumps(cell)

    return pa.array([None if cell is None else text(cell) for cell in cells], pa.string())


@dataclass(frozen=True)
class _JsonParser:
    """Parses chunks. `keys` and `types` are the keys and column types seen in the first lines."""

    plan: ColumnPlan
    types: Mapping[str, pa.DataType]
    keys: frozenset[str]
    constants: Mapping[str, str]

    def __call__(self, chunk: Chunk) -> ParsedChunk:
        try:
            raw, keys, mixed = self._by_arrow(chunk.data) or self._by_line(chunk.data)
            columns = columns_of(raw, self.constants)
            table = self._with_late_texts(columns, mixed).conform(columns)
            table, profile = profile_table(table.combine_chunks(), self.plan)
        except CellError as error:
            line = next((n for n, _ in islice(_lines(chunk.data), error.row, None)), None)
            raise CellError(error.row, error.column, error.problem, line) from None
        events = Counter({_LATE_KEY + key: 1 for key in keys if key not in self.keys})
        events[REPAIRED] = int(chunk.repaired)
        return ParsedChunk(table, profile.n_read, profile, events)

    def _with_late_texts(self, columns: Mapping[str, Any], mixed: Collection[str]) -> ColumnPlan:
        """The plan, in which a key that began as null is text if it has strings and no numbers."""
        kinds = dict(self.plan.kinds)
        for name in (name for name, kind in kinds.items() if kind == "unknown"):
            column = columns[source := self.plan.sources[name]]
            if kind_of(column.type) == "text" and source not in mixed:
                words = pc.unique(column).drop_null()[:1000].to_pylist()
                kinds[name] = (
                    "unknown" if guess_kind(words, self.plan.spelling) == "unknown" else "text"
                )
        return replace(self.plan, kinds=kinds)

    def _kept(self) -> set[str]:
        return {source for name, source in self.plan.sources.items() if name.startswith(KEPT)}

    def _wanted_types(self) -> dict[str, pa.DataType]:
        """Text stays text, where Arrow would make dates of it; a fraction may come late.

        A whole number outside a list stays whole, since it may be an id that a double would round.
        """
        wider = {"vector": pa.list_(pa.float64())}
        types = {k: pa.string() if pa.types.is_null(v) else v for k, v in self.types.items()}
        kept = self._kept()
        for name, kind in self.plan.kinds.items():
            source = self.plan.sources[name]
            if source in types and source not in kept and kind == kind_of(types[source]):
                types[source] = wider.get(kind, types[source])
        return types

    def _by_arrow(self, data: bytes) -> _Rows | None:
        """The rows and their keys, if each key holds one type."""
        schema = pa.schema(self._wanted_types())
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
                pyarrow.json.ParseOptions(explicit_schema=schema),
            )
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None
        return table.select(schema.names), table.column_names, set()

    def _by_line(self, data: bytes) -> _Rows:
        """A slower parse, which allows mixed types in a key and tells which line is wrong."""
        rows, kept, columns = list(_objects(data)), self._kept(), {}
        for name, dtype in self._wanted_types().items():
            cells = [row.get(name) for row in rows]
            columns[name] = _as_kept(cells, dtype, name) if name in kept else _column(cells)
        mixed = {key for row in rows for key, cell in row.items() if isinstance(cell, int | float)}
        keys = list({key for row in rows for key in row})
        return pa.table(columns or {"": pa.nulls(len(rows))}), keys, mixed


def _as_kept(cells: Sequence[Any], dtype: pa.DataType, name: str) -> pa.Array:
    """The cells of a `keep` column as `dtype`, since the output file needs one type for it."""
    if pa.types.is_string(dtype):
        return _texts(cells)
    try:
        return _column(cells).cast(dtype)
    except pa.ArrowException as error:
        problem = (
            f"{option('keep')} needs one type, and below here the values are not all {dtype} "
            f"({error})"
        )
        raise CellError(0, name, problem) from None
