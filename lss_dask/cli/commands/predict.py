"""lss-dask predict"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import say
from lss_dask.cli.flags.cluster_options import add_cluster_arguments
from lss_dask.cli.flags.data_options import add_read_arguments, name_list, read_options
from lss_dask.cli.opening import DATA_HELP, add_role_arguments, for_model, open_data
from lss_dask.errors import InputError

if TYPE_CHECKING:
    from lss_dask.block import Partition, Place
    from lss_dask.data.levels.sharing import Shared
    from lss_dask.model.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file or a registry")
    add("data", metavar="DATA", help=DATA_HELP)
    add(
        "--out",
        required=True,
        metavar="FILE",
        help=".csv, .tsv or .parquet; a row for each of DATA's",
    )
    add(
        "--keep",
        type=name_list,
        default=(),
        metavar="A,B",
        help="columns to copy to the output, such as ids",
    )
    add_role_arguments(parser, with_target=False)
    add_read_arguments(parser)
    add_cluster_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.data.output import check_output, write_tables
    from lss_dask.engine.sharing import SharedValues
    from lss_dask.files.atomic import check_writable
    from lss_dask.model.registry import open_model

    storage = read_options(args).storage_options
    check_output(args.out)
    check_writable(args.out, storage, reads=[args.data, args.model])
    model = open_model(args.model, storage)
    keep = args.keep
    with (
        open_data(args, need_target=False, keep=keep, **for_model(args, model)) as (source, data),
        SharedValues() as workers,
    ):
        shared = workers.send(model)
        kept = source.kept if keep else [None] * len(data.places)
        tasks = [
            parts[0].task(partial(_predictions, shared, *parts))
            for parts in zip(source.partitions, data.places, kept, strict=True)
        ]
        count = write_tables(source.runner.stream(tasks), args.out, storage)
    say(f"wrote {count:,} predictions to {args.out}")
    return 0


def _predictions(
    shared: Shared[Model], partition: Partition, place: Place, kept: Callable[[], Any] | None
) -> Any:
    import pyarrow as pa

    model = shared.value
    margins = model.margins(partition.read(), place)
    columns = {"prediction": model.predictions(margins)}
    if model.has_probabilities and model.classes:
        names = [f"probability_{label}" for label in model.classes]
        columns |= dict(zip(names, model.probabilities(margins).T, strict=True))
    table = kept() if kept else pa.table({})
    if clashes := set(columns) & set(table.column_names):
        raise InputError(f"--keep names {clashes.pop()!r}, which is a column of the output")
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | columns)
