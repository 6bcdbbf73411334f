"""CSV that can be read only once, such as standard input."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import IO, NoReturn

from lss_dask.block import Block
from lss_dask.data.columns.cells import CellError
from lss_dask.data.columns.encode import Encoder
from lss_dask.data.columns.inference import check_profile, report_profile, settle_schema
from lss_dask.data.columns.plan import Header
from lss_dask.data.columns.planning import make_plan
from lss_dask.data.columns.profile import TableProfile, merge_profiles
from lss_dask.data.columns.tables import Piece, table_source
from lss_dask.data.layout import arrange
from lss_dask.data.options import Columns
from lss_dask.data.request import Request, Source
from lss_dask.data.schema import Schema
from lss_dask.data.text.csv_files import csv_header, report_events, sniffer, warn_of_numbers
from lss_dask.data.text.csv_rows import CsvParser
from lss_dask.data.text.parsing import ParsedChunk
from lss_dask.data.text.text import (
    Chunk,
    count_lines,
    cut_stream,
    make_head,
    read_blocks,
    read_start,
)
from lss_dask.data.unscanned import Batch, TableScan, UnscannedTable
from lss_dask.errors import InputError, option

ORIGIN = "standard input"


def stream_blocks(
    file: IO[bytes], request: Request, say: Callable[[str], None]
) -> Iterator[tuple[Schema, Block]]:
    """The blocks of CSV text, each with its schema, read once in bounded memory.

    If the request has no schema, the first chunk (about 16 MB) sets the columns' kinds and fills.
    The schema grows as new levels and classes appear, and is the same object until it does. `say`
    is told what was guessed and counted.
    """
    request = replace(request, extend=True)
    header, parser, chunks = _opened(file, request)
    if (schema := request.schema) is None:
        first = next(_parsed([chunk := next(chunks)], parser))
        schema = request.schema = settle_schema(header, parser.plan, first.summary, request)
        settled = Request(Columns(), request.options, request.classify, schema, extend=True)
        parser = replace(parser, plan=make_plan(replace(header, positional=False), settled))
        chunks = chain([chunk], chunks)
    for note in request.new_notes():
        say(note)
    plan, total, events = parser.plan, TableProfile(), Counter[str]()
    check = partial(check_profile, schema, plan, request=request, place=lambda error: error)
    for parsed in _parsed(chunks, parser, check):
        total = merge_profiles(total, parsed.summary)
        events += parsed.events
        if not (n_rows := parsed.table.num_rows):
            continue
        grown = settle_schema(header, plan, parsed.summary, request)
        if (grown.n_features, grown.classes) != (schema.n_features, schema.classes):
            schema = request.schema = grown
        encoder = Encoder.for_profile(schema, plan, parsed.summary)
        for span in chain(*arrange([n_rows], [n_rows * encoder.row_bytes])):
            yield schema, encoder.block([parsed.table.slice(span.start, len(span))])
    report_events(events, request)
    report_profile(schema, plan, total, request)
    for note in request.new_notes():
        say(note)


def open_pipe(file: IO[bytes], request: Request) -> UnscannedTable:
    """The text as a table of one unit. Its source has a schema and counts, and no rows to read."""
    header, parser, chunks = _opened(file, request)

    def batches(unit: None) -> Iterator[Batch]:
        for parsed in _parsed(chunks, parser):
            yield Batch(parsed.table, parsed.summary, events=parsed.events)

    def settle(found: TableScan) -> Source:
        report_events(found.events, request)
        profile = found.whole_profile
        piece = Piece(_read_again, ORIGIN, 0, profile.n_read, profile.n_rows, profile.n_rows)
        return replace(table_source(header, parser.plan, profile, [piece], request), scans=1)

    return UnscannedTable(header, parser.plan, request, [None], batches, settle, on_driver=True)


def _read_again(start: int, stop: int, names: Sequence[str]) -> NoReturn:
    raise InputError(
        f"{ORIGIN} can be read only once, and this fit needs more: the table is too wide for a "
        "sketch, or a column changed its kind. Save it as a file"
    )


def _opened(file: IO[bytes], request: Request) -> tuple[Header, CsvParser, Iterator[Chunk]]:
    options = request.options
    if options.format not in (None, "csv"):
        raise InputError(f"{ORIGIN} can only be CSV, not {option('format', options.format)}")
    start, whole = read_start(file)
    head = make_head(start, whole, options.encoding, ORIGIN)
    dialect = sniffer(request, options)(head, origin=ORIGIN)
    if not dialect.kinds:
        raise InputError(f"{ORIGIN} is empty")
    request.note(f"{ORIGIN} is read as {dialect.describe()}")
    header = csv_header([dialect], ORIGIN, {})
    parser = CsvParser(dialect, make_plan(header, request))
    warn_of_numbers(dialect, parser.plan, ORIGIN, request)
    blocks = chain([start], read_blocks(file))
    return header, parser, cut_stream(blocks, dialect.encoding, dialect.quoting, ORIGIN)


def _parsed(
    chunks: Iterable[Chunk], parser: CsvParser, check: Callable[[TableProfile], None] | None = None
) -> Iterator[ParsedChunk]:
    n_read = n_lines = 0
    for chunk in chunks:
        try:
            parsed = parser(chunk)
            if check:
                check(parsed.summary)
        except CellError as error:
            raise error.after(n_read, n_lines).at(ORIGIN) from None
        n_read, n_lines = n_read + parsed.summary.n_read, n_lines + count_lines(chunk.data)
        yield parsed
