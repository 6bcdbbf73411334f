"""Parsing text files on the workers, once, into scratch files."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa

from lss_dask.data.columns.cells import CellError
from lss_dask.data.columns.tables import Piece
from lss_dask.data.listing import DataFile
from lss_dask.data.request import Workspace
from lss_dask.data.scratch import Scratch, ScratchPiece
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


@dataclass(frozen=True)
class TextFile:
    """A file and how to parse it. `parse` raises CellError with places within the chunk."""

    file: DataFile
    encoding: str
    splittable: bool
    quoting: Quoting
    parse: Callable[[Chunk], ParsedChunk]


@dataclass
class Parsed:
    """What came of some consecutive chunks.

    An error comes back as a value, because only the driver knows how many rows precede it.
    `torn` says that a span ended inside a quoted field, so that the file cannot be split.
    """

    stored: list[tuple[ScratchPiece, int]] = field(default_factory=list)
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
        self.stored += later.stored
        self.n_read += later.n_read
        self.n_lines += later.n_lines
        self.summary = later.summary if self.summary is None else merge(self.summary, later.summary)
        self.events += later.events


def parse_files(
    texts: Sequence[TextFile], merge: Merge, workspace: Workspace
) -> tuple[list[Piece], Any, Counter[str]]:
    """The files' pieces in order, with their merged summaries and events."""
    workspace.scratch.create()
    spans = [byte_spans(text.file.size) if text.splittable else [] for text in texts]
    whole = [partial(_parse_stream, text, merge, workspace.scratch) for text in texts]
    tasks = [
        [partial(_parse_span, text, span, merge, workspace.scratch) for span in cuts]
        if len(cuts) > 1
        else [fallback]
        for text, cuts, fallback in zip(texts, spans, whole, strict=True)
    ]
    results = iter(workspace.runner.stream([task for group in tasks for task in group]))
    pieces, total = [], Parsed()
    for text, group, fallback in zip(texts, tasks, whole, strict=True):
        parsed = _gather(islice(results, len(group)), merge)
        if parsed.torn:
            parsed = _gather(iter(workspace.runner.stream([fallback])), merge)
        if parsed.error is not None:
            raise parsed.error.at(text.file.path)
        first_row = 0
        for stored, n_read in parsed.stored:
            read = partial(_read_stored, stored)
            rows = stored.n_rows
            pieces.append(Piece(read, text.file.path, first_row, n_read, rows, rows, stored.nbytes))
            first_row += n_read
        total.add(parsed, merge)
    return pieces, total.summary, total.events


def _gather(results: Iterator[Parsed], merge: Merge) -> Parsed:
    total = Parsed()
    for result in results:
        total.torn |= result.torn
        if not total.torn:
            total.add(result, merge)
        if total.error is not None:
            break
    return total


def _read_stored(stored: ScratchPiece, start: int, stop: int, names: Sequence[str]) -> pa.Table:
    return stored.read(start, stop)  # mapped, so that columns cost nothing until they are used


def _parse_span(text: TextFile, span: tuple[int, int], merge: Merge, scratch: Scratch) -> Parsed:
    data = read_span(text.file, *span)
    last = span[1] == text.file.size
    if not last and text.quoting.left_open(data, len(data)) is not None:
        return Parsed(torn=True)
    chunk = make_chunk(data, span[0] == 0, last, text.encoding, text.file.path)
    return _parse_chunks(text, [chunk], merge, scratch)


def _parse_stream(text: TextFile, merge: Merge, scratch: Scratch) -> Parsed:
    with open_text(text.file) as (content, _):
        chunks = cut_stream(read_blocks(content), text.encoding, text.quoting, text.file.path)
        return _parse_chunks(text, chunks, merge, scratch)


def _parse_chunks(
    text: TextFile, chunks: Iterable[Chunk], merge: Merge, scratch: Scratch
) -> Parsed:
    total = Parsed()
    for chunk in chunks:
        try:
            parsed = text.parse(chunk)
        except CellError as error:
            total.add(Parsed(error=error.after(0)), merge)  # a copy, without the traceback
            break
        stored = [(scratch.write(parsed.table), parsed.n_read)]
        lines = count_lines(chunk.data)
        total.add(Parsed(stored, parsed.n_read, lines, parsed.summary, parsed.events), merge)
    text.file.check_unchanged()
    return total
