"""Argument parsing, dispatch and exit codes."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from lss_dask import __version__
from lss_dask.errors import InputError, RunError

# Each name is a module here with add_arguments(parser) and run(args) -> exit code. Only the
# module of the command in use is imported.
COMMANDS = {
    "train": "fit a model",
    "predict": "write a model's predictions for each row",
    "evaluate": "measure a model's quality",
    "convert": "write data as a Zarr store laid out for fast passes",
    "scores": "write each row's leverage and sensitivity",
    "coreset": "write a small weighted sample that stands for the data",
    "sketch": "summarise data in one read, and fit from the summaries",
    "retrain": "run a job file: fit, compare with the current model, publish",
    "registry": "list, roll back or prune published models",
    "report": "write an HTML page about a model",
    "demo": "train on New York's flights of 2013",
}


def build_parser(command: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lss-dask",
        description="Exact linear models on a Dask cluster in about four reads of the data.",
        epilog="Exit codes: 0 done, 1 failure at run time, 2 bad input or options, "
        "3 not converged, 4 retrained model refused.",
    )
    parser.add_argument("--version", action="version", version=f"lss-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == command:
            module = import_module(f"lss_dask.cli.{name}")
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser(words[0] if words else None).parse_args(words)
    try:
        return args.run(args)
    except InputError as error:
        return _fail(error, 2)
    except (RunError, OSError, MemoryError) as error:
        return _fail(error, 1)


def _fail(error: BaseException, code: int) -> int:
    print(f"lss-dask: error: {error}", file=sys.stderr)
    return code
