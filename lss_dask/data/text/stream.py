"""CSV that can be read only once, such as standard input."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import IO

from lss_dask.block import Block
from lss_dask.data.columns.cells import CellError
from lss_dask.data.columns.encode import Encoder
from lss_dask.data.columns.inference import check_profile, report_profile, settle_schema
from lss_dask.data.columns.plan import Header, make_plan
from lss_dask.data.columns.profile import Profile, merge_profiles
from lss_dask.data.layout import arrange
from lss_dask.data.options import Columns, ReadOptions
from lss_dask.data.request import Request
from lss_dask.data.schema import Schema
from lss_dask.data.text.csv_files import (
    asked_names,
    csv_header,
    known_marks,
    report_events,
    text_names,
    warn_of_numbers,
)
from lss_dask.data.text.csv_rows import CsvParser
from lss_dask.data.text.dialect import sniff
from lss_dask.data.text.text import (
    Chunk,
    count_lines,
    cut_stream,
    make_head,
    read_blocks,
    read_start,
)
from lss_dask.errors import InputError

ORIGIN = "standard input"


def stream_blocks(
    file: IO[bytes],
    *,
    columns: Columns = Columns(),  # noqa: B008 (frozen)
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    classify: bool = False,
    schema: Schema | None = None,
    say: Callable[[str], None] | None = None,
) -> Iterator[tuple[Schema, Block]]:
    """The blocks of CSV text, each with its schema, read once in bounded memory.

    Without a `schema`, the first chunk (about 16 MB) sets the columns' kinds and fills. The schema
    grows as new levels and classes appear, and is the same object until it does. Guesses and
    counts go to `say`; without it, those that are warnings go to `warnings.warn`.
    """
    if options.format not in (None, "csv"):
        raise InputError(f"{ORIGIN} can only be CSV, not --format {options.format}")
    request = Request(columns, options, classify, schema, extend=True)
    start, whole = read_start(file)
    head = make_head(start, whole, options.encoding, ORIGIN)
    marks, texts = known_marks(request), text_names(request)
    dialect = sniff(head, options, ORIGIN, asked_names(request), marks=marks, texts=texts)
    if not dialect.kinds:
        raise InputError(f"{ORIGIN} is empty")
    request.note(f"{ORIGIN} is read as {dialect.describe()}")
    header = csv_header([dialect], ORIGIN, {})
    chunks = cut_stream(
        chain([start], read_blocks(file)), dialect.encoding, dialect.quoting, ORIGIN
    )
    parser = CsvParser(dialect, make_plan(header, request))
    warn_of_numbers(dialect, parser.plan, ORIGIN, request)
    if schema is None:
        first = next(chunks)
        schema = _first_schema(first, parser, header, request)
        chunks = chain([first], chunks)
        settled = Request(Columns(), options, classify, schema, extend=True)
        plan = make_plan(replace(header, positional=False), settled)
        parser = CsvParser(dialect, plan)
    _tell(request, say or _warn)
    return _blocks(chunks, parser, header, replace(request, schema=schema), schema, say or _warn)


def _first_schema(chunk: Chunk, parser: CsvParser, header: Header, request: Request) -> Schema:
    try:
        return settle_schema(header, parser.plan, parser(chunk).summary, request)
    except CellError as error:
        raise error.at(ORIGIN) from None


def _blocks(
    chunks: Iterable[Chunk],
    parser: CsvParser,
    header: Header,
    request: Request,
    schema: Schema,
    say: Callable[[str], None],
) -> Iterator[tuple[Schema, Block]]:
    total, n_lines = Profile(), 0
    events: Counter[str] = Counter()
    for chunk in chunks:
        try:
            parsed = parser(chunk)
            policy = request.columns.missing or schema.missing
            check_profile(schema, parser.plan, parsed.summary, policy, lambda error: error)
        except CellError as error:
            raise error.after(total.n_read, n_lines).at(ORIGIN) from None
        total = merge_profiles(total, parsed.summary)
        n_lines += count_lines(chunk.data)
        events += parsed.events
        if not (n_rows := parsed.table.num_rows):
            continue
        grown = settle_schema(header, parser.plan, parsed.summary, replace(request, schema=schema))
        if (grown.n_features, grown.classes) != (schema.n_features, schema.classes):
            schema = grown
        encoder = Encoder.for_profile(schema, parser.plan, parsed.summary)
        for span in chain(*arrange([n_rows], [n_rows * encoder.row_bytes])):
            yield schema, encoder.block([parsed.table.slice(span.start, len(span))])
    report_events(events, request)
    report_profile(schema, parser.plan, total, request)
    _tell(request, say)


def _tell(request: Request, say: Callable[[str], None]) -> None:
    while request.notes:
        say(request.notes.pop(0))


def _warn(note: str) -> None:
    if note.startswith("warning: "):
        warnings.warn(note.removeprefix("warning: "), stacklevel=2)
