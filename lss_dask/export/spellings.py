"""Levels that a database prints otherwise than the file that it loaded them from.

DuckDB makes a boolean of yes and no, a time of 08:30 and a double of 1.50, and Spark an integer of
007. An export must find the level from what the database then prints.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.data.columns.cells import FALSE, FLOAT, TRUE, level_texts
from lss_dask.data.columns.times import DATE_OR_TIME
from lss_dask.data.schema import MISSING_LEVEL
from lss_dask.errors import InputError

_MOST_RESPELLED = 1000  # each is a comparison
_WHOLE = r"^(0|-?[1-9]\d*)$"
_DATE, _TIME = r"\d{4}-\d\d-\d\d", r"\d\d:\d\d(:\d\d(\.\d{1,9})?)?"
_MIDNIGHT = "00:00:00.000000000"
_TRUTHS = dict.fromkeys((*TRUE, "on"), "true") | dict.fromkeys((*FALSE, "off"), "false")


@dataclass(frozen=True)
class TypedSpelling:
    """How a column that is not text gives a category's levels.

    `levels` has the level for each text that such a column prints otherwise. With `zero_time`,
    the levels are ISO dates or times, which are compared once its end has completed them. Where
    `needs_text`, the type would lose what tells the levels apart.
    """

    levels: dict[str, str] = field(default_factory=dict)
    zero_time: str = ""
    needs_text: bool = False

    @staticmethod
    def of(name: str, levels: pa.Array) -> TypedSpelling:
        present = pc.unique(levels.filter(pc.not_equal(levels, MISSING_LEVEL)))
        if _are_all(present, FLOAT):
            others = present.filter(pc.invert(pc.match_substring_regex(present, _WHOLE)))
            return _by_printing(present, others, level_texts(others.cast(pa.float64())))
        if len(present) <= len(_TRUTHS) and _are_all(present, f"(?i)^({'|'.join(_TRUTHS)})$"):
            printed = pa.array([_TRUTHS[level.lower()] for level in present.to_pylist()])
            return _by_printing(present, present, printed)
        if _are_all(present, rf"^{_DATE} {_TIME}(Z|[+-]\d{{4}})$"):
            raise InputError(
                f"the levels of {name!r} are times with a zone, whose text depends on a database's "
                "settings: fit with them as dates, or as times without a zone"
            )
        forms = {f"0000-00-00{mark}{_MIDNIGHT}": f"^{_DATE}({mark}{_TIME})?$" for mark in " T"}
        for zero_time, pattern in (forms | {_MIDNIGHT: f"^{_TIME}$"}).items():
            found = TypedSpelling(zero_time=zero_time)
            if _are_all(present, pattern) and len(pc.unique(found.keys(present))) == len(present):
                return found
        return TypedSpelling(needs_text=_are_all(present, DATE_OR_TIME))

    @property
    def shortest_time(self) -> int:
        return len("yyyy-mm-dd" if "-" in self.zero_time else "hh:mm")

    def keys(self, levels: pa.Array) -> pa.Array:
        """The levels as a column's text is compared with them."""
        if not self.zero_time:
            return levels
        texts = levels.to_pylist()
        return pa.array(
            [text and text + self.zero_time[len(text) :] for text in texts], pa.string()
        )


def _are_all(levels: pa.Array, pattern: str) -> bool:
    return len(levels) > 0 and not pc.match_substring_regex(levels, pattern).false_count


def _by_printing(levels: pa.Array, some: pa.Array, printed: pa.Array) -> TypedSpelling:
    """`printed` is what a typed column prints for `some` of the levels."""
    differs = pc.fill_null(pc.not_equal(some, printed), False)
    some, printed = some.filter(differs), printed.filter(differs)
    is_clear = len(pc.unique(printed)) == len(some) and not pc.is_in(printed, levels).true_count
    if not is_clear or len(some) > _MOST_RESPELLED:
        return TypedSpelling(needs_text=True)
    return TypedSpelling(dict(zip(printed.to_pylist(), some.to_pylist(), strict=True)))
