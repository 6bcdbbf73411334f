"""lss-dask sketch build | merge | subtract | info | fit"""

from __future__ import annotations

import argparse
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import print_json, print_table, say
from lss_dask.cli.flags import data_options
from lss_dask.cli.flags.cluster_options import connect
from lss_dask.cli.flags.model_options import add_objective_arguments, fit_options
from lss_dask.cli.opening import DATA_HELP, PIPE, add_source_arguments, listed_request, open_listed
from lss_dask.data.options import ReadOptions
from lss_dask.errors import InputError
from lss_dask.files.redaction import redact_url
from lss_dask.objective.losses import loss_names
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.refusals import checked

if TYPE_CHECKING:
    from lss_dask.summaries.stored import StoredSummary

_SKETCHES = "sketch folders or URLs; a pattern may name several"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")

    def action(name: str, summary: str) -> argparse.ArgumentParser:
        own = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.add_argument("--json", action="store_true", help="print the result as one JSON object")
        if name in ("build", "merge", "subtract"):
            own.add_argument("--out", required=True, metavar="SKETCH", help="the folder to write")
        if name != "build":
            data_options.add_storage_argument(own)
        return own

    _add_build_arguments(action("build", "summarise data in one read"))
    merge = action("merge", "add sketches of different rows")
    subtract = action("subtract", "take earlier parts out of a linear or subspace sketch")
    subtract.add_argument("whole", metavar="WHOLE", help="a sketch that the parts were merged into")
    info = action("info", "describe a sketch, or the sum of several")
    fit = action("fit", "fit a model to the sum of sketches, without their data")
    for own in (merge, subtract, info, fit):
        name = "PART" if own is subtract else "SKETCH"
        own.add_argument("sketches", nargs="+", metavar=name, help=_SKETCHES)
    _add_fit_arguments(fit)


def run(args: argparse.Namespace) -> int:
    from lss_dask.files.zarr_groups import check_replaceable
    from lss_dask.summaries.stored import FORMAT

    storage = data_options.read_options(args).storage_options
    if args.action == "fit":
        return _fit(args, storage)
    if args.action == "info":
        _show(_sum_of(args.sketches, storage).describe(), args.json)
        return 0
    check_replaceable(args.out, FORMAT, storage)
    if args.action == "build":
        summary = _build(args, storage)
    elif args.action == "merge":
        summary = _sum_of(args.sketches, storage)
    else:
        summary = _sum_of([args.whole], storage) - _sum_of(args.sketches, storage)
    summary.save(args.out, storage)
    facts, article = summary.describe(), "an" if summary.kind == "expansion" else "a"
    if args.json:
        print_json(facts)
    say(
        f"wrote {args.out}: {article} {summary.kind} sketch of {summary.n_rows:,} rows and "
        f"{facts['n_features']:,} features, {facts['bytes'] / 1e6:,.1f} MB in memory"
    )
    return 0


def _add_build_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help=f"{DATA_HELP}; or - for CSV on standard input")
    add = parser.add_argument_group("sketch").add_argument
    add(
        "--kind",
        choices=("reservoir", "linear", "subspace", "expansion"),
        help="reservoir (default) serves any loss; linear serves squared, huber, absolute and "
        "quantile, and subtracts; subspace serves squared, and subtracts; expansion serves "
        "the one --loss that it is built for, and comes nearest to the optimum",
    )
    add("--loss", choices=loss_names(), help="of an expansion sketch")
    add("--classify", action="store_true", help="the target holds class labels")
    add("--sample-size", type=int, metavar="ROWS", help="of any kind but linear")
    add("--steps", type=int, metavar="N", help="that a linear sketch has fresh samplers for")
    add("--seed", type=int, help="default 0")
    add("--like", metavar="SKETCH", help="take this sketch's kind, size and columns")
    data_options.add_column_arguments(parser)
    add_source_arguments(parser)


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="MODEL", help="the model file to write")
    parser.add_argument("--warm-start", metavar="MODEL", help="start from this model")
    add_objective_arguments(parser)
    add = parser.add_argument_group("solver").add_argument
    add(
        "--solver",
        choices=("sampled-newton", "sgd", "sketch", "appm"),
        help="default sampled-newton; sketch for a subspace sketch; appm for an expansion",
    )
    add("--tol", type=float, help="the estimated gap up to which an expansion's fit is converged")
    add("--steps", type=int, metavar="N", help="default 200 for sgd, up to 30 for sampled-newton")
    add("--sample-size", type=int, metavar="ROWS", help="use only this many of a reservoir's rows")
    add("--seed", type=int, help="default 0")


def _build(args: argparse.Namespace, storage: Any) -> StoredSummary:
    from lss_dask.data.text.stream import ORIGIN, stream_blocks
    from lss_dask.summaries.stored import StoredSummary, summarise, summarise_stream

    if args.formula is not None:
        raise InputError(
            "sketches built apart would not share their knots and base levels: give --formula to "
            "train, or to a job, which keeps a sketch of each partition"
        )
    like = StoredSummary.load(args.like, storage) if args.like else None
    options = _build_options(args, like)
    schema = like.schema if like else None
    fields = {
        "columns": data_options.column_options(args),
        "classify": options.classify,
        "schema": schema,
    }
    request = listed_request(args, may_pipe=True, extend=like is not None, **fields)
    if args.data == PIPE:
        return summarise_stream(
            stream_blocks(sys.stdin.buffer, request, say), options, ORIGIN, like
        )
    with connect(args), open_listed(args, request) as rows:
        return summarise(rows.data, rows.schema, options, redact_url(args.data), like)


def _build_options(args: argparse.Namespace, like: StoredSummary | None) -> FitOptions:
    kind, classify = args.kind or "reservoir", args.classify
    given = {name: getattr(args, name) for name in ("sample_size", "steps", "seed")}
    given = {name: value for name, value in given.items() if value is not None}
    if like is not None:
        if given or args.kind not in (None, like.kind) or classify > like.holds_labels:
            raise InputError("--like sets --kind, --classify, --sample-size, --steps and --seed")
        kind, classify = like.kind, like.holds_labels
    loss = args.loss or (like.describe().get("loss") if like else None)
    if (kind == "expansion") != (loss is not None):
        raise InputError("--kind expansion needs --loss, and no other kind takes it")
    if loss is not None and "steps" not in given:
        return checked(FitOptions(classify or loss in loss_names(classify=True), loss, **given))
    if classify and kind not in ("reservoir", "expansion"):
        raise InputError(f"--classify needs --kind reservoir, not {kind}")
    if "steps" in given and kind != "linear":
        raise InputError(f"--steps sizes a linear sketch; a {kind} sketch takes --sample-size")
    if kind == "subspace":
        return FitOptions(solver="sketch", **given)
    return FitOptions(
        classify, "logistic" if classify else "squared", solver="sgd", store=kind, **given
    )


def _fit(args: argparse.Namespace, storage: Any) -> int:
    from lss_dask.cli.results import conclude, describe
    from lss_dask.files.atomic import check_writable
    from lss_dask.model.registry import open_model
    from lss_dask.summaries.kinds import KINDS
    from lss_dask.summaries.stored import fit_summary

    if not (args.out or args.json):
        raise InputError("give --out MODEL or --json, or the fit would be lost")
    if args.out:
        check_writable(args.out, storage)
    summary = _sum_of(args.sketches, storage)
    args.solver = args.solver or KINDS[summary.kind].solvers[0]
    previous = open_model(args.warm_start, storage) if args.warm_start else None
    model = fit_summary(summary, fit_options(args), previous)
    model = replace(model, details={**model.details, "parts": summary.describe()["parts"]})
    if reused := model.details.get("reused_samplers"):
        say(f"{reused:,} of {model.details['steps']:,} steps used a sampler again")
    if args.out:
        model.save(args.out, storage)
    if args.json:
        print_json(describe(model))
    return conclude(model, args.out)


def _sum_of(patterns: list[str], storage: Any) -> StoredSummary:
    """Add the sketches one at a time, so that at most three are in memory."""
    from lss_dask.summaries.stored import StoredSummary

    first, *others = (location for pattern in patterns for location in _matches(pattern, storage))
    total = StoredSummary.load(first, storage)
    for location in others:
        summary = StoredSummary.load(location, storage)
        try:
            total += summary
        except InputError as error:
            raise InputError(f"cannot add {location}: {error.message}") from error
    return total


def _matches(pattern: str, storage: Any) -> list[str]:
    if not set("*?[") & set(pattern):
        return [pattern]
    from lss_dask.data.listing import NoDataError, list_files

    try:
        found = list_files(pattern, ReadOptions(storage_options=storage), say=say)
    except NoDataError:
        raise InputError(f"no sketch matches {pattern}") from None
    return [sketch.path for sketch in found]


def _show(facts: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(facts)
        return
    parts = facts.pop("parts")
    print_table(["fact", "value"], [[k, str(v)] for k, v in facts.items() if v is not None])
    print()
    rows = [[part["origin"], part["n_rows"], part["fingerprint"]] for part in parts]
    print_table(["part", "rows", "fingerprint"], rows)
