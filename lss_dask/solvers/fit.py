"""From rows and options to a fitted model, through the solver that the options name."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from lss_dask.data.schema import Schema
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError
from lss_dask.matrix.absent import blanked
from lss_dask.model.change import in_schema
from lss_dask.model.model import Model
from lss_dask.model.penalty_weights import weights_by_feature
from lss_dask.solvers.effects import solve as effects
from lss_dask.solvers.effects.route import layout_for_tables
from lss_dask.solvers.needs import SOLVERS
from lss_dask.solvers.options import FeatureWeights, FitOptions
from lss_dask.solvers.problem import Fit, Progress, Solution, Start, check_penalty


def new_fit(
    data: Dataset,
    options: FitOptions,
    schema: Schema,
    previous: Model | None = None,
    progress: Progress | None = None,
) -> Fit:
    """A fit of `data`, whose columns `schema` describes, warm from `previous` if given."""
    if isinstance(options.groups, str) and options.groups == "columns":
        options = replace(options, groups=schema.feature_groups)
    if isinstance(options.bounds, Mapping):
        options = replace(options, bounds=_bounds_by_position(options.bounds, schema))
    options = with_feature_weights(options, schema)
    check_penalty(options, data.n_features)
    start = None if previous is None else _start_from(previous, schema)
    return Fit(data, options, schema.feature_names, schema.classes, start, progress, schema=schema)


def with_feature_weights(
    options: FitOptions, schema: Schema, is_partial: bool = False
) -> FitOptions:
    """With a weight for each feature, if the user or a formula's smooth term gives any."""
    given = options.given_weights
    values = weights_by_feature(given, schema, options.absorb or (), is_partial)
    if values is None or (given is None and options.alpha == 0):
        return replace(options, penalty_weights=None)
    if "penalty_weights" not in SOLVERS[options.solver].options:
        raise InputError(
            f"solver={options.solver!r} cannot penalise a smooth term: use solver='appm'"
        )
    return replace(options, penalty_weights=FeatureWeights(given, values))


def fit_model(fit: Fit, schema: Schema) -> Model:
    """Run the solver. A solver's module has `solve(fit) -> Solution`."""
    given = fit
    fit.options.check_needs(fit.data.n_features)
    module = import_module(f"lss_dask.solvers.{SOLVERS[fit.options.solver].module}")
    if not (fit.options.reads_once or fit.options.solver == "appm"):  # those see to it themselves
        fit = replace(fit, data=fit.data.transformed(blanked))
    layout = layout_for_tables(fit, schema)
    solution = effects.solve(fit, layout) if layout else None
    solution = solution or module.solve(fit)
    given.solved = solution.problem
    return build_model(solution, schema, fit.data.passes, fit.history)


def build_model(
    solution: Solution, schema: Schema, n_passes: int, history: list[dict[str, Any]]
) -> Model:
    problem = solution.problem
    coefficients = solution.coefficients
    if coefficients is None:
        coefficients = problem.coordinates.coefficients(solution.point)
    if problem.loss.link == "softmax":  # adding a constant to all classes changes nothing
        is_free = np.append(~problem.penalty.is_penalised & (problem.penalty.bounds is None), True)
        coefficients[is_free] -= coefficients[is_free].mean(axis=1, keepdims=True)
    classes = problem.labels.classes.tolist() if problem.labels else None
    if classes is not None and schema.classes is not None:
        classes = [schema.classes[int(code)] for code in classes]
    details = dict(solution.details)
    if problem.loss.traits.option == "theta":
        details["theta"] = float(vars(problem.loss)["theta"])
    if (typical := problem.robust_scale) and len(typical.columns):
        details["extreme_columns"] = {
            "positions": typical.columns.tolist(),
            "medians": typical.medians.tolist(),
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
        n_passes=n_passes,
        history=list(history),
        details=details,
    )


def _bounds_by_position(bounds: Mapping[str, Any], schema: Schema) -> tuple[list[Any], ...]:
    names = list(schema.feature_names)
    if unknown := sorted(set(bounds) - set(names)):
        raise InputError(f"bounds name {unknown[0]!r}, which is not a feature: {names[:10]}")
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in bounds.values()):
        raise InputError("bounds must give a pair (lower, upper) for each feature they name")
    pairs = [bounds.get(name, (None, None)) for name in names]
    return tuple(list(side) for side in zip(*pairs, strict=True))


def _start_from(previous: Model, schema: Schema) -> Start:
    """The earlier coefficients, matched by name; features that are new start at 0."""
    coefficients = (
        previous if previous.schema is schema else in_schema(previous, schema)
    ).coefficients
    classes = previous.classes
    if classes is not None and schema.classes is not None:
        codes = {label: code for code, label in enumerate(schema.classes)}
        classes = [codes.get(label, -1) for label in classes]
    return Start(coefficients, None if classes is None else np.array(classes), previous.theta)
