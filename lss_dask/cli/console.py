"""Progress goes to standard error, so that standard output holds results alone."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from lss_dask.cli.flags.spelling import as_flag
from lss_dask.engine.progress import Status, watching
from lss_dask.engine.progress_display import TerminalLine, logged, redrawn
from lss_dask.errors import spell
from lss_dask.files.redaction import redact
from lss_dask.report.text import frame_text, printable, table_text

if TYPE_CHECKING:
    import pandas as pd

_PASS_COLUMNS = {  # by the key in a fit's history: the heading, the format and the width
    "pass": ("pass", "d", 4),
    "rows": ("rows", ",", 14),
    "objective": ("objective", ".12g", 18),
    "objective_error": ("its error", ".1g", 9),
    "gap": ("est. gap", ".1e", 9),
    "sample_rows": ("sample", ",", 9),
    "seconds": ("seconds", ".2f", 8),
}
_as_json = False
_line_shown = TerminalLine()


@contextmanager
def log_format(name: str) -> Iterator[None]:
    """With "json", every line of standard error is one object."""
    global _as_json
    before, _as_json = _as_json, name == "json"
    try:
        yield
    finally:
        _as_json = before


def say(text: str, event: str = "message", **facts: Any) -> None:
    """One line of the log, without credentials. `event` and `facts` go to JSON logs only.

    A text that starts with "warning: " or "error: " has that level.
    """
    text = redact(spell(text, as_flag))
    level = next((name for name in ("warning", "error") if text.startswith(f"{name}: ")), "info")
    if _as_json:
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        message = text.removeprefix(f"{level}: ")
        entry = {"time": time, "level": level, "event": event, "message": message, **facts}
        text = json.dumps(_strict(entry))
    elif level == "error":
        text = f"lss-dask: {text}"
    _line_shown.clear()
    print(printable(text), file=sys.stderr, flush=True)


def print_json(result: Any) -> None:
    print(json.dumps(_strict(result), allow_nan=False))


def print_table(headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(table_text(headings, rows), flush=True)


def print_frames(tables: Mapping[str, pd.DataFrame]) -> None:
    """Each under its name."""
    for name, table in tables.items():
        title = name.replace("_", " ", 1) if name.isidentifier() else name
        print(f"\n{printable(title[:1].upper() + title[1:])}:\n{frame_text(table)}", flush=True)


@contextmanager
def showing_progress(verbose: bool) -> Iterator[None]:
    """A terminal always shows how far a read has come. With `verbose`, so does the log."""

    def log(status: Status) -> None:
        say(str(status), "progress", **asdict(status))

    is_drawn = sys.stderr.isatty() and not _as_json
    with watching(redrawn(_line_shown) if is_drawn else logged(log) if verbose else None):
        try:
            yield
        finally:
            _line_shown.clear()


def pass_display() -> Callable[[dict[str, Any]], None]:
    """Start the table of a fit's passes, and return the function that shows one of them."""
    if _as_json:
        return lambda entry: say(f"pass {entry['pass']} is done", "pass", **entry)
    say(" ".join(heading.rjust(width) for heading, _, width in _PASS_COLUMNS.values()))
    return _show_pass


def _show_pass(entry: dict[str, Any]) -> None:
    cells = (
        ("-" if entry[key] is None else format(entry[key], style)).rjust(width)
        for key, (_, style, width) in _PASS_COLUMNS.items()
    )
    say(" ".join(cells))


def _strict(value: Any) -> Any:
    """The value with None in place of NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
