"""lss-dask evaluate"""

from __future__ import annotations

import argparse

from lss_dask.cli import opening
from lss_dask.cli.console import print_frames, print_json, print_table
from lss_dask.cli.flags.data_options import read_options
from lss_dask.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file or a registry")
    add("data", metavar="DATA", help=opening.DATA_HELP)
    add("--lift", action="store_true", help="add a table by groups of the prediction")
    opening.add_by_argument(parser)
    add("--groups", type=int, metavar="N", help="for --lift (default 10) and --by (default 20)")
    opening.add_role_arguments(parser)
    add("--json", action="store_true", help="print the metrics as one JSON object")
    opening.add_source_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.engine.dataset import Together
    from lss_dask.inference.actuals import SumActuals, label_of_group
    from lss_dask.inference.table import records_of
    from lss_dask.model.metrics import Evaluate, check_lift
    from lss_dask.model.ranking import checked_groups
    from lss_dask.model.registry import open_model

    if args.groups is not None and not (args.lift or args.by):
        raise InputError("--groups applies only with --lift or --by")
    groups = [] if args.groups is None else [checked_groups(args.groups)]
    model = open_model(args.model, read_options(args).storage_options)
    if args.lift:
        check_lift(model)
    asked = SumActuals(model, args.by)
    with opening.open_for_model(args, model, carried=asked.carried) as (_, data):
        totals, actuals = data.reduce(Together((Evaluate(model), asked))).parts
    metrics = totals.metrics(model)
    lift = {"lift_table": totals.ranking.table(*groups)} if args.lift else {}
    by = {own.column: own.table(*groups).rename(index=label_of_group) for own in actuals.parts}
    if args.json:
        metrics |= {name: records_of(table) for name, table in lift.items()}
        if by:
            levels = {name: records_of(table.rename_axis("level")) for name, table in by.items()}
            metrics["actual_vs_expected"] = levels
        print_json(metrics)
    else:
        print_table(("metric", "value"), list(metrics.items()))
        print_frames(lift | {"actual against expected by " + k: table for k, table in by.items()})
    return 0
