"""lss-dask scores"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import print_json, print_table, say
from lss_dask.cli.flags.data_options import name_list, read_options
from lss_dask.cli.scored_data import add_scoring_arguments, scored_data
from lss_dask.errors import InputError
from lss_dask.solvers.options import LEVERAGE_ROUTES

if TYPE_CHECKING:
    from lss_dask.block import Partition, Place
    from lss_dask.inference.influential import RowScores

_COLUMNS = ("row", "leverage", "sensitivity")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out", metavar="FILE", help=".csv, .tsv or .parquet; without it, only the list is printed"
    )
    add("--top", type=int, default=10, metavar="N", help="influential rows to list (default 10)")
    add("--keep", type=name_list, default=(), metavar="A,B", help="columns to copy, such as ids")
    add("--radius", type=float, default=0.0, help="of the ball around the model (default 0)")
    add("--lambda", dest="lam", type=float, default=0.0, help="the proximal term (default 0)")
    add("--method", choices=LEVERAGE_ROUTES, default="auto", help="how leverage is found")
    add("--eps", type=float, default=0.5, help="the accuracy of estimated leverage (default 0.5)")
    add_scoring_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.data.output import check_output, write_tables
    from lss_dask.engine.runner import TaskRunner
    from lss_dask.inference.influential import not_negative, row_scores, subject_of
    from lss_dask.solvers.probes import Accuracy

    for flag, value in (("--top", args.top), ("--radius", args.radius), ("--lambda", args.lam)):
        not_negative(flag, value)
    Accuracy(args.eps)
    if clashes := set(_COLUMNS) & set(args.keep):
        raise InputError(f"--keep names {clashes.pop()!r}, which is a column of the output")
    if args.out:
        check_output(args.out)
    leaders = _Leaders(args.top)
    with scored_data(args, keep=args.keep) as (source, data, model):
        subject = subject_of(model, data)
        scores = row_scores(data, subject, args.radius, args.lam, args.method, args.eps, args.seed)
        kept = source.kept if args.keep else [None] * len(data.places)
        parts = zip(source.partitions, data.places, kept, strict=True)
        tables = leaders.watch(TaskRunner().stream([partial(_scores, scores, *p) for p in parts]))
        if args.out:
            count = write_tables(tables, args.out, read_options(args).storage_options)
            say(f"wrote the scores of {count:,} rows to {args.out}")
        else:
            count = sum(map(len, tables))
    if leaders.capped > 1:
        say(
            f"warning: {leaders.capped:,} rows have the trivial bound 1 and are ranked by leverage"
            + ("; a smaller --radius tells them apart" if args.radius else "")
        )
    rows = [{name: _plain(value) for name, value in row.items()} for row in leaders.rows()]
    if args.json:
        print_json({"n_rows": count, **leaders.totals, "most_influential": rows})
    elif rows:
        print_table(list(rows[0]), [list(row.values()) for row in rows])
    return 0


class _Leaders:
    """Numbers the rows as they stream past, and holds on to the most sensitive."""

    def __init__(self, count: int) -> None:
        self.count, self.capped = count, 0
        self.best: Any = None
        self.totals = {"total_leverage": 0.0, "total_sensitivity": 0.0}

    def watch(self, tables: Iterable[Any]) -> Iterator[Any]:
        import numpy as np
        import pyarrow as pa

        start = 0
        for unnumbered in tables:
            table = unnumbered.add_column(0, "row", pa.array(start + np.arange(len(unnumbered))))
            start += len(table)
            for name in _COLUMNS[1:]:
                self.totals[f"total_{name}"] += float(table[name].to_numpy().sum())
            self.capped += int(np.sum(table["sensitivity"].to_numpy() >= 1))
            if len(table):
                found = [part for part in (self.best, self._first(table)) if part is not None]
                self.best = self._first(pa.concat_tables(found, promote_options="permissive"))
            yield table

    def rows(self) -> list[dict[str, Any]]:
        return [] if self.best is None else self.best.to_pylist()

    def _first(self, table: Any) -> Any:
        from lss_dask.inference.influential import ranking_keys
        from lss_dask.sampling.shortlist import smallest

        keys = ranking_keys(table["leverage"].to_numpy(), table["sensitivity"].to_numpy())
        chosen = smallest(keys, self.count)
        return table.take(chosen[keys[chosen].argsort(kind="stable")])


def _scores(
    scores: RowScores, partition: Partition, place: Place, kept: Callable[[], Any] | None
) -> Any:
    import pyarrow as pa

    table = kept() if kept else pa.table({})
    columns = dict(zip(_COLUMNS[1:], scores(partition.read(), place).T, strict=True))
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | columns)


def _plain(value: Any) -> Any:
    return value if isinstance(value, int | float | str | None) else str(value)
