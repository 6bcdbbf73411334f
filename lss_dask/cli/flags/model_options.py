"""The flags that choose the objective and the solver."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from lss_dask.cli.flags.data_options import given_flags
from lss_dask.errors import InputError
from lss_dask.objective.losses import loss_names
from lss_dask.solvers import options as choices
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.refusals import checked


def add_objective_arguments(parser: argparse.ArgumentParser, require_loss: bool = True) -> None:
    add = parser.add_argument_group("objective").add_argument
    losses = loss_names()
    add("--loss", required=require_loss, choices=losses, metavar="LOSS", help=", ".join(losses))
    add(
        "--alpha",
        type=_or_auto(float, "estimate"),
        help="the penalty's strength (default auto: 1 / total weight); or estimate, for one from "
        "the data for each category, smooth and random term",
    )
    add("--l1-ratio", type=float, metavar="RATIO", help="from 0, ridge (default), to 1, lasso")
    add(
        "--group-levels",
        dest="groups",
        action="store_const",
        const="columns",
        help="group lasso: each column's levels enter or leave together",
    )
    add(
        "--penalty-weight",
        action="append",
        metavar="NAME=WEIGHT",
        help="multiply the penalty of a column, term or feature; 0 frees it; repeatable",
    )
    add("--non-negative", action="store_true", help="keep every coefficient at 0 or above")
    add(
        "--bound",
        action="append",
        default=[],
        metavar="FEATURE=LOW:HIGH",
        help="bound one coefficient; a side may be empty; repeatable",
    )
    add("--delta", type=_or_auto(float), help="the huber loss's width (default auto)")
    add("--quantile", type=float, help="of the quantile loss (default 0.5)")
    add("--power", type=float, help="of the tweedie loss, from 1 to 2 (default 1.5)")
    add(
        "--theta",
        type=_or_auto(float),
        help="of the negative_binomial loss, whose variance is mu + mu^2 / theta (default auto)",
    )
    add("--class-weight", action="append", metavar="balanced|LABEL=WEIGHT", help="repeatable")
    add(
        "--standardize",
        action="store_true",
        default=None,
        help="penalise the coefficients of standardised columns",
    )
    add("--no-intercept", dest="fit_intercept", action="store_false", default=None)


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("solver").add_argument
    add("--solver", choices=choices.SOLVERS, help="default appm, which is exact")
    add("--sampling", choices=choices.SAMPLINGS, help="default local")
    add("--leverage", choices=choices.LEVERAGE_ROUTES, help="how leverage scores are found")
    add("--store", choices=choices.STORES, help="the one-pass solvers' summary")
    add("--steps", type=_or_auto(int), metavar="N", help="of the one-pass solvers")
    add("--sample-size", type=_or_auto(int), metavar="ROWS", help="rows that the driver solves")
    add("--tol", type=float, help="bound on the estimated (F - F*) / F (default 1e-8)")
    add("--max-passes", type=int, metavar="N", help="default 50")
    add("--seed", type=int, help="default 0")


def fit_options(args: argparse.Namespace) -> FitOptions:
    """The options that were given; flags that the command lacks keep their defaults."""
    given = given_flags(args, FitOptions)
    given["classify"] = args.loss in loss_names(classify=True)
    given["bounds"] = _bounds(args)
    given["class_weight"] = _class_weight(args.class_weight)
    given["penalty_weights"] = _penalty_weights(args.penalty_weight or [])
    if getattr(args, "formula", None) is not None:
        from lss_dask.data.formula.syntax import fit_settings

        given |= fit_settings(args.formula, given.get("absorb"), given.get("alpha", "auto"))
    return checked(FitOptions(**{key: value for key, value in given.items() if value is not None}))


def _or_auto(kind: Callable[[str], Any], *words: str) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        return text if text in ("auto", *words) else kind(text)

    return number


def _bounds(args: argparse.Namespace) -> Any:
    if args.non_negative and args.bound:
        raise InputError("give either --non-negative or --bound")
    bounds = {}
    for text in args.bound:
        name, _, span = text.rpartition("=")
        try:
            low, high = (float(side) if side else None for side in span.split(":"))
        except ValueError:
            raise InputError(f"--bound takes FEATURE=LOW:HIGH, not {text!r}") from None
        bounds[name] = low, high
    return (0.0, None) if args.non_negative else bounds or None


def _class_weight(texts: list[str] | None) -> Any:
    if texts is None or texts == ["balanced"]:
        return texts and "balanced"
    try:
        return {text.rpartition("=")[0]: float(text.rpartition("=")[2]) for text in texts}
    except ValueError:
        raise InputError(f"--class-weight takes balanced or LABEL=WEIGHT, not {texts}") from None


def _penalty_weights(texts: list[str]) -> dict[str, float]:
    weights: dict[str, float] = {}
    for text in texts:
        name, _, weight = text.rpartition("=")
        if name in weights:
            raise InputError(f"--penalty-weight names {name!r} twice")
        try:
            weights[name] = float(weight if name else "")
        except ValueError:
            raise InputError(f"--penalty-weight takes NAME=WEIGHT, not {text!r}") from None
    return weights
