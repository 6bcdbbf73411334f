"""lss-dask export"""

from __future__ import annotations

import argparse
import os
import re
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import say
from lss_dask.cli.flags.data_options import add_storage_argument, read_options
from lss_dask.cli.opening import add_role_arguments
from lss_dask.errors import InputError

if TYPE_CHECKING:
    from lss_dask.export.scoring import Scoring
    from lss_dask.model.model import Model

_SCORING = ("output", "label", "offset", "exposure")
_FLAGS = {"sql": (*_SCORING, "dialect", "lookup"), "onnx": _SCORING, "csv": ()}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file or a registry")
    add("--out", required=True, metavar="FILE", help="a path or URL")
    add(
        "--format",
        dest="kind",
        choices=tuple(_FLAGS),
        help="one expression over the raw columns, a graph, or the coefficient table "
        "(default: FILE's extension)",
    )
    add("--dialect", choices=("duckdb", "sqlite", "postgres", "spark"), help="default: duckdb")
    add(
        "--output",
        choices=("prediction", "probability", "margin"),
        help="what is computed (default: prediction, and in ONNX the probabilities too)",
    )
    add("--label", metavar="CLASS", help="whose probability or margin (default: the second of two)")
    add_role_arguments(parser, with_target=False)
    add(
        "--lookup",
        metavar="TABLE",
        help="the table that SQL reads many levels from (default: lss_lookup)",
    )
    add_storage_argument(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.export.scoring import Scoring
    from lss_dask.model.registry import open_model

    kind = args.kind or os.path.splitext(args.out)[1][1:].lower()
    if kind not in _FLAGS:
        raise InputError("give --format sql, onnx or csv, or end --out in one of them")
    for name in _FLAGS["sql"]:
        if getattr(args, name) is not None and name not in _FLAGS[kind]:
            raise InputError(f"--{name} does not apply to --format {kind}")
    storage = read_options(args).storage_options
    _check_target(args.out, args.model, storage)
    model = open_model(args.model, storage)
    if model.warning:
        say(f"warning: {model.warning}")
    if kind == "csv":
        _write_table(model, args.out, storage)
    elif kind == "sql":
        _write_sql(Scoring(model, args.offset, args.exposure), args, storage)
    else:
        from lss_dask.export.onnx_graph import to_onnx

        graph = to_onnx(Scoring(model, args.offset, args.exposure), args.output, args.label)
        _write(graph.SerializeToString(), args.out, storage)
    say(f"wrote {args.out}")
    return 0


def _check_target(out: str, model: str, storage: Any) -> None:
    from lss_dask.files.atomic import check_writable, locate

    check_writable(out, storage)
    target, source = (
        os.path.realpath(path) if "file" in fs.protocol else fs.unstrip_protocol(path).rstrip("/")
        for fs, path in (locate(out, storage), locate(model, storage))
    )
    if f"{target}/".startswith(f"{source}/"):
        raise InputError(f"{out} is the model, or lies in its registry: choose another --out")


def _write_sql(scoring: Scoring, args: argparse.Namespace, storage: Any) -> None:
    from lss_dask.data.output import write_tables
    from lss_dask.export.sql import MANY_LEVELS, lookup_table, to_sql

    name = "lss_lookup" if args.lookup is None else args.lookup
    text = to_sql(scoring, args.dialect or "duckdb", args.output or "prediction", args.label, name)
    table = lookup_table(scoring)
    if table.num_rows:
        beside = re.sub(r"(?i)\.sql$", "", args.out) + ".lookup.csv"
        _check_target(beside, args.model, storage)
        write_tables([table], beside, storage)
        key, value = table.column_names
        say(
            f"wrote {table.num_rows:,} rows to {beside}: load them into the table {name} "
            f"({key} TEXT PRIMARY KEY, {value} DOUBLE PRECISION), which the query reads"
        )
    elif args.lookup is not None:
        say(f"no category has over {MANY_LEVELS:,} levels, so the query needs no table")
    _write(f"{text}\n".encode(), args.out, storage)


def _write_table(model: Model, out: str, storage: Any) -> None:
    from lss_dask.data.output import write_tables
    from lss_dask.export.coefficients import stored_table
    from lss_dask.model.effects import has_effects
    from lss_dask.model.notes import modelled_class

    table = stored_table(model)
    if meaning := modelled_class(model):
        say(meaning)
    write_tables([table], out, storage)
    if "std_error" not in table.column_names:
        say("the model holds no standard errors: `train --standard-errors` stores them")
    if has_effects(model):
        kind = "absorbed" if model.absorbed else "random"
        say(f"{kind} effects are not in the table: SQL and ONNX have them, as does `effects_`")


def _write(content: bytes, out: str, storage: Any) -> None:
    from lss_dask.files.atomic import atomic_write

    with atomic_write(out, storage) as file:
        file.write(content)
