"""Parsing files once, on the workers.

The tables stay with the worker that made them, in its memory or on its own disk, and are parsed
again if it is lost. With the option `scratch`, they go to a folder that all workers share.
"""

from __future__ import annotations

import pickle
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, groupby, islice
from types import SimpleNamespace
from typing import Any

import pyarrow as pa

from lss_dask import block
from lss_dask.block import Partition, Runner
from lss_dask.data.columns.cells import CellError
from lss_dask.data.columns.plan import ColumnPlan, Header
from lss_dask.data.columns.profile import TableProfile, merge_profiles
from lss_dask.data.columns.tables import Piece, table_source
from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import BLOCKS_IN_MEMORY, Want, fetch_of
from lss_dask.data.request import Request, Source
from lss_dask.data.scratch import Scratch
from lss_dask.data.text.bundles import Bundles
from lss_dask.data.text.text import (
    LINE_SEARCH_BYTES,
    Chunk,
    Quoting,
    byte_spans,
    count_lines,
    cut_stream,
    make_chunk,
    open_text,
    read_blocks,
    read_span,
)
from lss_dask.data.unscanned import Batch, OutOfOrderError, TableScan, UnscannedTable
from lss_dask.files.spool import Extent, spool
from lss_dask.loading import Load, Loading

Merge = Callable[[Any, Any], Any]
_SPANS_ALONE, _MOST_SPANS = 1024, 8


@dataclass(frozen=True)
class ParsedChunk:
    """The table made from `n_read` rows, a summary that merges, and counts of things to tell."""

    table: pa.Table
    n_read: int
    summary: Any
    events: Counter[str] = field(default_factory=Counter)
    n_lines: int = 0


@dataclass(frozen=True)
class TextFile:
    """A file and how to parse it. `parse` raises CellError with places within the chunk."""

    file: DataFile
    encoding: str
    splittable: bool
    quoting: Quoting
    parse: Callable[[Chunk], ParsedChunk]


@dataclass(frozen=True)
class Unit(ABC):
    """A part of a file that can be parsed apart from the rest."""

    file: DataFile

    @abstractmethod
    def chunks(self) -> Iterator[ParsedChunk]:
        """The parsed chunks, of which there is at least one. A CellError counts within a chunk."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The unit's size in storage."""

    @property
    def wants(self) -> list[Want]:
        """What can be fetched before the parsing starts."""
        return []


@dataclass(frozen=True)
class Stretch(Unit):
    """A span of a text file's bytes, or with None all of it."""

    text: TextFile
    span: tuple[int, int] | None

    @property
    def nbytes(self) -> int:
        return self.span[1] - self.span[0] if self.span else self.file.size

    @property
    def wants(self) -> list[Want]:
        return (
            [Want(self.file, [(self.span[0], self.span[1] + LINE_SEARCH_BYTES)])]
            if self.span
            else []
        )

    def chunks(self) -> Iterator[ParsedChunk]:
        for chunk in self._cut():
            yield replace(self.text.parse(chunk), n_lines=count_lines(chunk.data))

    def _cut(self) -> Iterator[Chunk]:
        """The text in chunks. Raises OutOfOrderError if the span ends inside a quoted field."""
        text, path = self.text, self.text.file.path
        if self.span is None:
            with open_text(text.file, is_streamed=True) as (content, _):
                yield from cut_stream(read_blocks(content), text.encoding, text.quoting, path)
        else:
            data, last = read_span(text.file, *self.span), self.span[1] == text.file.size
            if not last and text.quoting.left_open(data, len(data)) is not None:
                raise OutOfOrderError
            yield make_chunk(data, self.span[0] == 0, last, text.encoding, path)


@dataclass(frozen=True, eq=False)
class _Spooled:
    """A chunk on this worker's disk. Its summary lies there too, since it may hold many levels."""

    table: Extent
    rest: Extent

    @staticmethod
    def of(chunk: ParsedChunk) -> _Spooled:
        pieces: list[Any] = []  # Arrow hands over the columns' own buffers, so none is copied
        sink = pa.PythonFile(SimpleNamespace(write=pieces.append, closed=False), "w")
        with pa.ipc.new_stream(sink, chunk.table.schema) as writer:
            writer.write_table(chunk.table)
        return _Spooled(spool(*pieces), spool(pickle.dumps(replace(chunk, table=None))))

    def read_table(self) -> pa.Table:
        return pa.ipc.open_stream(pa.py_buffer(self.table.view())).read_all()

    def read(self) -> ParsedChunk:
        return replace(pickle.loads(self.rest.view()), table=self.read_table())


@dataclass(eq=False)
class _Tables:
    """The chunks of each unit. A failure is kept in its place, after the chunks before it."""

    units: list[list[ParsedChunk | _Spooled | CellError | OutOfOrderError]]
    nbytes: int = 0
    is_portable: bool = True

    def chunks(self, unit: int) -> Iterator[ParsedChunk]:
        for chunk in self.units[unit]:
            if isinstance(chunk, Exception):
                raise copy(chunk)  # which leaves the kept one without a traceback
            yield chunk.read() if isinstance(chunk, _Spooled) else chunk

    def table(self, unit: int, number: int) -> pa.Table:
        chunk = self.units[unit][number]
        assert not isinstance(chunk, Exception)  # the first read would have ended there
        return chunk.read_table() if isinstance(chunk, _Spooled) else chunk.table


@dataclass(frozen=True, eq=False)
class Parse(Load):
    """Parses some units. It is the load numbered `bundle` of its source."""

    units: Sequence[Unit]
    bundle: int
    scratch: Scratch | None

    def run(self) -> _Tables:
        tables = _Tables([[] for _ in self.units])
        for index, (unit, kept) in enumerate(zip(self.units, tables.units, strict=True)):
            try:
                for number, chunk in enumerate(unit.chunks()):
                    if self.scratch:
                        self.scratch.write(chunk.table, self._file_name(index, number))
                    if self.on_disk or tables.nbytes > BLOCKS_IN_MEMORY * block.BLOCK_BYTES:
                        kept.append(_Spooled.of(chunk))
                        tables.is_portable = False
                    else:
                        kept.append(chunk)
                        tables.nbytes += chunk.table.get_total_buffer_size()
                if unit.file.is_local:  # a remote one is checked by each request
                    unit.file.check_unchanged()
            except (CellError, OutOfOrderError) as error:
                kept.append(copy(error))
        return tables

    def piece(self, unit: int, number: int, n_read: int, n_rows: int, nbytes: int = 0) -> Piece:
        read, path = partial(self._read, unit, number), self.units[unit].file.path
        load = None if self.scratch else self
        return Piece(read, path, 0, n_read, n_rows, n_rows, nbytes, None, self.bundle, load)

    def _file_name(self, unit: int, number: int) -> str:
        return f"{self.name}-{unit}-{number}"

    def _read(self, unit: int, number: int, start: int, stop: int, names: Any) -> pa.Table:
        # A run that resumed has taken the first read from its checkpoint, and has no scratch files.
        table = self.scratch.read(self._file_name(unit, number)) if self.scratch else None
        table = self.content().table(unit, number) if table is None else table
        return table.slice(start, stop - start)


@dataclass
class Parsed:
    """What came of some consecutive chunks. `sizes` has each one's rows read, rows and bytes.

    An error comes back as a value, because only the driver knows how many rows precede it.
    `torn` says that a span ended inside a quoted field, so that the file cannot be split.
    """

    sizes: list[tuple[int, int, int]] = field(default_factory=list)
    n_read: int = 0
    n_lines: int = 0
    summary: Any = None
    events: Counter[str] = field(default_factory=Counter)
    error: CellError | None = None
    torn: bool = False

    def add(self, later: Parsed, merge: Merge) -> None:
        if later.error is not None:
            self.error = later.error.after(self.n_read, self.n_lines)
            return
        self.sizes += later.sizes
        self.n_read += later.n_read
        self.n_lines += later.n_lines
        self.summary = later.summary if self.summary is None else merge(self.summary, later.summary)
        self.events += later.events


def stretches_of(text: TextFile) -> list[Stretch]:
    """The stretches of a file that can be parsed apart."""
    spans = byte_spans(text.file.size) if text.splittable and not text.file.made_by else []
    return [Stretch(text.file, text, span) for span in (spans if len(spans) > 1 else [None])]


def parses_of(units: Sequence[Unit], bundles: Bundles) -> list[Parse]:
    """The loads of these units, in order. Of very large data, each takes several spans."""
    if scratch := bundles.workspace.scratch:
        scratch.create()
    keeping: dict[str, Any] = {} if scratch else {"keep": True, "on_disk": bundles.on_disk}
    step, parses = min(1 + len(units) // _SPANS_ALONE, _MOST_SPANS), list[Parse]()
    for number, run in groupby(units, lambda unit: bundles.number_of(unit.file)):
        own, whole = list(run), bundles.loads[number]
        size = step if own[0].file == own[-1].file else len(own)
        for some in (own[first : first + size] for first in range(0, len(own), size)):
            base = whole or fetch_of(want for unit in some for want in unit.wants)
            nbytes = sum(unit.nbytes for unit in some)
            parses.append(Parse(some, len(parses), scratch, nbytes=nbytes, base=base, **keeping))
    return parses


def unscanned_table(
    header: Header,
    plan: ColumnPlan,
    request: Request,
    units: Sequence[Unit],
    bundles: Bundles,
    report: Callable[[Counter[str], Request], None] | None = None,
) -> UnscannedTable:
    """The table that these units hold. `report` tells the user of events such as empty rows."""
    parses = parses_of(units, bundles)

    def source_of(pieces: list[Piece], profile: TableProfile, events: Counter[str]) -> Source:
        if report:
            report(events, request)
        return replace(table_source(header, plan, profile, pieces, request), scans=1)

    def settle(found: TableScan) -> Source:
        return source_of(_pieces_found(parses, found), found.whole_profile, found.events)

    def scan() -> Source:
        return source_of(*parse_files(parses, merge_profiles, bundles.workspace.runner))

    tasks = [Partition(parse.content, None, parse.nbytes, load=parse) for parse in parses]
    return UnscannedTable(header, plan, request, tasks, _batches_of_tables, settle, scan)


def parse_files(
    parses: Sequence[Parse], merge: Merge, runner: Runner
) -> tuple[list[Piece], Any, Counter[str]]:
    """The files' pieces in order, with their merged summaries and events."""

    def parsed(loads: Sequence[Parse]) -> Iterator[Parsed]:
        tasks = [Loading(p, partial(_summarise, p, merge), p.nbytes, "bytes") for p in loads]
        return chain.from_iterable(runner.stream(tasks))

    results, pieces, total = parsed(parses), list[Piece](), Parsed()
    units = ((parse, index) for parse in parses for index in range(len(parse.units)))
    for file, run in groupby(units, lambda pair: pair[0].units[pair[1]].file):
        places = list(run)
        found = list(islice(results, len(places)))
        if (whole := _gather(found, merge)).torn:
            places = [(_unsplit(places[0][0]), 0)]
            found = list(parsed([places[0][0]]))
            whole = _gather(found, merge)
        if whole.error is not None:
            raise whole.error.at(file.path)
        for (parse, index), result in zip(places, found, strict=True):
            pieces += [parse.piece(index, n, *sizes) for n, sizes in enumerate(result.sizes)]
        total.add(whole, merge)
    return list(_numbered(pieces)), total.summary, total.events


def _unsplit(parse: Parse) -> Parse:
    """The load of the whole file, of which `parse` has the first spans."""
    first = parse.units[0]
    assert isinstance(first, Stretch)
    whole = [replace(first, span=None)]
    return Parse(whole, parse.bundle, parse.scratch, keep=parse.keep, on_disk=parse.on_disk)


def _batches_of_tables(tables: _Tables) -> Iterator[Batch]:
    for unit in range(len(tables.units)):
        for number, chunk in enumerate(tables.chunks(unit)):
            yield Batch(chunk.table, chunk.summary, events=chunk.events, starts_unit=not number)


def _pieces_found(parses: Sequence[Parse], found: TableScan) -> list[Piece]:
    pieces = []
    for parse, tallies in zip(parses, found.by_unit, strict=True):
        unit = number = -1
        for counts in tallies:
            unit, number = (unit + 1, 0) if counts.starts_unit else (unit, number + 1)
            pieces.append(parse.piece(unit, number, counts.n_read, counts.n_rows))
    return list(_numbered(pieces))


def _numbered(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """The pieces, with `first_row` set to where each starts in its file."""
    for _, run in groupby(pieces, lambda piece: piece.origin):
        first_row = 0
        for piece in run:
            yield replace(piece, first_row=first_row)
            first_row += piece.n_read


def _gather(results: Iterable[Parsed], merge: Merge) -> Parsed:
    total = Parsed()
    for result in results:
        total.torn |= result.torn
        if not total.torn:
            total.add(result, merge)
        if total.error is not None:
            break
    return total


def _summarise(parse: Parse, merge: Merge) -> list[Parsed]:
    """What came of each of the load's units."""
    tables, totals = parse.content(), [Parsed() for _ in parse.units]
    for unit, total in enumerate(totals):
        try:
            for chunk in tables.chunks(unit):
                sizes = [(chunk.n_read, len(chunk.table), chunk.table.nbytes)]
                later = Parsed(sizes, chunk.n_read, chunk.n_lines, chunk.summary, chunk.events)
                total.add(later, merge)
        except CellError as error:
            total.add(Parsed(error=error), merge)
        except OutOfOrderError:
            total.torn = True
    return totals
