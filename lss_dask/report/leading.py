"""The coefficients that matter most, on a scale on which they compare."""

from __future__ import annotations

from typing import Any

import numpy as np

from lss_dask.block import Array, Block
from lss_dask.data.features import Term
from lss_dask.matrix.forms import as_matrix
from lss_dask.model.effects import is_reported
from lss_dask.model.model import Model

RATIO_NAMES = {"log": "relativity", "logit": "odds ratio"}


def standardised_effects(model: Model, coefficients: Array) -> Array:
    """What one standard deviation of each feature adds to the linear prediction; (d, K)."""
    return coefficients[:-1] * model.deviations[:, None]


def largest_first(values: Array, count: int) -> Array:
    """The positions of the largest values; of equal ones, the first."""
    if not len(values):
        return np.zeros(0, np.intp)
    negated = -np.nan_to_num(values, nan=-np.inf)
    last = min(count, len(values)) - 1
    chosen = np.flatnonzero(negated <= np.partition(negated, last)[last])
    return chosen[np.argsort(negated[chosen], kind="stable")[:count]]


def largest(model: Model, effects: Array, count: int) -> list[dict[str, Any]]:
    """A row for each of the largest effects that is not NaN. The others are never named."""
    sizes, rows = np.abs(effects).ravel(), []
    order = largest_first(sizes, count)
    for at in zip(*np.unravel_index(order[~np.isnan(sizes[order])], effects.shape), strict=True):
        name = model.schema.feature_names[at[0]]
        if model.classes and effects.shape[1] > 1:
            name = f"{name} (class {model.classes[at[1]]})"
        value, effect = float(model.coefficients[at]), float(effects[at])
        rows.append({"name": name, "at": at, "value": value, "effect": effect})
    return rows


def own_effects(model: Model) -> Array:
    """The model's standardised effects, with NaN for absorbed and random ones."""
    effects = standardised_effects(model, model.coefficients)
    effects[~is_reported(model)] = np.nan
    return effects


def leading(model: Model, count: int, sample: Block | None) -> list[dict[str, Any]]:
    """The largest effects, for a summary.

    With a `sample` of the rows, a curve is one entry without a value: its coefficients say
    nothing alone, and its effect is the standard deviation of what they add together.
    """
    effects, curves = own_effects(model), []
    for term in model.schema.terms if model.schema.formula else ():
        is_curve = any(factor.basis for column in term.inputs for factor in column.factors or ())
        if sample is not None and is_curve:
            effects[term.features] = np.nan
            curves.append(
                {"name": term.name, "value": None, "effect": _spread(model, term, sample)}
            )
    rows = [row for row in largest(model, effects, count) + curves if row["effect"]]
    return sorted(rows, key=lambda row: -abs(row["effect"]))[:count]


def _spread(model: Model, term: Term, sample: Block) -> float:
    slopes = np.zeros_like(model.coefficients[:-1])
    slopes[term.features] = model.coefficients[term.features]
    added = as_matrix(sample.X).matvec(slopes)
    added -= np.average(added, axis=0, weights=sample.weight)
    return float(np.average(added**2, axis=0, weights=sample.weight).max()) ** 0.5
