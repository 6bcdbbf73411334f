"""Parsing files on the workers, once, into scratch files."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa

from lss_dask.data.columns.cells import CellError
from lss_dask.data.columns.plan import Header, Plan
from lss_dask.data.columns.profile import Profile, merge_profiles
from lss_dask.data.columns.tables import Piece, table_source
from lss_dask.data.draft import Draft, Findings, OutOfOrderError, Portion
from lss_dask.data.listing import DataFile
from lss_dask.data.request import Request, Source, Workspace
from lss_dask.data.scratch import Scratch
from lss_dask.data.text.text import (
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

Merge = Callable[[Any, Any], Any]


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
    """A part of a file that one task reads. Its chunks go to scratch under `name`."""

    file: DataFile
    scratch: Scratch
    name: str

    @abstractmethod
    def chunks(self) -> Iterator[ParsedChunk]:
        """At least one. A CellError gives places within its chunk."""

    def parsed(self) -> Iterator[ParsedChunk]:
        for number, parsed in enumerate(self.chunks()):
            self.scratch.write(parsed.table, f"{self.name}-{number}")
            yield parsed

    def piece(self, number: int, n_read: int, n_rows: int, nbytes: int = 0) -> Piece:
        read = partial(self._read, f"{self.name}-{number}")
        return Piece(read, self.file.path, 0, n_read, n_rows, n_rows, nbytes)

    def _read(self, name: str, start: int, stop: int, names: Sequence[str]) -> pa.Table:
        if (table := self.scratch.read(name)) is None:
            for _ in self.parsed():  # a resumed run took this unit from its checkpoint
                pass
            if (table := self.scratch.read(name)) is None:
                raise self.scratch.unseen()
        return table.slice(start, stop - start)


@dataclass(frozen=True)
class Stretch(Unit):
    """A span of a text file's bytes, or with None all of it."""

    text: TextFile
    span: tuple[int, int] | None

    def chunks(self) -> Iterator[ParsedChunk]:
        for chunk in self._cut():
            yield replace(self.text.parse(chunk), n_lines=count_lines(chunk.data))

    def _cut(self) -> Iterator[Chunk]:
        """Raises OutOfOrderError if it ends inside a quoted field: the file cannot be split."""
        text, path = self.text, self.text.file.path
        if self.span is None:
            with open_text(text.file) as (content, _):
                yield from cut_stream(read_blocks(content), text.encoding, text.quoting, path)
        else:
            data, last = read_span(text.file, *self.span), self.span[1] == text.file.size
            if not last and text.quoting.left_open(data, len(data)) is not None:
                raise OutOfOrderError
            yield make_chunk(data, self.span[0] == 0, last, text.encoding, path)
        text.file.check_unchanged()


@dataclass
class Parsed:
    """What came of some consecutive chunks.

    An error comes back as a value, because only the driver knows how many rows precede it.
    `torn` says that a span ended inside a quoted field, so that the file cannot be split.
    """

    pieces: list[Piece] = field(default_factory=list)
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
        self.pieces += later.pieces
        self.n_read += later.n_read
        self.n_lines += later.n_lines
        self.summary = later.summary if self.summary is None else merge(self.summary, later.summary)
        self.events += later.events


def stretches_of(texts: Sequence[TextFile], scratch: Scratch) -> list[list[Stretch]]:
    """For each file, the stretches that can be parsed apart."""
    scratch.create()
    found = []
    for number, text in enumerate(texts):
        spans = byte_spans(text.file.size) if text.splittable else []
        cuts = spans if len(spans) > 1 else [None]
        found.append(
            [Stretch(text.file, scratch, f"{number}-{i}", text, cut) for i, cut in enumerate(cuts)]
        )
    return found


def draft_of(
    header: Header,
    plan: Plan,
    request: Request,
    files: Sequence[Sequence[Unit]],
    workspace: Workspace,
    report: Callable[[Counter[str], Request], None] | None = None,
) -> Draft:
    """Of a table, whose chunks' summaries are profiles. `report` tells of their events."""

    def source_of(pieces: list[Piece], profile: Profile, events: Counter[str]) -> Source:
        if report:
            report(events, request)
        return replace(table_source(header, plan, profile, pieces, request), scans=1)

    def settle(found: Findings) -> Source:
        return source_of(_pieces_found(files, found), found.whole_profile, found.events)

    def scan() -> Source:
        return source_of(*parse_files(files, merge_profiles, workspace))

    units = [unit for file in files for unit in file]
    return Draft(header, plan, request, units, _portions, settle, scan)


def parse_files(
    files: Sequence[Sequence[Unit]], merge: Merge, workspace: Workspace
) -> tuple[list[Piece], Any, Counter[str]]:
    """The files' pieces in order, with their merged summaries and events."""
    stream = workspace.runner.stream
    results = iter(stream([partial(_parse, unit, merge) for file in files for unit in file]))
    pieces, total = list[Piece](), Parsed()
    for file in files:
        parsed = _gather(islice(results, len(file)), merge)
        if parsed.torn:
            assert isinstance(file[0], Stretch)
            whole = replace(file[0], span=None, name=f"{file[0].name}-whole")
            parsed = _gather(iter(stream([partial(_parse, whole, merge)])), merge)
        if parsed.error is not None:
            raise parsed.error.at(file[0].file.path)
        pieces += _numbered(parsed.pieces)
        total.add(parsed, merge)
    return pieces, total.summary, total.events


def _portions(unit: Unit) -> Iterator[Portion]:
    for parsed in unit.parsed():
        yield Portion(parsed.table, parsed.summary, events=parsed.events)


def _pieces_found(files: Sequence[Sequence[Unit]], findings: Findings) -> list[Piece]:
    tallies, pieces = iter(findings.by_unit), list[Piece]()
    for file in files:
        pieces += _numbered(
            unit.piece(number, tally.n_read, tally.n_rows)
            for unit in file
            for number, tally in enumerate(next(tallies))
        )
    return pieces


def _numbered(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """One file's pieces, each with its first row."""
    first_row = 0
    for piece in pieces:
        yield replace(piece, first_row=first_row)
        first_row += piece.n_read


def _gather(results: Iterator[Parsed], merge: Merge) -> Parsed:
    total = Parsed()
    for result in results:
        total.torn |= result.torn
        if not total.torn:
            total.add(result, merge)
        if total.error is not None:
            break
    return total


def _parse(unit: Unit, merge: Merge) -> Parsed:
    total = Parsed()
    try:
        for number, chunk in enumerate(unit.parsed()):
            piece = unit.piece(number, chunk.n_read, len(chunk.table), chunk.table.nbytes)
            total.add(
                Parsed([piece], chunk.n_read, chunk.n_lines, chunk.summary, chunk.events), merge
            )
    except CellError as error:
        total.add(Parsed(error=error.after(0)), merge)  # a copy, without the traceback
    except OutOfOrderError:
        return Parsed(torn=True)
    return total
