"""Dates and times that serve as levels. Each type and unit prints the same moment differently."""

from __future__ import annotations

import re

import pyarrow as pa
import pyarrow.compute as pc

# In English, French, German, Spanish, Italian, Portuguese and Dutch.
_MONTH = (
    r"(jan|ene|gen|f[eé][bv]|m[aä]r|maa|mrt|a[pvb]r|ma[iyg]|mei|ju[nli]|giu|lug|a[ug][go]|ao[uû]"
    r"|se[pt]|o[cktu]t|nov|d[eéi][cz])\pL*\.?"
)
_NTH = r"\d\d?(st|nd|rd|th|er|\.)?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})"
    r"|\d{4}[年년] ?\d\d?[月월] ?\d\d?[日일]"
    rf"|(\pL[\pL-]+\.?,? )?({_NTH}[-/ ]?(of |de )?{_MONTH}[-/ ,]*(de )?\d{{2,4}}"
    rf"|{_MONTH}[- ]{_NTH}[-, ]+\d{{4}})|\d{{4}}[- ]{_MONTH}[- ]\d\d?"
)
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d:?(\d\d)?)?"
_DURATION = r"-?\d+ days?,? \+?\d\d?:\d\d:\d\d(\.\d+)?|-?\d+:\d\d:\d\d(\.\d+)?"
DATE_OR_TIME = rf"(?i)^(({_DAY})((t|,? | at ){_TIME})?|{_TIME}|{_DURATION})$"
_ISO = r"(^|\^)(\d{4}-\d\d-\d\d|\d\d:\d\d)"  # alone, or as a part of a combination
_END = r"($|\^|Z|[+-]\d\d)"
_SHORTENINGS = (
    (r"(\d{4}-\d\d-\d\d)T(\d)", r"\1 \2"),
    (rf"(:\d\d\.\d*?)0+{_END}", r"\1\2"),
    (rf"(:\d\d)\.{_END}", r"\1\2"),
    (rf"((?:^|[ ^])\d\d:\d\d):00{_END}", r"\1\2"),
    (r" 00:00($|\^)", r"\1"),
    (r"(:[\d.]+)\+00(?::?00)?($|\^)", r"\1Z\2"),
    (r"(:[\d.]+[+-]\d\d):(\d\d)", r"\1\2"),
)


def are_times(levels: pa.Array) -> bool:
    """Whether the levels are ISO dates or times, going by the first two: one may be missing."""
    return any(re.search(_ISO, level) for level in levels[:2].to_pylist())


def shortest_times(texts: pa.Array) -> pa.Array:
    """ISO dates and times in one spelling each, without the zeros at their ends."""
    for pattern, replacement in _SHORTENINGS:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts
