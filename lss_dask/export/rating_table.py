"""A rating table as a workbook: a base rate, and a sheet of relativities for each term."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from lss_dask.errors import InputError
from lss_dask.files.atomic import Location, StorageOptions, atomic_write
from lss_dask.inference.cells import MOST_VALUES
from lss_dask.inference.relativities import OTHER, TermTable
from lss_dask.inference.summary import Inference
from lss_dask.model.model import Model

FIRST_SHEET = "Base rate"
_LONGEST_NAME, _LONGEST_TEXT = 31, 32_767
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def write_rating_table(
    found: Inference, location: Location, storage_options: StorageOptions = None
) -> list[str]:
    """Returns a warning for each table that has a grid in place of all values."""
    try:
        from openpyxl import Workbook
    except ImportError:
        raise InputError("a rating table needs openpyxl: pip install 'lss-dask[excel]'") from None
    relativities = found.relativities(MOST_VALUES, complete=True)
    tables, book = list(relativities.tables()), Workbook(write_only=True)
    names = _sheet_names(table.term.name for table in tables)
    first: list[Sequence[Any]] = [("base rate", relativities.base_rate(tables)), ()]
    first += [("term", "sheet", "looked up by")]
    first += [(t.term.name, name, ", ".join(t.axes)) for t, name in zip(tables, names, strict=True)]
    warnings = [_grid_note(table) for table in tables if table.grids]
    first += [(), *((note,) for note in [*_notes(found.model, found.level), *warnings])]
    _add_sheet(book, FIRST_SHEET, first, [36, 24, 24], heading=2)
    for table, name in zip(tables, names, strict=True):
        rows = [list(table.frame.columns), *table.frame.to_numpy(object).tolist()]
        _add_sheet(book, name, rows, [20] * len(table.axes) + [12] * 5, heading=0)
    book.save(content := io.BytesIO())
    with atomic_write(location, storage_options) as file:
        file.write(content.getvalue())
    return warnings


def _notes(model: Model, level: float) -> list[str]:
    schema, product = model.schema, "the base rate times one relativity from each sheet"
    if model.classes:
        rule = f"The odds of {model.classes[1]} against {model.classes[0]} are {product}"
    else:
        rule = f"The prediction is {product}"
    if schema.has_role("exposure"):
        rule += f", times the exposure{f' ({schema.exposure})' * bool(schema.exposure)}"
    elif schema.has_role("offset"):
        rule += f", times exp({schema.offset or 'the offset'})"
    return [
        f"{rule}.",
        f"A level that a sheet does not list takes the row {OTHER}.",
        "A number is listed with the values that it had in the training rows.",
        f"lower and upper bound a {100 * level:g}% interval; they are empty where there is none.",
    ]


def _grid_note(table: TermTable) -> str:
    return (
        f"{' and '.join(table.grids)} has too many values to list, so the sheet of "
        f"{table.term.name} has a grid: interpolate between the logarithms of its relativities"
    )


def _sheet_names(terms: Iterable[str]) -> list[str]:
    """Names that Excel allows, and that differ whatever their case."""
    names, taken = [], {FIRST_SHEET.casefold(), "history"}
    for term in terms:
        plain = re.sub(r"[\\/?*\[\]']|[^\S ]|[\x00-\x1f]", "_", term.replace(":", " x ")) or "_"
        name, count = plain[:_LONGEST_NAME], 1
        while name.casefold() in taken:
            ending = f" ({(count := count + 1)})"
            name = plain[: _LONGEST_NAME - len(ending)] + ending
        taken.add(name.casefold())
        names.append(name)
    return names


def _add_sheet(
    book: Any, name: str, rows: Iterable[Sequence[Any]], widths: Sequence[int], heading: int
) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def cell(value: Any, is_bold: bool) -> Any:
        if not isinstance(value, str):
            return value if math.isfinite(value) else None
        text = _NOT_IN_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", value)[:_LONGEST_TEXT]
        own = WriteOnlyCell(sheet, text)
        own.data_type = "s"  # openpyxl would take "=..." for a formula, and "#N/A" for an error
        own.quotePrefix = text.lstrip()[:1] in ("=", "+", "-", "@")  # so it stays text if edited
        if is_bold:
            own.font = Font(bold=True)
        return own

    sheet = book.create_sheet(name)
    sheet.freeze_panes = None if heading else "A2"
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    for number, row in enumerate(rows):
        sheet.append([cell(value, number == heading) for value in row])
