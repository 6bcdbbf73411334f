"""Opening .xlsx workbooks. A sheet is copied to CSV, and then has the rules of any saved sheet."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from itertools import islice
from typing import Any

from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import Fetched, Want, fetch_of, read_range
from lss_dask.data.names import fold
from lss_dask.data.options import ReadOptions
from lss_dask.data.request import Request, Workspace, listed
from lss_dask.data.text.csv_files import asked_names, open_csv
from lss_dask.data.text.headings import MOST_TITLE_ROWS
from lss_dask.data.text.sheet_markup import Markup, read_markup
from lss_dask.data.unscanned import UnscannedTable
from lss_dask.errors import InputError, as_input_error, option
from lss_dask.loading import Load, Loading

_ZEROS = re.compile(r"00+")  # the format that shows 1234 as the postal code 01234
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, SyntaxError, TypeError, ValueError)


def open_workbooks(
    files: Sequence[DataFile], request: Request, workspace: Workspace
) -> UnscannedTable:
    if find_spec("openpyxl") is None:
        raise InputError(
            f"{files[0].path} is a workbook, which needs the extra `excel`: pip install "
            "'.[excel]' in a clone, or pip install openpyxl"
        )
    decimal = request.options.decimal or ("," if request.options.thousands == "." else ".")
    options = replace(request.options, encoding="utf-8", delimiter=",", decimal=decimal)
    asked, copies = asked_names(request), []
    loads = [
        _CopySheet(file, options, asked, keep=True, base=fetch_of([Want.whole(file)]))
        for file in files
    ]
    tasks = [Loading(load, load.describe, 1, "files") for load in loads]
    for load, (size, notes) in zip(loads, workspace.runner.stream(tasks), strict=True):
        copies.append(replace(load.file, size=size, made_by=load))
        for note in notes:
            request.warn(f"of {load.file.path}, {note}")
    return open_csv(copies, request, workspace, as_sheets=options)


@dataclass(eq=False)
class _Copy(Fetched):
    """A sheet as CSV. `notes` are warnings of how it was read."""

    notes: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class _CopySheet(Load):
    """Gives a sheet as CSV, under the workbook's own path."""

    file: DataFile
    options: ReadOptions
    asked: Sequence[str]

    def run(self) -> _Copy:
        import openpyxl

        data = io.BytesIO(read_range(self.file, 0, self.file.size))
        damaged = f"{self.file.path} is damaged, has a password or is not an .xlsx workbook"
        with as_input_error(damaged, OSError, *_DAMAGE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and charts
            workbook = openpyxl.load_workbook(data, read_only=True, data_only=True)
            sheets = _choose(workbook, self.options.sheet, self.file.path)
            sheets.sort(key=partial(_count_lacking, self.asked))  # past a cover sheet
            sheet, *others = sheets
            rows = [
                [_text(c, self.options.decimal or ".") for c in row] for row in sheet.iter_rows()
            ]
            markup = read_markup(zipfile.ZipFile(data).read(sheet._worksheet_path))
        is_stale = bool(workbook.calculation and workbook.calculation.fullCalcOnLoad)
        notes = list(_as_shown(rows, markup, is_stale, self.options.skip_footer))
        if others:
            notes.append(
                f"only the sheet {sheet.title!r} is read, and not "
                f"{listed(other.title for other in others)} (see {option('sheet')})"
            )
        return _Copy({self.file.path: [(0, _as_csv(rows).encode())]}, notes)

    def describe(self) -> tuple[int, Sequence[str]]:
        """The copy's size, and its notes."""
        copy = self.content()
        return copy.nbytes, copy.notes


def _choose(workbook: Any, wanted: str | int | None, origin: str) -> list[Any]:
    sheets = workbook.worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state a wrong size, and rows past it would be lost
    if wanted is None:
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        filled = [s for s in shown if any(cell is not None for row in s.values for cell in row)]
        if filled:
            return filled
        raise InputError(f"{origin} is empty")
    positions = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    titles = {sheet.title.casefold(): sheet for sheet in sheets}
    if (found := (positions | titles).get(str(wanted).casefold())) is None:
        raise InputError(
            f"{origin} has no sheet {wanted!r}, which {option('sheet')} names: its sheets are "
            f"{listed(sheet.title for sheet in sheets)}"
        )
    return [found]


def _count_lacking(names: Sequence[str], sheet: Any) -> int:
    top = {fold(str(cell)) for row in islice(sheet.values, MOST_TITLE_ROWS) for cell in row}
    return sum(fold(name) not in top for name in names)


def _as_shown(
    rows: list[list[str]], markup: Markup, is_stale: bool, skip_footer: int | None
) -> Iterator[str]:
    """Change the rows, in place, to the table that a person sees. Yields warnings."""
    from openpyxl.utils import get_column_letter

    def put(column: int, numbers: Iterable[int], text: str) -> None:
        for row in (rows[number - 1] for number in numbers if number <= len(rows)):
            row += [""] * (column - len(row))
            row[column - 1] = text

    filled = [number for number, row in enumerate(rows, 1) if any(row) or number in markup.totals]
    footer = set() if skip_footer is None else set(filled[-max(skip_footer, 1) :])
    totals, letters = markup.totals - footer, []
    for column, numbers in markup.uncalculated(is_stale).items():
        put(column, numbers, "")
        letters += [get_column_letter(column)] * bool(set(numbers) - markup.totals)
    if letters:
        yield (
            f"the formulas in column {listed(letters)} were never calculated, and are read as "
            "missing: open the workbook in a spreadsheet program, and save it"
        )
    for column, first, last in markup.merged:
        top = rows[first - 1] if first <= len(rows) else []
        put(column, range(first + 1, last + 1), top[column - 1] if column <= len(top) else "")
    for number in totals:
        rows[number - 1] = []
    if totals:
        yield f"rows whose formulas give totals of other rows are skipped: {listed(sorted(totals))}"
    if markup.n_hidden:
        yield f"the hidden or filtered rows are read too ({markup.n_hidden:,})"


def _as_csv(rows: list[list[str]]) -> str:
    for row in rows:
        while row and not row[-1]:
            row.pop()
    first = min((next(i for i, cell in enumerate(row) if cell) for row in rows if row), default=0)
    width, text = max(map(len, rows), default=0), io.StringIO()
    # An empty row stays as an empty line, so that messages give the sheet's own row numbers.
    csv.writer(text).writerows(row and (row + [""] * (width - len(row)))[first:] for row in rows)
    return text.getvalue()


def _text(cell: Any, decimal: str) -> str:
    value = cell.value
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if isinstance(value, float):
        return str(value).replace(".", decimal)
    if type(value) is int and _ZEROS.fullmatch(shown := cell.number_format or ""):
        return str(value).zfill(len(shown))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)
