"""Telling quickly that a file is written as the first one is, so that it need not be sniffed.

Sniffing takes ten times as long as parsing a small file does. A file passes only if nothing in
its first rows could change a guess; any other is sniffed in full.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

from lss_dask.data.columns.respelling import FLOAT_AS_PRINTED, are_mixed_truths

if TYPE_CHECKING:
    from lss_dask.data.text.dialect import Dialect

_WHOLE = r"-?(?:0|[1-9]\d*+)"
# Without whole numbers of three digits, beside which 1.200 might have a thousands mark.
_FRACTION = rf"{_WHOLE}(?:\.\d++)?e[+-]?\d++|{_WHOLE}\.\d++|-?[1-9]?\d"
_MOST_COLUMNS = 2000


def pattern_of(
    dialect: Dialect, heading: str, present: Mapping[str, set[str]], n_rows: int
) -> bytes | None:
    """What the start of a like file matches; or None if the dialect is not a plain one.

    `heading` is the file's first line, and `present` has the values in its first `n_rows` rows.
    """
    oddities = dialect.thousands, dialect.units, dialect.codes, dialect.grouped, dialect.truths
    is_odd = any(oddities) or dialect.padded or dialect.delimiter == " "
    has_one_line = dialect.header_rows == dialect.skip_lines == 1 and dialect.quote == '"'
    if is_odd or not has_one_line or len(present) > _MOST_COLUMNS:
        return None
    cells = [_cell(dialect, name, values) for name, values in present.items()]
    if None in cells:
        return None
    row = re.escape(dialect.delimiter).join(f"(?:{cell})?" for cell in cells) + r"(?:\r?\n|\Z)"
    return rf"{re.escape(heading)}(?:(?!\Z){row}){{1,{n_rows}}}+".encode()


def _cell(dialect: Dialect, name: str, values: set[str]) -> str | None:
    if dialect.kinds[name] == "unknown":
        return None
    if dialect.kinds[name] == "number":
        if all(re.fullmatch(_WHOLE, value) for value in values):
            return _WHOLE
        fraction = FLOAT_AS_PRINTED.pattern if name in dialect.printed else _FRACTION
        return fraction if dialect.decimal == "." else None
    if are_mixed_truths([*values, "true", "True", "TRUE"]):  # a further spelling would matter
        return '"?(?:{})"?'.format("|".join(map(re.escape, sorted(values))))
    mark = re.escape(dialect.delimiter)
    return rf'"[^"\r\n]*+"|[^{mark}"\r\n ][^{mark}"\r\n]*+'


def is_alike(pattern: bytes, data: bytes, n_rows: int) -> bool:
    """Whether `pattern` covers the first `n_rows` rows of `data`, or all that it has."""
    if not (found := re.match(pattern, data)):
        return False
    return found.end() == len(data) or data.count(b"\n", 0, found.end()) > n_rows
