"""Text and tables for a terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def printable(text: str) -> str:
    """Escape control characters, so that names from users' files cannot act on a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def table_text(headings: Sequence[str], rows: Sequence[Sequence[Any]], digits: int = 6) -> str:
    """Lay out a table, with text aligned to the left and numbers to the right."""
    cells = [[_cell(value, digits) for value in row] for row in [headings, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    is_text = [isinstance(value, str) for value in (rows[0] if rows else headings)]
    lines = []
    for line in cells:
        parts = zip(line, widths, is_text, strict=True)
        lines.append("  ".join(c.ljust(w) if left else c.rjust(w) for c, w, left in parts).rstrip())
    return "\n".join(lines)


def frame_text(table: pd.DataFrame, digits: int = 5) -> str:
    """A frame with its index, as aligned columns."""
    flat = table.reset_index(allow_duplicates=True)
    return table_text(list(flat.columns), flat.to_numpy(object).tolist(), digits)


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "-" if value is None else printable(str(value)).replace("\n", r"\n")
