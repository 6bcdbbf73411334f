"""lss-dask train"""

from __future__ import annotations

import argparse
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import pass_display, print_json, say
from lss_dask.cli.flags import data_options, model_options
from lss_dask.cli.flags.cluster_options import add_cluster_arguments, connect
from lss_dask.cli.opening import DATA_HELP, PIPE, listed_request, open_listed
from lss_dask.errors import InputError, option

if TYPE_CHECKING:
    from lss_dask.model.model import Model
    from lss_dask.training import Training

_ALPHAS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data",
        nargs="+",
        metavar="DATA",
        help=f"{DATA_HELP}; or several; or - for CSV on standard input, with --max-passes 1",
    )
    add("--out", required=True, metavar="MODEL", help="the model file to write")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--warm-start", metavar="MODEL", help="start from this model's coefficients")
    add(
        "--path",
        type=_alphas,
        metavar="N|A,B,...",
        help="choose alpha on held-out rows, among N values or those listed",
    )
    add("--holdout", type=float, metavar="SHARE", help="of the rows, for --path (default 0.2)")
    add("--cv", type=int, metavar="K", help=f"choose alpha on K folds; implies --path {_ALPHAS}")
    add(
        "--split-by-group",
        metavar="COL",
        help="for --path or --cv: keep each value's rows together",
    )
    add("--split-by-time", metavar="COL", help="for --path or --cv: predict newer rows from older")
    add(
        "--standard-errors",
        action="store_true",
        help="print a coefficient table, a test for each term and the AIC, from one more pass; "
        "implies --alpha 0, --tol 1e-12 and --drop-first, unless penalties are estimated",
    )
    names: dict[str, Any] = {"type": data_options.name_list, "action": "extend", "metavar": "A,B"}
    add("--absorb", **names, help="fit these columns' effects without a penalty; A^B combines two")
    add(
        "--cluster",
        **names,
        help="cluster the errors by one column or two, which are then features only if named as "
        "such; implies --standard-errors",
    )
    add(
        "--cluster-correction",
        choices=("gk", "g", "none"),
        help="multiply by G / (G - 1) and (N - 1) / (N - K) (default), by the first, or by neither",
    )
    add(
        "--level",
        type=float,
        help="of the table's intervals (default 0.95); implies --standard-errors",
    )
    data_options.add_column_arguments(parser)
    model_options.add_objective_arguments(parser)
    model_options.add_solver_arguments(parser)
    data_options.add_read_arguments(parser)
    group = parser.add_argument_group("checkpoint (the same command resumes from it)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--checkpoint", metavar="FOLDER", help="a folder or URL (default: MODEL.checkpoint)")
    add("--no-checkpoint", action="store_true", help="neither write nor use one")
    add_cluster_arguments(parser)


def run(args: argparse.Namespace) -> int:
    options, columns = model_options.fit_options(args), data_options.column_options(args)
    if args.cv is not None and args.path is None:
        args.path = _ALPHAS
    for name in ("holdout", "split_by_group", "split_by_time"):
        if getattr(args, name) is not None and args.path is None:
            raise InputError(f"{option(name)} applies only with --path")
    if options.absorb and args.data == [PIPE]:
        raise InputError("--absorb does not go with standard input")
    if args.cluster_correction and not args.cluster:
        raise InputError("--cluster-correction needs --cluster")
    args.standard_errors |= args.cluster is not None or args.level is not None

    from lss_dask.cli.analysis import naming_clusters, with_inference, without_clusters
    from lss_dask.cli.checkpointing import checkpointing
    from lss_dask.cli.results import conclude, describe, summarise, tell_variances
    from lss_dask.data.formula.syntax import parse
    from lss_dask.files.atomic import check_writable
    from lss_dask.inference.standard_errors import check_inference, check_size
    from lss_dask.inference.table import checked_level
    from lss_dask.model.notes import modelled_class, notes_on
    from lss_dask.model.registry import open_model
    from lss_dask.training import AlphaSearch, fit_request, open_fit

    if args.standard_errors:
        calls = () if args.formula is None else parse(args.formula).calls
        is_prior = options.penalty_weights is not None or any(c.function == "s" for c in calls)
        if not (is_prior or options.estimates_penalties):
            if args.path is not None:
                raise InputError("standard errors need alpha=0, so they do not go with --path")
            options = replace(options, alpha=args.alpha or 0.0)
        if not options.estimates_penalties:  # whose passes gain fewer digits each
            options = replace(options, tol=args.tol or 1e-12)
            columns = replace(columns, drop_first=True)
        check_inference(options.to_json(), is_prior)
        checked_level(args.level)
    storage = data_options.read_options(args).storage_options
    check_writable(args.out, storage, reads=args.data)
    args.data = args.data[0] if len(args.data) == 1 else args.data
    if args.data == PIPE:
        if options.max_passes != 1 or options.solver != "appm":
            raise InputError(
                "standard input can be read only once: pass --max-passes 1, and no --solver"
            )
        if args.standard_errors or args.checkpoint:
            raise InputError("--standard-errors and --checkpoint need data that can be read again")
        args.no_checkpoint = True
    previous = open_model(args.warm_start, storage) if args.warm_start else None
    splits = args.holdout, args.cv, args.split_by_group, args.split_by_time
    search = None if args.path is None else AlphaSearch(args.path, *splits)
    if search:  # now, and not once a cluster has started
        search.check(options, previous is not None)
    request = fit_request(listed_request(args, may_pipe=True, columns=columns), options)
    request.carried = search.carried if search else ()
    if request.carried and args.data == PIPE:
        raise InputError(f"{option(request.carried[0].asker)} needs data that can be read again")
    if args.cluster is not None:
        request.columns = without_clusters(request.columns, args)
    opener = partial(open_listed, args, request)
    with (
        naming_clusters(args, request.columns),
        checkpointing(args, request, options) as checkpoint,
        nullcontext() if args.data == PIPE else connect(args),
        open_fit(opener, options, previous, search=search, checkpoint=checkpoint) as training,
    ):
        if args.standard_errors and not (options.absorb or options.estimates_penalties):
            check_size(training.rows.schema.n_features + 1)
        model = _best_of_path(training) if search else training.solve(pass_display())
        say("route: {route}, since {reason}".format(**model.details["plan"]))
        if meaning := modelled_class(model):
            say(meaning)
        tell_variances(model)
        for note in notes_on(model):
            say(f"warning: {note}")
        model = model.with_reading(categorical=columns.categorical, drop_first=columns.drop_first)
        if args.standard_errors and model.is_settled:
            model = with_inference(model, training.rows.data, args, request)
        model.save(args.out, storage)
    if training.fit.solved and "fit_statistics" not in model.details:
        summarise(model, training.fit.solved)
    if args.json:
        print_json(describe(model))
    return conclude(model, args.out)


def _alphas(text: str) -> int | list[float]:
    return int(text) if text.isdecimal() else [float(part) for part in text.split(",")]


def _best_of_path(training: Training) -> Model:
    model, _ = training.solve_path(pass_display())
    path = model.details["path"]
    for alpha, loss, count in zip(
        path["alphas"], path["holdout_losses"], path["nonzeros"], strict=True
    ):
        mark = "  <- chosen" if alpha == model.alpha else ""
        say(f"alpha {alpha:<10.4g} held-out loss {loss:<14.9g} {count:,} non-zero{mark}")
    return model
