"""DATA on the command line, opened on the cluster."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import say
from lss_dask.cli.flags.cluster_options import connect
from lss_dask.cli.flags.data_options import column_options, read_options
from lss_dask.errors import InputError

if TYPE_CHECKING:
    from lss_dask.data.request import Request, Source
    from lss_dask.engine.checkpoint import Checkpoint
    from lss_dask.engine.dataset import Dataset
    from lss_dask.model.model import Model
    from lss_dask.solvers.options import FitOptions
    from lss_dask.solvers.problem import Fit

DATA_HELP = (
    "a file, folder, glob or URL: CSV, Parquet, Arrow, JSON Lines, .xlsx, Zarr, LIBSVM or .npy"
)

PIPE = "-"


def add_role_arguments(parser: argparse.ArgumentParser, with_target: bool = True) -> None:
    """For a command that applies a model, whose own columns are the default."""
    add = parser.add_argument
    if with_target:
        add("--target", metavar="COL", help="default: the model's target")
        add("--weight", metavar="COL", help="default: the model's weights")
    add("--offset", metavar="COL", help="default: the model's offset")
    add("--exposure", metavar="COL", help="default: the model's exposure")


def for_model(args: argparse.Namespace, model: Model) -> dict[str, Any]:
    """The request for rows as a model reads them."""
    classify = model.classes is not None
    return {"columns": column_options(args), "schema": model.reading_schema, "classify": classify}


def check_piped(args: argparse.Namespace) -> None:
    if args.scheduler or args.workers or args.memory_limit or args.scratch:
        raise InputError(
            "standard input is read in this process, so --scheduler, --workers, --memory-limit "
            "and --scratch do not apply"
        )


def listed_request(args: argparse.Namespace, may_pipe: bool = False, **fields: Any) -> Request:
    """The files are listed at once: a wrong path should not wait for a cluster to start."""
    from lss_dask.data.request import Request
    from lss_dask.data.source import list_files

    options = read_options(args)
    if may_pipe and args.data == PIPE:
        check_piped(args)
        return Request(options=options, **fields)
    return Request(options=options, files=list_files(args.data, options, say=say), **fields)


@contextmanager
def open_data(args: argparse.Namespace, **fields: Any) -> Iterator[tuple[Source, Dataset]]:
    """`args.data` as a source and its blocks; `fields` are those of a `Request`."""
    from lss_dask.engine.opening import open_rows

    request = listed_request(args, **fields)
    with connect(args), open_rows(args.data, request) as rows:
        _tell(request)
        yield rows.source, rows.data


@contextmanager
def open_fit(
    args: argparse.Namespace,
    request: Request,
    options: FitOptions,
    previous: Model | None = None,
    edges: tuple[float, ...] = (),
    checkpoint: Checkpoint | None = None,
) -> Iterator[tuple[Source, Fit]]:
    """`open_data` for a fit, which the read that opens a table may already serve."""
    from lss_dask.data.source import Pipe
    from lss_dask.engine.opening import open_rows
    from lss_dask.solvers.fit import new_fit
    from lss_dask.solvers.resuming import resume
    from lss_dask.solvers.waves.read import first_read_for

    if options.absorb and edges:
        raise InputError("absorbed effects do not go with --path or --cv: make them terms instead")
    request.absorbed, request.fit_intercept = options.absorb or (), options.fit_intercept
    if first := first_read_for(options, edges):
        first.journal, first.before = checkpoint, partial(_tell, request)
    is_piped = not request.files
    with nullcontext() if is_piped else connect(args):
        began = time.perf_counter()
        with open_rows(
            Pipe(sys.stdin.buffer) if is_piped else args.data, request, first_read=first
        ) as rows:
            _tell(request)
            fit = new_fit(rows.data, options, rows.schema, previous)
            fit = replace(fit, first=first.harvest if first else None, began=began)
            if checkpoint is not None:
                resume(fit, checkpoint)
            yield rows.source, fit


def _tell(request: Request) -> None:
    for note in request.notes[request.told :]:
        say(note)
    request.told = len(request.notes)
