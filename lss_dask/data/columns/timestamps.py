"""A column of dates or times, of any type or as ISO 8601 text, as seconds since 1970."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.data.columns.cells import CellError, Spelling, kind_of, only_chunk, without_views
from lss_dask.data.formula.dates import ISO_TIME

_ZONED = r":\d\d(\.\d+)?(Z|[+-]\d\d(:?\d\d)?)$"
_NAIVE, _IN_UTC = pa.timestamp("us"), pa.timestamp("us", "UTC")
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6}


def conform_time(column: Any, name: str, spelling: Spelling) -> pa.Array:
    """Float64 seconds, to the microsecond. A time without a zone is taken to be in UTC."""
    column = only_chunk(column) if isinstance(column, pa.ChunkedArray) else column
    column = without_views(column) if "view" in str(column.type) else column
    if column.null_count == len(column):
        return pa.nulls(len(column), pa.float64())
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if kind_of(column.type) == "text":
        column = _parsed(column.cast(pa.string()), name, spelling)
    elif pa.types.is_date(column.type) or getattr(column.type, "unit", "") == "ns":
        with suppress(pa.ArrowNotImplementedError):
            column = column.cast(_NAIVE, safe=False)
    if not pa.types.is_timestamp(column.type):
        raise CellError(0, name, f"expected dates or times, but the column's type is {column.type}")
    ticks = column.view(pa.int64()).cast(pa.float64(), safe=False)
    return pc.divide(ticks, float(_TICKS[column.type.unit]))


def zones_of(types: Mapping[str, Any]) -> dict[str, str]:
    """The zone of each column whose type has one, be it Arrow's, pandas' or Polars'."""
    found = {}
    for name, dtype in types.items():
        dtype = getattr(dtype, "pyarrow_dtype", dtype)
        if zone := getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None):
            found[name] = zone if isinstance(zone, str) else pa.timestamp("us", zone).tz
    return found


def _parsed(texts: pa.Array, name: str, spelling: Spelling) -> pa.Array:
    texts = pc.utf8_trim_whitespace(texts)
    texts = pc.if_else(pc.is_in(texts, pa.array([*spelling.missing_numbers, "NaT"])), None, texts)
    for dtype in (_NAIVE, _IN_UTC):
        with suppress(pa.ArrowInvalid):
            texts[:16].cast(dtype)  # a cast that fails is slow, and goes on to the end
            return texts.cast(dtype)
    plain = pc.replace_substring_regex(texts, r" ?UTC$", "Z")
    plain = pc.replace_substring_regex(plain, r"(\.\d{6})\d+", r"\1")
    row = pc.index(pc.match_substring_regex(plain, f"^{ISO_TIME}$"), False).as_py()
    if row < 0:
        try:
            return _mixed(plain)
        except pa.ArrowInvalid:
            row = _first_impossible(plain)
    problem = f"{texts[row].as_py()[:60]!r} is not a date or time such as 2024-03-31 14:30:00"
    raise CellError(row, name, problem)


def _mixed(texts: pa.Array) -> pa.Array:
    is_zoned = pc.match_substring_regex(texts, _ZONED)
    zoned = pc.if_else(is_zoned, texts, None).cast(_IN_UTC).cast(_NAIVE)
    return pc.coalesce(zoned, pc.if_else(is_zoned, None, texts).cast(_NAIVE))


def _first_impossible(texts: pa.Array) -> int:
    """The row of a date such as 30 February, by bisection."""
    low, high = 0, len(texts)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            _mixed(texts[low:middle])
            low = middle
        except pa.ArrowInvalid:
            high = middle
    return low
