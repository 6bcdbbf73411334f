"""Argument parsing, dispatch and exit codes."""

from __future__ import annotations

import argparse
import atexit
import gc
import json
import logging
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, NoReturn

from lss_dask import __version__
from lss_dask.cli.console import log_format, say, showing_progress
from lss_dask.errors import InputError, RunError, message_of
from lss_dask.files.redaction import redact, remember_secrets

# Each name is a module in commands/ with add_arguments(parser) and run(args) -> exit code.
# Only the module of the command in use is imported.
COMMANDS = {
    "train": "fit a model",
    "predict": "write a model's predictions for each row",
    "evaluate": "measure a model's quality",
    "summary": "give a fit's errors, tests, marginal effects and rating table",
    "convert": "write data as a Zarr store laid out for fast passes",
    "scores": "write each row's leverage and sensitivity",
    "coreset": "write a small weighted sample that stands for the data",
    "sketch": "summarise data in one read, and fit from the summaries",
    "retrain": "run a job file: fit, compare with the current model, publish",
    "registry": "list, roll back, promote or prune published models",
    "report": "write an HTML page about a model",
    "export": "write a model as SQL, as an ONNX graph or as a CSV table",
    "demo": "train on New York's flights of 2013",
}


class _RedactingParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(redact(message))


def build_parser(command: str | None) -> argparse.ArgumentParser:
    parser = _RedactingParser(
        prog="lss-dask",
        description="Exact linear models on a Dask cluster in few reads of the data.",
        epilog="Exit codes: 0 done, 1 failure at run time, 2 bad input or options, "
        "3 not converged, 4 retrained model refused.",
    )
    parser.add_argument("--version", action="version", version=f"lss-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == command:
            module = import_module(f"lss_dask.cli.commands.{name}")
            module.add_arguments(subparser)
            _add_log_arguments(subparser)
            subparser.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:
        _spare_the_collector()
    _remember_secrets(words)
    args = build_parser(words[0] if words else None).parse_args(words)
    if argv is None and not args.debug:
        logging.disable()  # until the process ends, when a cancelled pass's tasks complain
    with log_format(args.log_format), _library_messages(args.debug), _stop_on_sigterm():
        try:
            with showing_progress(args.verbose):
                return args.run(args)
        except (Exception, KeyboardInterrupt) as error:
            if args.debug:
                say(traceback.format_exc().rstrip())
            message, code = _explain(error)
            say(f"error: {message}", "failed", exit_code=code)
            return code


def _spare_the_collector() -> None:
    """What the imports make lives to the end, so searching it for garbage only slows a command."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _explain(error: BaseException) -> tuple[str, int]:
    """The one-line message for an error, and the exit code."""
    if isinstance(error, KeyboardInterrupt):
        stop = _signal_of(error)
        return f"stopped by {stop.name}", 128 + stop
    if isinstance(error, InputError | RunError):
        return error.message, 2 if isinstance(error, InputError) else 1
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError):
        return f"out of memory: {text}".removesuffix(": "), 1
    if isinstance(error, OSError):
        return text or type(error).__name__, 1
    return f"unexpected {type(error).__name__}: {text} (--debug shows where)", 1


def _add_log_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("log (on standard error)").add_argument
    add("--log-format", choices=("text", "json"), default="text", help="json: an object a line")
    add("--verbose", action="store_true", help="log each read's progress, as a terminal shows it")
    add("--debug", action="store_true", help="also show tracebacks and Dask's own log")


def _remember_secrets(words: Sequence[str]) -> None:
    """Note the credentials before parsing, since argparse echoes a mistyped flag with its value."""
    for word in words:
        name, equals, value = (word.partition("=")[2] if word[:2] == "--" else word).partition("=")
        if equals and name.isidentifier():
            try:
                nested = json.loads(value) if value.startswith("{") else value
            except ValueError:
                nested = value
            remember_secrets({name: nested})


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds the stack as Ctrl-C does."""


def _signal_of(stop: KeyboardInterrupt) -> signal.Signals:
    return signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT


@contextmanager
def _stop_on_sigterm() -> Iterator[None]:
    def stop(*_: object) -> NoReturn:
        raise _Terminated

    def repeat_lost_stop(lost: Any) -> None:
        """Python drops what is raised within a finalizer, or Dask's garbage collection hook."""
        if isinstance(lost.exc_value, KeyboardInterrupt):
            threading.Timer(0.01, os.kill, [os.getpid(), _signal_of(lost.exc_value)]).start()
        else:
            report(lost)

    report = sys.unraisablehook
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            sys.unraisablehook = repeat_lost_stop
            stack.callback(setattr, sys, "unraisablehook", report)
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, stop))
        yield


@contextmanager
def _library_messages(debug: bool) -> Iterator[None]:
    """Send Python's warnings through `say`. Dask logs pages where one line will do."""
    before = logging.root.manager.disable
    logging.disable(before if debug else logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda shown, *_, **__: say(f"warning: {message_of(shown)}")
            yield
    finally:
        logging.disable(before)
