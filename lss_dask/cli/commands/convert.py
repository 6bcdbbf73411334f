"""`lss-dask convert`: write data as a Zarr store laid out for fast passes."""

from __future__ import annotations

import argparse

from lss_dask.cli.console import print_json, say
from lss_dask.cli.flags import cluster_options, data_options
from lss_dask.cli.opening import add_source_arguments, listed_request, open_listed
from lss_dask.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", nargs="+", metavar="DATA", help="files, folders, globs or URLs")
    parser.add_argument("--out", required=True, metavar="STORE", help="the folder or URL to write")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--append", action="store_true", help="add the rows to the store")
    mode.add_argument("--overwrite", action="store_true", help="replace the store")
    parser.add_argument("--no-target", action="store_true", help="for data that is only scored")
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    data_options.add_column_arguments(parser)
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.data.binary.store_writer import open_destination, write_store

    options, columns = data_options.read_options(args), data_options.column_options(args)
    if columns.formula is not None:
        raise InputError("a store holds plain columns: give --formula to train, with the table")
    destination = open_destination(
        args.out, options.storage_options, append=args.append, overwrite=args.overwrite
    )
    schema = destination.schema
    request = listed_request(args, columns=columns, classify=True, schema=schema)
    request.need_target = not args.no_target if schema is None else schema.target is not None
    request.extend = schema is not None
    destination.refuse_repeats(request.files)
    if schema is not None:
        destination.refuse_changes(columns, args.no_target)
    with cluster_options.connect(args), open_listed(args, request) as rows:
        source = rows.source
        sizes = write_store(source, request.files, destination, source.runner)
    say(
        f"wrote {sizes['rows_added']:,} rows to {args.out}, which has {sizes['n_rows']:,} rows "
        f"and {sizes['n_features']:,} features"
    )
    if args.json:
        print_json({**sizes, "data": source.counts})
    return 0
