"""lss-dask predict"""

from __future__ import annotations

import argparse
from functools import partial
from typing import TYPE_CHECKING

from lss_dask.cli import opening
from lss_dask.cli.console import say
from lss_dask.cli.flags.data_options import name_list, read_options

if TYPE_CHECKING:
    from lss_dask.block import Array, Block, Place
    from lss_dask.model.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file or a registry")
    add("data", metavar="DATA", help=opening.DATA_HELP)
    add(
        "--out", required=True, metavar="PATH", help=f"{opening.OUT_HELP}; a row for each of DATA's"
    )
    add(
        "--keep",
        type=name_list,
        default=(),
        metavar="A,B",
        help="columns to copy to the output, such as ids",
    )
    opening.add_role_arguments(parser, with_target=False)
    opening.add_source_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.cli.row_tables import table_tasks
    from lss_dask.data.output import write_tables
    from lss_dask.data.output_folder import open_output
    from lss_dask.data.output_parts import write_parts
    from lss_dask.engine.sharing import SharedValues
    from lss_dask.model.registry import open_model

    storage = read_options(args).storage_options
    folder = open_output(args.out, storage, reads=[args.data, args.model])
    model = open_model(args.model, storage)
    opened = opening.open_for_model(args, model, need_target=False, keep=args.keep)
    with opened as (source, data), SharedValues() as workers:
        columns = workers.send(partial(_predictions, model))
        tasks = table_tasks(source, data.places, columns, args.keep)
        if folder:
            count = write_parts(tasks, folder, source.runner, len)
        else:
            count = write_tables(source.runner.stream(tasks), args.out, storage)
    say(f"wrote {count:,} predictions to {args.out}")
    return 0


def _predictions(model: Model, block: Block, place: Place) -> dict[str, Array]:
    margins = model.margins(block, place)
    columns = {"prediction": model.predictions(margins)}
    if model.has_probabilities and model.classes:
        names = [f"probability_{label}" for label in model.classes]
        columns |= dict(zip(names, model.probabilities(margins).T, strict=True))
    return columns
