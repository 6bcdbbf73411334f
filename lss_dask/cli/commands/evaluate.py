"""lss-dask evaluate"""

from __future__ import annotations

import argparse
from dataclasses import replace

from lss_dask.cli.console import print_json, print_table
from lss_dask.cli.flags.cluster_options import add_cluster_arguments
from lss_dask.cli.flags.data_options import add_read_arguments, read_options
from lss_dask.cli.opening import DATA_HELP, open_data


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file or a registry")
    parser.add_argument("data", metavar="DATA", help=DATA_HELP)
    parser.add_argument("--target", metavar="COL", help="default: the model's target")
    parser.add_argument("--json", action="store_true", help="print the metrics as one JSON object")
    add_read_arguments(parser)
    add_cluster_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.data.options import Columns
    from lss_dask.model.metrics import Evaluate
    from lss_dask.model.registry import open_model

    model = open_model(args.model, read_options(args).storage_options)
    if model.classes and isinstance(model.classes[0], str | bool) and not model.schema.classes:
        # Fitted in Python, where labels come as they are. A file's text comes as codes.
        model = replace(model, schema=replace(model.schema, classes=model.classes))
    request = {"columns": Columns(target=args.target), "classify": model.classes is not None}
    with open_data(args, schema=model.schema, **request) as (_, data):
        metrics = data.reduce(Evaluate(model, coded=True)).metrics(model)
    if args.json:
        print_json(metrics)
    else:
        print_table(("metric", "value"), list(metrics.items()))
    return 0
