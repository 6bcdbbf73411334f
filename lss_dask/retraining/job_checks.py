"""The faults that show in a job file itself, found by the code that would meet them in a run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from lss_dask.data.columns.combined import JOIN
from lss_dask.data.columns.plan import Header
from lss_dask.data.columns.planning import make_plan
from lss_dask.data.formula.syntax import parse, parse_condition
from lss_dask.data.options import Columns, ReadOptions
from lss_dask.data.request import Request
from lss_dask.data.schema import Schema
from lss_dask.data.source import TABLES, check_options, format_of_name
from lss_dask.errors import InputError, option
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.penalties import (
    check_smooth_terms,
    for_schema,
    nothing_to_estimate,
    without_base_levels,
)
from lss_dask.solvers.plan import Shape, plan_for
from lss_dask.solvers.refusals import LINEAR_STORE
from lss_dask.training import fit_request

_OTHER = "(another column)"


def check_columns(path: str, columns: Columns, reading: ReadOptions, options: FitOptions) -> None:
    """Plan the columns of a table that has each one which the job names, and one more."""
    request = fit_request(Request(columns, reading), options)
    kind = reading.format or format_of_name(path)
    if kind is not None:
        check_options(kind, path, request)
    # Other formats may hold their own target, and a folder's format is not known.
    request.need_target = kind in TABLES or bool(columns.formula or columns.target)
    words = [*request.roles().values(), *reading.numeric, *(columns.separators or ())]
    words += parse_condition(columns.where).expression.columns if columns.where else ()
    for name in ("features", "drop", "categorical", "hashed"):
        words += [part.strip() for w in getattr(request.columns, name) for part in w.split(JOIN)]
    if columns.formula:
        outline = parse(columns.formula)
        words += [n for call in (*outline.calls, *outline.removed) for n in call.expression.columns]
    words += [word for word in (*columns.drop, *columns.hashed) if JOIN in word]
    plan = make_plan(Header("the data", dict.fromkeys([*words, _OTHER], "unknown")), request)
    if options.estimates_penalties and columns.drop_first and not columns.formula:
        raise without_base_levels()
    if not (plan.features or plan.recipe):
        raise InputError(f"{option('drop')} leaves none of {option('features')}")


def check_model(options: FitOptions, formula: str | None) -> None:
    plan_for(options, Shape(0))
    if options.store == "linear":
        LINEAR_STORE.check(option("store", "linear"), options)
    if formula and options.alpha != 0 and any(c.function == "s" for c in parse(formula).calls):
        check_smooth_terms(options)
    if formula and options.estimates_penalties:
        outline = parse(formula)
        if not (outline.random or any(call.function == "s" for call in outline.calls)):
            raise nothing_to_estimate(has_formula=True)
    bounds = options.bounds or ()
    if isinstance(bounds, Mapping):
        schema = Schema.for_array(len(bounds), list(bounds))
    else:
        schema = Schema.for_array(max((len(b) for b in bounds if isinstance(b, list)), default=1))
    for_schema(replace(options, penalty_weights=None, groups=None, absorb=None, alpha=0), schema)
