"""Opening CSV and TSV files."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from lss_dask.data.columns.plan import ColumnPlan, Header
from lss_dask.data.columns.planning import make_plan
from lss_dask.data.columns.tables import (
    folder_values,
    hive_kinds,
    merged_kinds,
    warn_of_extra_columns,
)
from lss_dask.data.data_file import DataFile
from lss_dask.data.formula.syntax import parse
from lss_dask.data.names import fold
from lss_dask.data.options import ReadOptions
from lss_dask.data.request import Request, Workspace, counted
from lss_dask.data.text.bundles import Bundles
from lss_dask.data.text.csv_rows import EMPTY_ROWS, REPAIRED, CsvParser
from lss_dask.data.text.dialect import Dialect, sniff
from lss_dask.data.text.parsing import TextFile, stretches_of, unscanned_table
from lss_dask.data.text.text import read_head
from lss_dask.data.text.totals import DOUBTFUL_ROWS, TOTAL_ROWS
from lss_dask.data.unscanned import UnscannedTable
from lss_dask.errors import InputError, option


def open_csv(
    files: Sequence[DataFile],
    request: Request,
    workspace: Workspace,
    as_sheets: ReadOptions | None = None,
) -> UnscannedTable:
    """`as_sheets` says how the files are written, if they are copies of a workbook's sheets."""
    bundles = Bundles(files, workspace)
    dialects = _sniff_files(bundles, as_sheets or request.options, request)
    folders = hive_kinds(list(dialects), request)
    first = next(iter(dialects))
    header = csv_header(list(dialects.values()), first.path, folders)
    examples: dict[str, str] = {}
    for file, dialect in dialects.items():
        examples.setdefault(dialect.describe(is_sheet=bool(as_sheets)), file.path)
    for guesses, path in examples.items():
        request.note(f"{path} is read as {guesses}")
    header = replace(header, marks=(None, None)) if as_sheets else header
    plan = make_plan(header, request)
    units = []
    for file, dialect in dialects.items():
        constants = folder_values(file, folders, dialect.kinds)
        names = [*dialect.kinds, *constants]
        warn_of_extra_columns(names, header, file.path, request)
        parser = CsvParser(
            dialect, plan.for_table(names, file.path), constants, not _has_old_rules(request)
        )
        warn_of_numbers(dialect, parser.plan, file.path, request)
        text = TextFile(file, dialect.encoding, dialect.splittable, dialect.quoting, parser)
        units += stretches_of(text)
    return unscanned_table(header, plan, request, units, bundles, report_events)


def csv_header(dialects: Sequence[Dialect], origin: str, folders: Mapping[str, str]) -> Header:
    """The first file's columns. Where its first rows leave a kind open, other files settle it."""
    first = dialects[0]
    kinds = merged_kinds([dialect.kinds for dialect in dialects], folders)
    unused = {
        name: "it is empty" if kinds[name] == "unknown" else "it has no name, like row numbers"
        for name in first.unnamed
    }
    shown = next((dialect for dialect in dialects if dialect.decimal), None)
    marks = (shown.delimiter, shown.decimal) if shown else (None, None)
    header = Header(origin, kinds, first.positional, unused, is_text=True, marks=marks)
    return _with_spellings(header, dialects)


def _with_spellings(header: Header, dialects: Sequence[Dialect]) -> Header:
    """What the first rows of all the files show about how each column is written."""
    own = {fold(name): name for name in header.kinds}
    kinds, values, units, printed = dict(header.kinds), {}, dict[str, str](), set(header.kinds)
    for dialect in dialects:
        for theirs in dialect.kinds:
            name = theirs if theirs in kinds else own.get(fold(theirs), "")
            if name and theirs in dialect.codes and header.kinds[name] == "number":
                kinds[name], values[name] = "text", "number"
            if name and theirs in dialect.truths:
                values[name] = "boolean"
            if name and theirs in dialect.units:
                units.setdefault(name, dialect.units[theirs])
            if theirs not in dialect.printed:
                printed.discard(name)
    printed &= dialects[0].kinds.keys()  # a folder's name keeps its text
    return replace(header, kinds=kinds, values=values, units=units, printed=frozenset(printed))


def _has_old_rules(request: Request) -> bool:
    """Whether the model is older than the rules for sums and units, and so reads without them."""
    return request.schema is not None and not request.schema.exact_text


def warn_of_numbers(dialect: Dialect, plan: ColumnPlan, origin: str, request: Request) -> None:
    """Tell of numbers that may be on another scale than they are read on, once for a column."""
    for name in (name for name, kind in plan.kinds.items() if kind == "number"):
        source = plan.sources[name]
        found, expected = dialect.units.get(source), plan.units.get(name)
        if found and not expected and not _has_old_rules(request):
            doubt = f"is in {found}, which is ignored: the model's numbers had no unit"
        elif expected and not found and dialect.kinds.get(source) == "number":
            doubt = f"has numbers without a unit, which are taken to be in {expected}"
        elif source in dialect.grouped and not request.options.decimal:
            mark = dialect.decimal or "."
            doubt = (
                f"has numbers like 1{mark}200 beside others like 900, and {mark!r} is read as the "
                f"decimal mark (see {option('decimal')} and {option('thousands')})"
            )
        else:
            continue
        if not any(f"column {name!r} {doubt}" in note for note in request.notes):
            request.warn(f"column {name!r} {doubt} ({origin})")


def asked_names(request: Request) -> list[str]:
    """The column names that the user or the model expects."""
    if request.schema is not None and not (request.schema.is_array or request.schema.positional):
        return list(request.schema.source_names)
    named = [*request.roles().values(), *request.columns.features, *request.columns.drop]
    if text := request.columns.formula:
        named += [name for call in parse(text).calls for name in call.expression.columns]
    return [name for name in named if name not in ("first", "last")]


def _text_names(request: Request) -> list[str]:
    """The columns that the user or the model wants as text."""
    if request.schema is not None:
        texts = (column for column in request.schema.plain.inputs if column.is_text)
        return [column.sources[0] if column.is_set else column.name for column in texts]
    calls = parse(request.columns.formula).calls if request.columns.formula else []
    categories = [call.column for call in calls if call.column and call.function in ("C", "words")]
    return [
        *request.columns.categorical,
        *request.columns.hashed,
        *categories,
        *(request.columns.separators or ()),
    ]


def sniffer(request: Request, options: ReadOptions) -> Callable[..., Dialect]:
    """`sniff`, with the options and with the hints that the user's names and the model give."""
    schema, marks = request.schema, None
    if schema and schema.delimiter and schema.decimal:
        marks = schema.delimiter, schema.decimal
    asked, texts = asked_names(request), _text_names(request)
    return partial(sniff, options=options, asked=asked, marks=marks, texts=texts)


def report_events(events: Counter[str], request: Request) -> None:
    if events[EMPTY_ROWS]:
        request.counts[EMPTY_ROWS] = events[EMPTY_ROWS]
        request.change(f"skipped {counted(events[EMPTY_ROWS], 'empty row')}")
    if events[TOTAL_ROWS]:
        request.counts[TOTAL_ROWS] = events[TOTAL_ROWS]
        request.warn(
            f"the last row is skipped as a row of totals ({option('skip_footer', 0)} keeps it)"
        )
    if events[DOUBTFUL_ROWS]:
        request.warn(
            f"the last row is used, but may be a row of totals ({option('skip_footer', 1)} skips "
            "it)"
        )
    if events[REPAIRED]:
        request.warn(
            f"bytes that are not UTF-8 are read as the code page cp1252 (see {option('encoding')})"
        )


def _sniff_files(
    bundles: Bundles, options: ReadOptions, request: Request
) -> dict[DataFile, Dialect]:
    """The dialects of the files that are not empty."""
    guess = partial(_sniff_file, sniffer(request, options), options.encoding)
    files, dialects = bundles.files, list[Dialect]()
    while len(dialects) < len(files) and not (dialects and dialects[-1].kinds):
        dialects += bundles.look(guess, [files[len(dialects)]])
    if not dialects[-1].kinds:
        raise InputError(f"{files[0].path} is empty")
    like, dialects[-1] = dialects[-1], replace(dialects[-1], pattern=None)
    dialects += bundles.look(partial(guess, like=like), files[len(dialects) :])
    found = dict(zip(files, dialects, strict=True))
    if empty := [file.path for file, dialect in found.items() if not dialect.kinds]:
        request.warn(f"skipped {counted(len(empty), 'empty file')}, such as {empty[0]}")
    return {file: dialect for file, dialect in found.items() if dialect.kinds}


def _sniff_file(
    guess: Callable[..., Dialect], encoding: str | None, file: DataFile, like: Dialect | None = None
) -> Dialect:
    return guess(read_head(file, encoding), origin=file.path, like=like)
