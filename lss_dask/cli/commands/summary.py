"""lss-dask summary"""

from __future__ import annotations

import argparse
from contextlib import AbstractContextManager, ExitStack
from typing import TYPE_CHECKING, Any

from lss_dask.cli import opening
from lss_dask.cli.console import print_frames, print_json, say
from lss_dask.cli.flags.cluster_options import connect
from lss_dask.cli.flags.data_options import name_list, read_options
from lss_dask.cli.flags.spelling import as_flag
from lss_dask.errors import InputError, option

if TYPE_CHECKING:
    import pandas as pd

    from lss_dask.engine.opening import Opened, OpenRows
    from lss_dask.inference.summary import Inference
    from lss_dask.model.model import Model

_CHOICES = ("errors", "cluster", "weight_type", "small_sample", "level")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file or a registry; or a summary that --out wrote")
    add(
        "data",
        nargs="?",
        metavar="DATA",
        help="the training rows; a saved summary needs rows only for --marginal-effects",
    )
    add("--out", metavar="FILE", help="save the summary, for later questions and for `predict`")
    add("--json", action="store_true", help="print all tables as one JSON object")
    opening.add_role_arguments(parser)
    add = parser.add_argument_group("standard errors").add_argument
    add("--errors", choices=("plain", "robust"), help="default: plain")
    add("--cluster", type=name_list, action="extend", metavar="A,B", help="one column or two")
    add(
        "--weight-type",
        choices=("frequency", "analytic", "survey"),
        help="a weight is a number of copies (default), an inverse variance, or an inverse chance",
    )
    add(
        "--small-sample",
        choices=("none", "stata", "fixest"),
        help="whose factors to use (default: only clustered variances get any)",
    )
    add("--level", type=float, help="of the intervals (default 0.95)")
    add = parser.add_argument_group("questions").add_argument
    add(
        "--test",
        action="append",
        default=[],
        metavar="TEXT",
        help="a Wald test, such as 'a = b'; commas join restrictions that are tested together",
    )
    add("--covariance", action="store_true", help="print the coefficients' covariance")
    add("--marginal-effects", action="store_true", help="by raw column, from one more read")
    add("--relativities", action="store_true", help="print them by term and level")
    add("--rating-table", metavar="FILE", help="write a base rate and the relativities as .xlsx")
    opening.add_source_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.export.rating_table import write_rating_table
    from lss_dask.inference.marginal_effects import marginal_effects

    storage = read_options(args).storage_options
    model, found = opening.open_summary(args.model, storage)
    _check(args, model, is_saved=found is not None)
    effects, notes = {}, list[str]()
    files = () if args.data is None else opening.listed_request(args).files

    def opener(**fields: Any) -> AbstractContextManager[Opened]:
        """A second opening lists no file again, and repeats no note of the first."""
        return opening.rows_for_model(
            args, model, files=files, notes=notes, told=len(notes), **fields
        )

    with ExitStack() as stack:
        if args.data is not None:
            stack.enter_context(connect(args))
        found = found or _summarised(args, model, opener)
        if args.out:  # now, so that a mistyped question does not cost the read
            found.save(args.out, storage)
            say(f"wrote {args.out}")
        tables = _answers(args, found)
        if args.marginal_effects:
            effects["marginal_effects"] = marginal_effects(
                model, found.covariance, found.level, opener
            )
    _show(found, tables | effects, args.json)
    if args.rating_table:
        for warning in write_rating_table(found, args.rating_table, storage):
            say(f"warning: {warning}")
        say(f"wrote {args.rating_table}")
    return 0


def _check(args: argparse.Namespace, model: Model, is_saved: bool) -> None:
    """Refuse, before any read, what would fail or would have no effect."""
    from lss_dask.files.atomic import check_writable
    from lss_dask.inference.relativities import why_no_relativities

    for name in _CHOICES if is_saved else ():
        if getattr(args, name) is not None:
            raise InputError(f"{option(name)} was fixed when {args.model} was made: give the model")
    if is_saved and (args.data is not None) != args.marginal_effects:
        raise InputError("a saved summary takes DATA with --marginal-effects, and only then")
    if args.data is None and not is_saved:
        raise InputError("give the model's training rows as DATA")
    opening.refuse_idle_data_flags(args)
    if (args.relativities or args.rating_table) and (reason := why_no_relativities(model)):
        raise InputError(reason)
    if args.rating_table and not args.rating_table.lower().endswith(".xlsx"):
        raise InputError(f"--rating-table must end in .xlsx, and {args.rating_table} does not")
    inputs = [path for path in (args.model, args.data) if path]
    for path in filter(None, (args.out, args.rating_table)):
        check_writable(path, read_options(args).storage_options, inputs)
        inputs.append(path)


def _summarised(args: argparse.Namespace, model: Model, opener: OpenRows) -> Inference:
    from lss_dask.inference.conventions import Conventions
    from lss_dask.inference.summary import Inference

    choices = args.errors or "plain", args.weight_type or "frequency", args.small_sample
    return Inference.of(model, opener, Conventions(*choices), args.level, args.cluster)


def _answers(args: argparse.Namespace, found: Inference) -> dict[str, pd.DataFrame]:
    import pandas as pd

    tables, tests = {}, [found.test([text]) for text in args.test]
    for warning in filter(None, (warning for _, warning in tests)):
        say(f"warning: {warning}")
    if tests:
        frame = pd.DataFrame([figures for figures, _ in tests], pd.Index(args.test, name="test"))
        tables["tests"] = frame.fillna({"note": ""})
    if args.covariance:
        frame = found.covariance_frame()
        names = [key if isinstance(key, str) else f"{key[0]}[{key[1]}]" for key in frame.index]
        tables["covariance"] = pd.DataFrame(frame.to_numpy(), pd.Index(names, name=""), names)
    if args.relativities:
        tables["relativities"] = found.relativities().frame()
    return tables


def _show(found: Inference, tables: dict[str, pd.DataFrame], as_json: bool) -> None:
    from lss_dask.inference.table import records_of
    from lss_dask.report.summary_page import summary_text

    if not as_json:
        print(summary_text(found, as_flag), flush=True)
        print_frames(tables)
        return
    for caution in found.covariance.cautions:
        say(f"warning: {caution}")
    result: dict[str, Any] = {"statistics": dict(found.statistics or {})}
    for name, table in ({"table": found.table(), "terms": found.terms()} | tables).items():
        result[name] = table.to_numpy().tolist() if name == "covariance" else records_of(table)
    print_json(result)
