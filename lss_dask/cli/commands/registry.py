"""lss-dask registry"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import print_json, print_table, say
from lss_dask.cli.flags.data_options import read_options
from lss_dask.errors import InputError

if TYPE_CHECKING:
    from lss_dask.model.registry import Registry

_BULKY = ("format", "version", "files", "diagnostics")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "action",
        choices=("list", "rollback", "promote", "prune"),
        help="rollback returns to the version that was current before; promote makes any current",
    )
    add("registry", metavar="REGISTRY", help="a folder or URL")
    add("number", nargs="?", type=int, metavar="VERSION", help="the version to promote")
    add("--keep", type=int, metavar="N", help="prune spares the N newest and the N last current")
    add("--json", action="store_true", help="print the versions afterwards, as one JSON object")
    add(
        "--storage-option",
        dest="storage_options",
        action="append",
        metavar="KEY=VALUE",
        help="passed to fsspec; may be repeated",
    )


def run(args: argparse.Namespace) -> int:
    from lss_dask.model.registry import Registry, is_registry

    if (args.action == "promote") != (args.number is not None):
        raise InputError("promote needs a VERSION, and no other action takes one")
    if (args.action == "prune") != (args.keep is not None):
        raise InputError("prune needs --keep, and no other action takes it")
    storage = read_options(args).storage_options
    if not is_registry(args.registry, storage):
        raise InputError(f"there is no registry at {args.registry}")
    registry = Registry(args.registry, storage)
    if args.action == "rollback":
        say(f"version {registry.roll_back()} is now current")
    elif args.action == "promote":
        registry.promote(args.number)
        say(f"version {args.number} is now current")
    elif args.action == "prune":
        say(f"versions removed: {', '.join(map(str, registry.prune(args.keep))) or 'none'}")
    if args.json or args.action == "list":
        _show(registry, args.json)
    return 0


def _show(registry: Registry, as_json: bool) -> None:
    index = registry.index()
    records = [registry.record(number) for number in index.versions]
    if as_json:
        versions = [{k: v for k, v in record.items() if k not in _BULKY} for record in records]
        print_json({"current": index.current, "versions": versions})
    else:
        headings = ("version", "state", "created", "rows", "passes", "held-out loss", "data")
        print_table(headings, [_row(record, index.current) for record in records])


def _row(record: dict[str, Any], current: int | None) -> list[Any]:
    state = "passed" if record["promoted"] else "refused"
    loss = record.get("metrics", {}).get("loss")
    return [
        record["number"],
        "current" if record["number"] == current else state,
        record["created"],
        record["n_rows"],
        record["passes"],
        float("nan") if loss is None else loss,
        record.get("fingerprints", {}).get("data", "")[:12],
    ]
