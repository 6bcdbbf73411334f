"""Showing a read's progress: in a terminal, in a log, or in a notebook."""

from __future__ import annotations

import html
import math
import shutil
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from lss_dask.engine.progress import Listener, Status

_REDRAW_SECONDS, _LOG_SECONDS = 0.1, 5.0


class TerminalLine:
    """A line of standard error that is redrawn. With `stays`, a finished one is not erased."""

    def __init__(self, stays: bool = False) -> None:
        self._stays, self._width, self._lock = stays, 0, threading.RLock()

    def __call__(self, status: Status) -> None:
        with self._lock:
            self.clear()
            text = str(status)[: shutil.get_terminal_size().columns - 1]
            if not status.is_finished:
                self._width = len(text)
                print(text, end="", file=sys.stderr, flush=True)
            elif self._stays:
                print(text, file=sys.stderr, flush=True)

    def clear(self) -> None:
        """Make room for other output."""
        with self._lock:
            if self._width:
                print(f"\r{' ' * self._width}\r", end="", file=sys.stderr, flush=True)
            self._width = 0


class _NotebookBar:
    """A bar for each read, which is updated in place."""

    def __init__(self) -> None:
        self._shown: Any = None

    def __call__(self, status: Status) -> None:
        from IPython.display import display

        bar = f'<progress value="{status.share:.3f}"></progress> {html.escape(str(status))}'
        content = {"text/html": bar, "text/plain": str(status)}
        if self._shown is None:
            self._shown = display(content, raw=True, display_id=True)
        else:
            self._shown.update(content, raw=True)
        if status.is_finished:
            self._shown = None


def redrawn(show: Listener) -> Listener:
    """`show`, at most ten times a second and at the end of each read."""
    return _throttled(show, _REDRAW_SECONDS, -math.inf)


def logged(write: Listener) -> Listener:
    """`write`, every few seconds and at the end of each read."""
    return _throttled(write, _LOG_SECONDS, time.monotonic())


def python_display() -> Listener:
    """What suits the place where this program runs."""
    shell: Callable[[], Any] = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)
    if hasattr(shell(), "kernel"):
        return redrawn(_NotebookBar())
    if sys.stderr is not None and sys.stderr.isatty():
        return redrawn(TerminalLine(stays=True))
    return logged(lambda status: print(status, file=sys.stderr, flush=True))


def _throttled(show: Listener, seconds: float, last: float) -> Listener:
    def listener(status: Status) -> None:
        nonlocal last
        if status.is_finished or time.monotonic() - last >= seconds:
            last = time.monotonic()
            show(status)

    return listener
