"""lss-dask report"""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import say
from lss_dask.cli.flags.data_options import read_options
from lss_dask.cli.flags.spelling import as_flag
from lss_dask.cli.opening import (
    DATA_HELP,
    add_by_argument,
    add_role_arguments,
    add_source_arguments,
    open_for_model,
    refuse_idle_data_flags,
)
from lss_dask.errors import InputError, spell
from lss_dask.files.redaction import redact

if TYPE_CHECKING:
    from lss_dask.model.model import Model
    from lss_dask.report.examine import ReportData


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file or a registry")
    add(
        "data",
        nargs="?",
        metavar="DATA",
        help=f"{DATA_HELP}; for the fit by column, errors and influential rows",
    )
    add("--out", required=True, metavar="FILE", help="the HTML file to write")
    add("--model-version", type=int, metavar="N", help="of a registry (default: the current one)")
    add("--previous", metavar="MODEL", help="compare with this (default: the version before)")
    add_by_argument(parser)
    add_role_arguments(parser)
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.files.atomic import atomic_write, check_writable
    from lss_dask.model.registry import open_model
    from lss_dask.report.examine import ReportData
    from lss_dask.report.report import render_report

    storage = read_options(args).storage_options
    refuse_idle_data_flags(args)
    if args.by and args.data is None:
        raise InputError("--by needs DATA")
    check_writable(args.out, storage, [p for p in (args.model, args.data, args.previous) if p])
    model, record, previous = _subject(args, storage)
    if args.previous:
        previous = _short(args.previous), open_model(args.previous, storage)
    if args.data:
        findings = _examine(args, model)
    else:
        stored = (record.get(name, {}) for name in ("metrics", "diagnostics"))
        findings = ReportData("held-out rows", *stored)
    findings = replace(findings, no_errors=spell(findings.no_errors, as_flag))
    title = _short(args.model) + (f", version {record['number']}" if record else "")
    page = render_report(model, title, findings, record, previous)
    with atomic_write(args.out, storage) as file:
        file.write(page.encode(errors="replace"))
    say(f"wrote {args.out}")
    return 0


def _subject(
    args: argparse.Namespace, storage: Any
) -> tuple[Model, dict[str, Any], tuple[str, Model] | None]:
    """The model and, from a registry, its record and the version that it was to replace."""
    from lss_dask.model.model import Model
    from lss_dask.model.registry import Registry, is_registry

    if not is_registry(args.model, storage):
        if args.model_version is not None:
            raise InputError(f"--model-version needs a registry, and {args.model} is none")
        return Model.load(args.model, storage), {}, None
    registry = Registry(args.model, storage)
    index = registry.index()
    record = registry.record(registry.resolve(args.model_version, index))
    parent = record["parent"]
    previous = (f"version {parent}", registry.load(parent)) if parent in index.versions else None
    return registry.load(record["number"]), record, previous


def _examine(args: argparse.Namespace, model: Model) -> ReportData:
    from lss_dask.inference.actuals import SumActuals
    from lss_dask.report.columns import columns_of
    from lss_dask.report.effects import leading_terms
    from lss_dask.report.examine import examine

    schema, columns = columns_of(model, leading_terms(model))
    asked = SumActuals(model, args.by)
    with open_for_model(args, model, schema=schema, carried=asked.carried) as (_, data):
        return examine(model, data, columns, asked, f"rows of '{_short(args.data)}'")


def _short(location: str) -> str:
    """The last part of a path. A report gets shared, so it must show no folder or credential."""
    return redact(location).rstrip("/").rpartition("/")[2]
