"""lss-dask coreset"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import print_json, say
from lss_dask.cli.flags.data_options import read_options
from lss_dask.cli.scored_data import add_scoring_arguments, scored_data
from lss_dask.errors import InputError

if TYPE_CHECKING:
    from lss_dask.block import Block
    from lss_dask.data.schema import Schema

_MOST_COLUMNS = 4096  # past this, sparse rows are written as lists


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--size", required=True, type=int, metavar="ROWS", help="rows to keep")
    add("--out", required=True, metavar="FILE", help=".parquet, .csv or .tsv")
    add_scoring_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.data.output import check_output, write_tables
    from lss_dask.files.atomic import check_writable
    from lss_dask.inference.coreset import ROUGH_TOL, check_size, draw_coreset
    from lss_dask.inference.influential import subject_of

    check_size(args.size)
    check_output(args.out)
    storage = read_options(args).storage_options
    check_writable(args.out, storage, reads=[args.data, args.model or args.data])
    with scored_data(args, ROUGH_TOL) as (source, data, model):
        as_lists = data.n_features > _MOST_COLUMNS and data.is_sparse
        if as_lists and not args.out.lower().endswith((".parquet", ".pq")):
            raise InputError(
                f"rows this wide are written as lists: make {args.out} a .parquet file"
            )
        rows = draw_coreset(data, subject_of(model, data), args.size, args.seed)
    table, roles = _table(rows, source.schema, as_lists and rows.is_sparse)
    write_tables([table], args.out, storage)
    named = ", ".join(f"{role} in {name!r}" for role, name in roles.items())
    say(f"wrote {len(rows):,} of {source.counts['rows']:,} rows to {args.out}: {named}")
    if args.json:
        total = float(table[roles["weight"]].to_numpy().sum())
        print_json(
            {"n_rows": source.counts["rows"], "size": len(rows), "total_weight": total, **roles}
        )
    return 0


def _table(rows: Block, schema: Schema, as_lists: bool) -> tuple[Any, dict[str, str]]:
    """The encoded features, then the target, weight and offset; and the names those were given."""
    import numpy as np
    import pyarrow as pa

    X, y = rows.X, rows.target
    if as_lists:
        starts = pa.array(X.indptr, pa.int32())
        names = ["indices", "values"]
        columns = [pa.ListArray.from_arrays(starts, values) for values in (X.indices, X.data)]
    else:
        names = list(schema.feature_names)
        columns = list(np.ascontiguousarray((X.toarray() if rows.is_sparse else X).T))
    if schema.classes is not None:
        y = pa.array(schema.classes).take(y.astype(np.intp))
    roles = {}
    for role, values in (("target", y), ("weight", rows.weight), ("offset", rows.offset)):
        if values is not None:
            name = (schema.target or "y") if role == "target" else role
            while name in names:
                name += "_"
            roles[role] = name
            names.append(name)
            columns.append(values)
    return pa.Table.from_arrays(columns, names), roles
