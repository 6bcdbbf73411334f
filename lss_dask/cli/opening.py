"""DATA on the command line, opened on the cluster."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import say
from lss_dask.cli.flags.cluster_options import connect
from lss_dask.cli.flags.data_options import column_options, read_options

if TYPE_CHECKING:
    from lss_dask.data.request import Request, Source
    from lss_dask.engine.dataset import Dataset
    from lss_dask.model.model import Model

DATA_HELP = "a file, folder, glob or URL: Zarr, Parquet, CSV, LIBSVM or .npy"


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


def listed_request(args: argparse.Namespace, **fields: Any) -> Request:
    """The files are listed at once: a wrong path should not wait for a cluster to start."""
    from lss_dask.data.request import Request
    from lss_dask.data.source import list_files

    options = read_options(args)
    return Request(options=options, files=list_files(args.data, options, say=say), **fields)


@contextmanager
def open_data(args: argparse.Namespace, **fields: Any) -> Iterator[tuple[Source, Dataset]]:
    """`args.data` as a source and its blocks; `fields` are those of a `Request`."""
    from lss_dask.engine.opening import open_rows

    request = listed_request(args, **fields)
    with connect(args), open_rows(args.data, request) as rows:
        for note in request.notes:
            say(note)
        yield rows.source, rows.data
