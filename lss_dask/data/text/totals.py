"""Telling by its numbers whether a file's last row holds the sums of the rows above it."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from lss_dask.block import Array
from lss_dask.data.columns.cells import kind_of, only_chunk, to_floats
from lss_dask.data.columns.plan import ColumnPlan
from lss_dask.data.schema import MISSING_LEVEL

TOTAL_ROWS, DOUBTFUL_ROWS = "total_rows", "doubtful_last_rows"
_LABEL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal)\s*:?", re.IGNORECASE)
_ROUNDING = 1e-3  # a sheet sums the values, and saves them as it shows them
_FEWEST_TERMS = 5  # 1, 2, 3 is no sum


def label_of_totals(cells: Sequence[str]) -> str | None:
    """A row's first cell that is not empty, if it is a word such as "Total"."""
    word = next(filter(None, cells), "")
    return word if _LABEL.fullmatch(word) else None


def judge_last_row(table: pa.Table, plan: ColumnPlan, is_whole: bool) -> str | None:
    """TOTAL_ROWS, DOUBTFUL_ROWS or None, of a conformed table that ends a file.

    Unless it `is_whole`, the sums are not known, but they are more than those of this part.
    """
    if table.num_rows < 3:
        return None
    columns = [only_chunk(table[name]) for name in plan.kinds]
    texts = [column[-1].as_py() for column in columns if kind_of(column.type) == "text"]
    numbers = [to_floats(column) for column in columns if kind_of(column.type) == "number"]
    filled = [values for values in numbers if not np.isnan(values[-1])]
    is_unnamed = bool(texts) and set(texts) == {MISSING_LEVEL}
    if not is_whole:
        count = sum(map(_exceeds_sum, filled))
        return DOUBTFUL_ROWS if count and (count > 1 or is_unnamed) else None
    fewest = 2 if is_unnamed else _FEWEST_TERMS
    count = sum(_is_sum(values, fewest) for values in filled)
    has_support = count > 1 or is_unnamed or len(filled) < len(numbers)
    if count and 2 * count >= len(filled) and has_support:
        return TOTAL_ROWS
    return DOUBTFUL_ROWS if count else None


def _is_sum(values: Array, fewest: int) -> bool:
    if abs(last := values[-1]) == np.inf or not last:
        return False
    terms = np.nan_to_num(values[:-1], posinf=0, neginf=0)
    with np.errstate(all="ignore"):
        error = abs(terms.sum() - last)
    # Terms of both signs may sum to an ordinary value by chance, but not to the last digit.
    allowed = _ROUNDING if abs(last) > np.abs(terms).max() else 1e-9 * (last % 1 != 0)
    return bool(np.count_nonzero(terms) >= fewest and error < allowed * abs(last))


def _exceeds_sum(values: Array) -> bool:
    terms = np.nan_to_num(values[:-1], posinf=0, neginf=0)
    with np.errstate(all="ignore"):
        return bool(values[-1] > terms.sum() > 20 * np.abs(terms).max())
