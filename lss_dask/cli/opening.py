"""DATA on the command line, opened on the cluster."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import say
from lss_dask.cli.flags.cluster_options import add_cluster_arguments, connect
from lss_dask.cli.flags.data_options import add_read_arguments, column_options, read_options
from lss_dask.errors import InputError

if TYPE_CHECKING:
    from lss_dask.data.request import Request, Source
    from lss_dask.data.unscanned import UnscannedTable
    from lss_dask.engine.dataset import Dataset
    from lss_dask.engine.opening import FirstRead, Opened
    from lss_dask.model.model import Model

DATA_HELP = (
    "a file, folder, glob or URL: CSV, Parquet, Arrow, JSON Lines, .xlsx, Zarr, LIBSVM or .npy"
)
OUT_HELP = "a .csv, .tsv or .parquet file, or a folder/ of parts that the workers write"
PIPE = "-"


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how DATA is read, and on which cluster."""
    add_read_arguments(parser)
    add_cluster_arguments(parser)


def add_role_arguments(parser: argparse.ArgumentParser, with_target: bool = True) -> None:
    """Add the flags that replace a fitted model's own target, weight, offset or exposure."""
    add = parser.add_argument
    if with_target:
        add("--target", metavar="COL", help="default: the model's target")
        add("--weight", metavar="COL", help="default: the model's weights")
    add("--offset", metavar="COL", help="default: the model's offset")
    add("--exposure", metavar="COL", help="default: the model's exposure")


def listed_request(args: argparse.Namespace, may_pipe: bool = False, **fields: Any) -> Request:
    """The request for DATA. Its files are listed now, to find a wrong path before any cluster."""
    from lss_dask.data.listing import list_files
    from lss_dask.data.request import Request

    options = read_options(args)
    if may_pipe and args.data == PIPE:
        if args.scheduler or args.workers or args.memory_limit or args.scratch:
            raise InputError(
                "standard input is read in this process, so --scheduler, --workers, "
                "--memory-limit and --scratch do not apply"
            )
        return Request(options=options, **fields)
    return Request(options=options, files=list_files(args.data, options, say=say), **fields)


@contextmanager
def open_for_model(
    args: argparse.Namespace, model: Model, **fields: Any
) -> Iterator[tuple[Source, Dataset]]:
    """Open `args.data` as the model reads it. `fields` are those of a `Request`."""
    fields.setdefault("schema", model.reading_schema)
    classify = model.classes is not None
    request = listed_request(args, columns=column_options(args), classify=classify, **fields)
    with connect(args), open_listed(args, request) as rows:
        yield rows.source, rows.data


@contextmanager
def open_listed(
    args: argparse.Namespace, request: Request, first_read: FirstRead | None = None
) -> Iterator[Opened]:
    """Open the rows of a `listed_request`, and show the notes about them."""
    from lss_dask.data.source import Pipe
    from lss_dask.engine.opening import open_rows, scan

    def tell() -> None:
        for note in request.new_notes():
            say(note)

    def read(table: UnscannedTable, units: Dataset) -> Source:
        tell()  # so that a wrong guess about the files shows before they are read
        return (first_read or scan)(table, units)

    data = args.data if request.files else Pipe(sys.stdin.buffer)
    with open_rows(data, request, first_read=read) as rows:
        tell()
        yield rows
