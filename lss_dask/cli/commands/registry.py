"""lss-dask registry"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import print_json, print_table, say
from lss_dask.cli.flags.data_options import add_storage_argument, read_options
from lss_dask.errors import InputError

if TYPE_CHECKING:
    from lss_dask.model.registry import Registry

_BULKY = ("format", "version", "files", "diagnostics", "partitions", "class_factors")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "action",
        choices=("list", "rollback", "promote", "prune", "accept"),
        help="rollback returns to the version that was current before; promote makes any current; "
        "accept lets the next run train on partitions that were judged bad",
    )
    add("registry", metavar="REGISTRY", help="a folder or URL")
    add(
        "subjects",
        nargs="*",
        metavar="VERSION|PARTITION",
        help="the version to promote, or the names or globs of the partitions to accept",
    )
    add("--keep", type=int, metavar="N", help="prune spares the N newest and the N last current")
    add("--json", action="store_true", help="print the versions afterwards, as one JSON object")
    add_storage_argument(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.model.registry import Registry, is_registry

    subjects = args.subjects
    if args.action == "accept":
        if not subjects:
            raise InputError("accept needs a PARTITION, as `lss-dask registry list` names it")
    elif len(subjects) != (args.action == "promote") or not all(map(str.isdecimal, subjects)):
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
        registry.promote(int(subjects[0]))
        say(f"version {subjects[0]} is now current")
    elif args.action == "accept":
        from lss_dask.retraining.ledger import accept

        say(f"the next run will train on {', '.join(accept(registry, subjects))}")
    elif args.action == "prune":
        say(f"versions removed: {', '.join(map(str, registry.prune(args.keep))) or 'none'}")
    if args.json or args.action == "list":
        _show(registry, args.json)
    return 0


def _show(registry: Registry, as_json: bool) -> None:
    index = registry.index()
    records = [registry.record(number) for number in index.versions]
    partitions = _partitions(records[-1], registry.accepted()) if records else []
    if as_json:
        versions = [{k: v for k, v in record.items() if k not in _BULKY} for record in records]
        print_json({"current": index.current, "versions": versions, "partitions": partitions})
        return
    headings = ["version", "state", "created", "rows", "passes", "held-out loss", "data"]
    rows = [_row(record, index.current) for record in records]
    if any(remarks := list(map(_remarks, records))):
        headings.append("reasons")
        rows = [[*row, remark] for row, remark in zip(rows, remarks, strict=True)]
    print_table(headings, rows)
    if flagged := [partition for partition in partitions if partition["faults"]]:
        print()
        lines = [[p["name"], p["state"], p["rows"], "; ".join(p["faults"])] for p in flagged]
        print_table(("partition", "state", "rows", "reasons"), lines)


def _partitions(record: dict[str, Any], accepted: dict[str, str]) -> list[dict[str, Any]]:
    found = []
    for entry in record.get("partitions", ()):
        name, faults, loss = entry["name"], entry["faults"], entry["figures"]["loss"]
        state = "accepted" if accepted.get(name) == entry["stamp"] else "bad" if faults else "sound"
        figures = {"rows": entry["figures"]["rows"], "loss": loss and loss[0], "faults": faults}
        found.append({"name": name, "state": state, "in_window": entry["in_window"], **figures})
    return found


def _remarks(record: dict[str, Any]) -> str:
    skipped = record.get("left_out")
    return "; ".join(record.get("reasons", ())) or (
        f"without {', '.join(skipped)}" if skipped else ""
    )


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
