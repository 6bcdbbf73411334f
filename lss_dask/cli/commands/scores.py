"""lss-dask scores"""

from __future__ import annotations

import argparse
import operator
from functools import partial
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import print_json, print_table, say
from lss_dask.cli.flags.data_options import name_list, read_options
from lss_dask.cli.opening import OUT_HELP
from lss_dask.cli.scored_data import add_scoring_arguments, scored_data
from lss_dask.errors import InputError
from lss_dask.loading import then
from lss_dask.solvers.options import LEVERAGE_ROUTES

if TYPE_CHECKING:
    from lss_dask.block import Array, Block, Place
    from lss_dask.inference.influential import RowScores
    from lss_dask.inference.top_rows import TopRows

_COLUMNS = ("row", "leverage", "sensitivity")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="PATH", help=f"{OUT_HELP}; without it, only the list is printed")
    add("--top", type=int, default=10, metavar="N", help="influential rows to list (default 10)")
    add("--keep", type=name_list, default=(), metavar="A,B", help="columns to copy, such as ids")
    add("--radius", type=float, default=0.0, help="of the ball around the model (default 0)")
    add("--lambda", dest="lam", type=float, default=0.0, help="the proximal term (default 0)")
    add("--method", choices=LEVERAGE_ROUTES, default="auto", help="how leverage is found")
    add("--eps", type=float, default=0.5, help="the accuracy of estimated leverage (default 0.5)")
    add_scoring_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.cli.row_tables import table_tasks, with_row_numbers, write_numbered
    from lss_dask.data.output_folder import open_output
    from lss_dask.data.output_parts import write_parts
    from lss_dask.engine.sharing import SharedValues
    from lss_dask.inference.influential import not_negative, row_scores, subject_of
    from lss_dask.inference.top_rows import TopRows
    from lss_dask.solvers.probes import Accuracy

    for flag, value in (("--top", args.top), ("--radius", args.radius), ("--lambda", args.lam)):
        not_negative(flag, value)
    Accuracy(args.eps)
    if clashes := set(_COLUMNS) & set(args.keep):
        raise InputError(f"--keep names {clashes.pop()!r}, which is a column of the output")
    storage, reads = read_options(args).storage_options, [args.data, args.model or args.data]
    folder = open_output(args.out, storage, reads) if args.out else None
    top_of = partial(TopRows.of, limit=args.top)
    with scored_data(args, keep=args.keep) as (source, data, model), SharedValues() as workers:
        subject, runner = subject_of(model, data), source.runner
        scores = row_scores(data, subject, args.radius, args.lam, args.method, args.eps, args.seed)
        tasks = table_tasks(source, data.places, workers.send(partial(_scores, scores)), args.keep)
        if folder:
            top = write_parts(with_row_numbers(tasks, source), folder, runner, top_of)
        elif args.out:
            top = write_numbered(tasks, runner, args.out, storage, top_of)
        else:
            top = runner.reduce([then(task, top_of) for task in tasks], operator.add)
    if args.out:
        say(f"wrote the scores of {top.n_rows:,} rows to {args.out}")
    _print(args, top)
    return 0


def _print(args: argparse.Namespace, top: TopRows) -> None:
    if top.n_capped > 1:
        say(
            f"warning: {top.n_capped:,} rows have the trivial bound 1 and are ranked by leverage"
            + ("; a smaller --radius tells them apart" if args.radius else "")
        )
    rows = [{name: _plain(value) for name, value in row.items()} for row in top.rows]
    if args.json:
        totals = {"total_leverage": top.total_leverage, "total_sensitivity": top.total_sensitivity}
        print_json({"n_rows": top.n_rows, **totals, "most_influential": rows})
    elif rows:
        print_table(list(rows[0]), [list(row.values()) for row in rows])


def _scores(scores: RowScores, block: Block, place: Place) -> dict[str, Array]:
    return dict(zip(_COLUMNS[1:], scores(block, place).T, strict=True))


def _plain(value: Any) -> Any:
    return value if isinstance(value, int | float | str | None) else str(value)
