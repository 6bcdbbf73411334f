"""lss-dask predict"""

from __future__ import annotations

import argparse
from functools import partial
from typing import TYPE_CHECKING

from lss_dask.cli import opening
from lss_dask.cli.console import say
from lss_dask.cli.flags.data_options import name_list, read_options
from lss_dask.errors import InputError

if TYPE_CHECKING:
    from lss_dask.block import Array, Block, BlockFunction, Place
    from lss_dask.model.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file or a registry; or a summary, for intervals")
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
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--interval",
        choices=("mean", "observation"),
        help="with a summary: that of the mean (default), or for least squares of a new row",
    )
    add("--design-matrix", action="store_true", help="write the features, and no predictions")
    opening.add_role_arguments(parser, with_target=False)
    opening.add_source_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.cli.row_tables import table_tasks
    from lss_dask.data.output import write_tables
    from lss_dask.data.output_folder import open_output
    from lss_dask.data.output_parts import write_parts
    from lss_dask.engine.sharing import SharedValues
    from lss_dask.model.design import DesignRows

    storage = read_options(args).storage_options
    folder = open_output(args.out, storage, reads=[args.data, args.model])
    model, summary = opening.open_summary(args.model, storage)
    function: BlockFunction[dict[str, Array]] = partial(_predictions, model)
    if args.design_matrix:
        if args.offset or args.exposure:
            raise InputError("--offset and --exposure do not apply to --design-matrix")
        design = DesignRows(model)
        function = partial(_named, design, design.names)
        args.offset = None if design.offset is None else str(design.offset)
    elif summary:
        intervals = summary.intervals(args.interval or "mean")
        function = partial(_named, intervals, intervals.names)
    elif args.interval:
        raise InputError("--interval needs a summary as MODEL: `lss-dask summary --out` saves one")
    opened = opening.open_for_model(args, model, need_target=False, keep=args.keep)
    with opened as (source, data), SharedValues() as workers:
        columns = workers.send(function)
        tasks = table_tasks(source, data.places, columns, args.keep)
        if folder:
            count = write_parts(tasks, folder, source.runner, len)
        else:
            count = write_tables(source.runner.stream(tasks), args.out, storage)
    say(f"wrote {count:,} {'rows' if args.design_matrix else 'predictions'} to {args.out}")
    return 0


def _named(
    function: BlockFunction[Array], names: list[str], block: Block, place: Place
) -> dict[str, Array]:
    return dict(zip(names, function(block, place).T, strict=True))


def _predictions(model: Model, block: Block, place: Place) -> dict[str, Array]:
    margins = model.margins(block, place)
    columns = {"prediction": model.predictions(margins)}
    if model.has_probabilities and model.classes:
        names = [f"probability_{label}" for label in model.classes]
        columns |= dict(zip(names, model.probabilities(margins).T, strict=True))
    return columns
