"""What a sheet's XML says beyond its cells' values: merged cells, formulas and hidden rows.

openpyxl gives these only if it holds the whole workbook as objects, twice over.
"""

from __future__ import annotations

import io
import re
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, iterparse

_ANY = re.compile(rb'[<:](f[ >/]|mergeCell )|hidden="(1|true)"')
_TOTAL = re.compile(
    r"\+?(?:SUM\(|SUBTOTAL\(\d+,|(?:_xlfn\.)?AGGREGATE\(\d+,\d+,|AVERAGE\()"
    r"(?:\$?(?P<column>[A-Z]+)\$?\d+:\$?(?P=column)\$?\d+|\w*\[.*\])\)"
)


@dataclass
class Markup:
    """Rows and columns count from 1. `merged` has (column, first row, last row) for each range.

    `formulas` has, by column and row, the value that is stored for each formula, or None. `totals`
    are the rows with a formula that sums its own column.
    """

    merged: list[tuple[int, int, int]] = field(default_factory=list)
    formulas: dict[int, dict[int, str | None]] = field(default_factory=dict)
    totals: set[int] = field(default_factory=set)
    n_hidden: int = 0

    def uncalculated(self, is_stale: bool) -> dict[int, list[int]]:
        """By column, the rows whose formulas have no value.

        In a workbook that `is_stale`, a column of zeros has none: XlsxWriter stores 0 for each.
        """
        found = {}
        for column, values in self.formulas.items():
            absent = {None, "0"} if is_stale and set(values.values()) <= {None, "0"} else {None}
            found[column] = [row for row, value in values.items() if value in absent]
        return found


def read_markup(xml: bytes) -> Markup:
    markup, number, shared_totals = Markup(), 0, set[str]()
    for _, element in iterparse(io.BytesIO(xml)) if _ANY.search(xml) else ():
        if (tag := element.tag.rpartition("}")[2]) == "mergeCell":
            top, _, bottom = element.attrib["ref"].partition(":")
            first, last = (int(re.sub(r"\D", "", cell)) for cell in (top, bottom or top))
            markup.merged += [(_column_of(top), first, last)] * (last > first)
        elif tag == "row":
            number = int(element.get("r", number + 1))
            markup.n_hidden += element.get("hidden") in ("1", "true")
            _read_formulas(element, number, markup, shared_totals)
            element.clear()
    return markup


def _read_formulas(row: Element, number: int, markup: Markup, shared_totals: set[str]) -> None:
    column = 0
    for cell in row:
        column = _column_of(cell.attrib["r"]) if "r" in cell.attrib else column + 1
        if (formula := cell.find("{*}f")) is None:
            continue
        value = cell.findtext("{*}v") or ("" if cell.get("t") == "str" else None)
        markup.formulas.setdefault(column, {})[number] = value
        # A formula that was filled across is written once, and the other cells give its number.
        match, shared = _TOTAL.fullmatch(formula.text or ""), formula.get("si")
        if match and _is_own(match, column):
            shared_totals.update(filter(None, [shared]))
        elif shared not in shared_totals:
            continue
        markup.totals.add(number)


def _is_own(total: re.Match[str], column: int) -> bool:
    """Whether a total is of its own column. A table's row of totals names that in a SUBTOTAL."""
    if total["column"] is None:
        return "SUBTOTAL" in total[0] and "#This Row" not in total[0]
    return _column_of(total["column"]) == column


def _column_of(cell: str) -> int:
    from openpyxl.utils import column_index_from_string

    return column_index_from_string(cell.rstrip("0123456789"))
