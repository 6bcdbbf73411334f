"""lss-dask evaluate"""

from __future__ import annotations

import argparse

from lss_dask.cli.console import print_json, print_table
from lss_dask.cli.flags.data_options import read_options
from lss_dask.cli.opening import DATA_HELP, add_role_arguments, add_source_arguments, open_for_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file or a registry")
    parser.add_argument("data", metavar="DATA", help=DATA_HELP)
    add_role_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print the metrics as one JSON object")
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.model.metrics import Evaluate
    from lss_dask.model.registry import open_model

    model = open_model(args.model, read_options(args).storage_options)
    with open_for_model(args, model) as (_, data):
        metrics = data.reduce(Evaluate(model)).metrics(model)
    if args.json:
        print_json(metrics)
    else:
        print_table(("metric", "value"), list(metrics.items()))
    return 0
