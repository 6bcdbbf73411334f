"""Numbers that are written with a unit, as in 3.5 kg, 40%, ($1,200.00) or 1 200,00 €."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.data.columns.cells import CellError, Spelling, conform, kind_of, looks_like_number

_MONEY = "[A-Z]{0,2}[$€£¥₹₩₽₺₪]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|SEK|NOK|DKK|PLN"
_BEFORE = re.compile(rf"(?P<head>[+\-\u2212(]?)\s*(?P<unit>{_MONEY})(?P<gap>\s*)(?P<tail>.+)")
_AFTER = re.compile(
    rf"(?P<head>.*?[\d)-][.,]?)(?P<gap>\s*)"
    rf"(?P<unit>{_MONEY}|%|(?:°|[^\W\d])(?:[^\W\d]|[/²³]){{0,9}})(?P<tail>\)?)"
)


def split_unit(text: str) -> tuple[str, str, bool] | None:
    """The number, its unit, and whether it is plainly a number, as 4G is not."""
    match = None if len(text) > 60 else _BEFORE.fullmatch(text) or _AFTER.fullmatch(text)
    if match is None:
        return None
    number, unit = match["head"] + match["tail"], match["unit"]
    if match.re is _BEFORE and unit.isalpha() and not re.search(r"[\s.,]", text):
        return None  # a code, such as CAD-17
    if number == "-" and _is_money(unit):
        return "0", unit, True
    if not (looks_like_number(number) and any(map(str.isdigit, number))):
        return None
    return number, unit, bool(match["gap"]) or "." in number or unit == "%" or _is_money(unit)


def is_numeric(text: str) -> bool:
    return looks_like_number(text) or bool((parts := split_unit(text)) and parts[2])


def find_unit(values: Sequence[str], spelling: Spelling) -> str | None:
    """The one unit that a column's numbers are written with."""
    present = set(values).difference(spelling.missing_numbers)
    units, has_bare, plainly = set(), False, len(present) > 12
    for value in present:
        if looks_like_number(value):
            has_bare = True
        elif parts := split_unit(value):
            units.add(parts[1])
            plainly |= parts[2]
        else:
            return None
    unit = units.pop() if len(units) == 1 and plainly else None
    # Beside bare numbers, a suffix may be a multiplier, as in 900 and 1.2k.
    return unit if unit and (not has_bare or _is_money(unit)) else None


def conform_with_unit(column: Any, unit: str, name: str, spelling: Spelling) -> pa.Array:
    """A column of numbers, whose texts may carry `unit` and no other."""
    if kind_of(column.type) != "text":
        return conform(column, "number", name, spelling)
    texts = pc.utf8_trim_whitespace(column.cast(pa.string()))
    mark, space = rf"\Q{unit}\E", r"[\s\p{Z}]*"
    bare = texts
    if _is_money(unit):
        zero = rf"^({mark}{space}-|-{space}{mark})$"  # as the accounting format writes it
        bare = pc.replace_substring_regex(bare, zero, "0")
        bare = pc.replace_substring_regex(bare, rf"^([+\-\x{{2212}}(]?){space}{mark}{space}", r"\1")
    bare = pc.replace_substring_regex(bare, rf"([\d.,)-]){space}{mark}(\)?)$", r"\1\2")
    try:
        return conform(bare, "number", name, spelling)
    except CellError as error:
        text = texts[error.row].as_py() or ""
        if (parts := split_unit(text)) and parts[1] != unit:
            problem = f"{text!r} is in {parts[1]}, where {unit} is expected: convert it"
            raise CellError(error.row, name, problem) from None
        raise


def _is_money(unit: str) -> bool:
    return re.fullmatch(_MONEY, unit) is not None
