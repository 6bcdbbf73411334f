"""From rows and options to a fitted model."""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module

import numpy as np

from lss_dask.data.factors import FactorLayout
from lss_dask.data.schema import Schema
from lss_dask.data.variance_terms import has_correlated_effects
from lss_dask.engine.dataset import Dataset
from lss_dask.matrix.absent import blanked
from lss_dask.model.model import Model
from lss_dask.solvers.checks.warm_start import start_from
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.penalties import for_schema
from lss_dask.solvers.plan import ASKED_FOR, Plan, Shape
from lss_dask.solvers.problem import Fit, Progress, Solution

# The module of each solver, which has `solve(Fit) -> Solution`. Only the one in use is imported.
_MODULES = {
    "appm": "routes",
    "sketch": "routes",
    "appm-paper": "published.paper",
    "trust-region": "published.paper",
    "sgd": "published.one_pass.one_pass",
    "sampled-newton": "published.one_pass.one_pass",
}


def new_fit(
    data: Dataset | None,
    options: FitOptions,
    schema: Schema,
    previous: Model | None = None,
    progress: Progress | None = None,
) -> Fit:
    """A fit of `data`, whose columns `schema` describes, warm from `previous` if given.

    Without data, it is a fit to a stored sketch.
    """
    start = None if previous is None else start_from(previous, schema)
    shape = Shape(schema.n_features, n_classes=len(schema.classes or ()), is_warm=bool(start))
    shape = replace(shape, is_coupled=has_correlated_effects(schema))
    fit = Fit(data, for_schema(options, schema), schema, shape, start, progress)
    if data is not None:
        fit.learn(n_rows=data.n_rows, is_sparse=data.is_sparse, is_stored=data.is_stored)
        fit.use_layout(FactorLayout.for_fit(schema, options.absorb or (), options.fit_intercept))
        if fit.layout is None and data.is_sparse:
            fit.learn(levels=None)
    return fit


def fit_model(fit: Fit) -> Model:
    """Plan the fit, which refuses what cannot be done, and run its solver."""
    if fit.plan.route in ("sketch", "appm-paper", "trust-region"):  # the others do this themselves
        fit.dataset = fit.data.transformed(blanked)
    module = import_module(f"lss_dask.solvers.{_MODULES[fit.options.solver]}")
    return build_model(module.solve(fit), fit)


def build_model(solution: Solution, fit: Fit) -> Model:
    problem, schema = solution.problem, fit.schema
    plan = solution.plan or Plan(fit.options.solver, ASKED_FOR)
    coefficients, fit.solved = solution.coefficients, problem
    if coefficients is None:
        coefficients = problem.coordinates.coefficients(solution.point)
    if problem.loss.link == "softmax":  # adding a constant to all classes changes nothing
        is_free = np.append(~problem.penalty.is_penalised & (problem.penalty.bounds is None), True)
        coefficients[is_free] -= coefficients[is_free].mean(axis=1, keepdims=True)
    classes = problem.labels.classes.tolist() if problem.labels else None
    if classes is not None and schema.classes is not None:
        classes = [schema.classes[int(code)] for code in classes]
    details = solution.details | {"plan": {"route": plan.route, "reason": plan.reason}}
    details["total_weight"] = float(problem.survey.weight)
    if problem.loss.traits.option == "theta":
        details["theta"] = float(vars(problem.loss)["theta"])
    if (robust := problem.robust_scale) and len(robust.columns):
        details["extreme_columns"] = {
            "positions": robust.columns.tolist(),
            "medians": robust.medians.tolist(),
        }
    return Model(
        schema=schema,
        coefficients=coefficients + 0.0,  # no negative zeros
        means=problem.survey.mean,
        deviations=np.sqrt(problem.survey.variance),
        link=problem.loss.link,
        classes=classes,
        options=problem.options.to_json(),
        alpha=problem.alpha,
        delta=vars(problem.loss)["delta"] if problem.loss.traits.option == "delta" else None,
        n_rows=problem.survey.n_rows,
        objective=float(solution.objective),
        status=solution.status,
        warning=solution.warning,
        n_passes=fit.passes,
        history=list(fit.history),
        details=details,
        effect_errors=solution.effect_errors,
    )
