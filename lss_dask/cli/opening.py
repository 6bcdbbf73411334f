"""DATA on the command line, opened on the cluster."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import say
from lss_dask.cli.flags.cluster_options import add_cluster_arguments, connect, given_cluster_flags
from lss_dask.cli.flags.data_options import (
    add_read_arguments,
    column_options,
    name_list,
    read_options,
)
from lss_dask.data.options import Columns, ReadOptions
from lss_dask.errors import InputError

if TYPE_CHECKING:
    from lss_dask.data.request import Request, Source
    from lss_dask.data.unscanned import UnscannedTable
    from lss_dask.engine.dataset import Dataset
    from lss_dask.engine.opening import FirstRead, Opened
    from lss_dask.inference.summary import Inference
    from lss_dask.model.model import Model

DATA_HELP = (
    "a file, folder, glob or URL: CSV, Parquet, Arrow, JSON Lines, .xlsx, Zarr, LIBSVM or .npy"
)
OUT_HELP = "a .csv, .tsv or .parquet file, or a folder/ of parts that the workers write"
PIPE = "-"
_VALUE = re.compile(r"0|-?\d*\.\d+|-?\d+\.")  # any other whole number is a column's position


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
        add("--where", metavar="TEXT", help="default: the model's row filter; '' for all rows")
    add("--offset", metavar="COL", help="or a number such as 0.0 (default: the model's offset)")
    add("--exposure", metavar="COL", help="or 1.0, for rates (default: the model's exposure)")


def add_by_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--by",
        type=name_list,
        action="extend",
        default=[],
        metavar="A,B",
        help="compare actual with expected by each of these columns, which need not be features",
    )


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
    if "files" not in fields:
        fields["files"] = list_files(args.data, options, say=say)
    return Request(options=options, **fields)


def open_summary(location: str, storage: Any) -> tuple[Model, Inference | None]:
    """The model in a model file, a registry or a saved summary; and that summary, if it is one."""
    from lss_dask.files.atomic import OtherFormatError
    from lss_dask.model.registry import open_model

    try:
        return open_model(location, storage), None
    except OtherFormatError as no_model:
        from lss_dask.inference.summary import Inference  # which scoring a model need not import

        try:
            found = Inference.load(location, storage)
        except OtherFormatError:
            raise no_model from None
    return found.model, found


@contextmanager
def open_for_model(
    args: argparse.Namespace, model: Model, **fields: Any
) -> Iterator[tuple[Source, Dataset]]:
    """Connect, and open `args.data` as the model reads it. `fields` are those of a `Request`."""
    opening = rows_for_model(args, model, **fields)
    with connect(args), opening as rows:
        yield rows.source, rows.data


def rows_for_model(
    args: argparse.Namespace, model: Model, **fields: Any
) -> AbstractContextManager[Opened]:
    """List the files now. They are opened when the result is entered, on the current cluster."""
    fields.setdefault("schema", model.reading_schema)
    classify = model.classes is not None
    columns = column_options(args)
    values = {
        role: float(word)
        for role in ("weight", "offset", "exposure")
        if _VALUE.fullmatch(word := getattr(columns, role) or "")
        and word not in model.schema.layout
    }
    columns = replace(columns, **dict.fromkeys(values))  # type: ignore[arg-type]
    request = listed_request(args, columns=columns, classify=classify, **fields)
    return open_listed(args, request, values=values)


def refuse_idle_data_flags(args: argparse.Namespace) -> None:
    """For a command whose DATA may be left out."""
    reading = read_options(args)
    is_reading = reading != ReadOptions(storage_options=reading.storage_options)
    if args.data is None and (
        is_reading or given_cluster_flags(args) or column_options(args) != Columns()
    ):
        raise InputError("--target and the flags for columns, reading and the cluster need DATA")


@contextmanager
def open_listed(
    args: argparse.Namespace,
    request: Request,
    first_read: FirstRead | None = None,
    values: Mapping[str, float] | None = None,
) -> Iterator[Opened]:
    """Open the rows of a `listed_request`, and show the notes about them.

    `values` has, by role, one number for all rows.
    """
    from lss_dask.data.given import Given
    from lss_dask.data.source import Pipe
    from lss_dask.engine.opening import open_rows, scan

    def tell() -> None:
        for note in request.new_notes():
            say(note)

    def read(table: UnscannedTable, units: Dataset) -> Source:
        tell()  # so that a wrong guess about the files shows before they are read
        return (first_read or scan)(table, units)

    data = args.data if request.files else Pipe(sys.stdin.buffer)
    with open_rows(data, request, Given(values or {}), first_read=read) as rows:
        tell()
        yield rows
