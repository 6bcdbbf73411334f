"""From the options that name columns to a penalty on the solver's coordinates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.schema import Schema
from lss_dask.data.variance_terms import VarianceTerm, unit_precision, variance_terms
from lss_dask.errors import InputError, option
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.model.penalty_weights import not_absorbed, weights_by_feature
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.options import FeatureWeights, FitOptions
from lss_dask.solvers.refusals import TAKEN_BY

_ESTIMATE = option("alpha", "estimate")


def for_schema(options: FitOptions, schema: Schema) -> FitOptions:
    """The options with groups, bounds and penalty weights by position. Bad ones are refused."""
    is_own = not_absorbed(schema, options.absorb or ())
    if isinstance(options.groups, str) and options.groups == "columns":
        options = replace(options, groups=schema.feature_groups[is_own])
    if isinstance(options.bounds, Mapping):
        names = [schema.feature_names[j] for j in np.flatnonzero(is_own).tolist()]
        options = replace(options, bounds=_bounds_by_position(options.bounds, names))
    options, ones = _with_feature_weights(options, schema), np.ones(schema.n_features)
    unit_penalty(options, Coordinates(ones, ones, np.ones(len(ones) + 1, bool)), is_own)
    return options


def for_partial_schema(options: FitOptions, schema: Schema) -> FitOptions:
    """`for_schema` during a first read. What names columns that are yet to come is left out."""
    try:
        placed = for_schema(replace(options, penalty_weights=None), schema)
    except InputError:
        placed = replace(options, groups=None, bounds=None)
    placed = replace(placed, penalty_weights=options.given_weights)
    return _with_feature_weights(placed, schema, is_partial=True)


def unit_penalty(
    options: FitOptions, coordinates: Coordinates, is_own: Array | None = None
) -> Penalty:
    """The penalty at alpha = 0. Features that are not `is_own` are absorbed, and so are free."""
    d, groups, bounds, weights = len(coordinates.scale), None, None, options.feature_weights
    is_own = np.ones(d, bool) if is_own is None else is_own
    count = int(is_own.sum())
    if count < d:
        weights = is_own * (1.0 if weights is None else weights)
    if options.groups is not None:
        if np.ndim(np.asarray(options.groups, dtype=object)) != 1 or len(options.groups) != count:
            raise InputError(
                f"{option('groups')} must give one label for each of the {count} columns"
            )
        if any(np.ndim(label) for label in options.groups[:1]):
            raise InputError(
                f"{option('groups')} must give each column's label, not lists of columns"
            )
        groups = np.zeros(d, np.intp)
        groups[is_own] = np.unique(np.asarray(options.groups), return_inverse=True)[1]
    if options.bounds is not None:
        lower, upper = np.full(d, -np.inf), np.full(d, np.inf)
        lower[is_own] = _bound(options.bounds[0], -np.inf, count)
        upper[is_own] = _bound(options.bounds[1], np.inf, count)
        if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            raise InputError(f"{option('bounds')} must have lower <= upper, and hold no NaN")
        bounds = lower * coordinates.scale, upper * coordinates.scale
    return Penalty(d, coordinates.n_outputs, groups=groups, bounds=bounds, weights=weights)


def _with_feature_weights(
    options: FitOptions, schema: Schema, is_partial: bool = False
) -> FitOptions:
    """With a weight for each feature, if the user or a formula's smooth term gives any."""
    given = options.given_weights
    if options.estimates_penalties:  # these serve until the first estimates
        terms = variance_terms(schema, options.absorb or ())
        if not is_partial:
            _check_terms(terms, schema)
        unit = FeatureWeights(None, unit_precision(terms, schema.n_features))
        return replace(options, penalty_weights=unit)
    values = weights_by_feature(given, schema, options.absorb or (), is_partial)
    if values is None or (given is None and options.alpha == 0):
        return replace(options, penalty_weights=None)
    check_smooth_terms(options)
    return replace(options, penalty_weights=FeatureWeights(given, values))


def _check_terms(terms: Sequence[VarianceTerm], schema: Schema) -> None:
    if not terms:
        raise nothing_to_estimate(schema.formula is not None)
    if any(term.group and term.group.baseline is not None for term in terms):
        raise without_base_levels()


def nothing_to_estimate(has_formula: bool) -> InputError:
    if has_formula:
        return InputError(
            f"{_ESTIMATE} gives variances to random terms and smooths, and the formula has "
            "neither: write a category as (1 | group), or a curve as s(x), where x has at least "
            "three values"
        )
    return InputError(
        f"{_ESTIMATE} gives variances to categories, and the data has none: name some in "
        f"{option('categorical')}, or give a formula"
    )


def without_base_levels() -> InputError:
    return InputError(f"{_ESTIMATE} needs all the levels, so leave {option('drop_first')} out")


def check_smooth_terms(options: FitOptions) -> None:
    if options.solver not in TAKEN_BY["penalty_weights"]:
        raise InputError(
            f"{option('solver', options.solver)} cannot penalise a smooth term: use "
            f"{option('solver', 'appm')}"
        )


def _bounds_by_position(bounds: Mapping[str, Any], names: Sequence[str]) -> tuple[list[Any], ...]:
    who = option("bounds")
    if unknown := sorted(set(bounds) - set(names)):
        raise InputError(f"{who} name {unknown[0]!r}, which is not a feature: {names[:10]}")
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in bounds.values()):
        raise InputError(f"{who} must give a pair (lower, upper) for each feature they name")
    pairs = [bounds.get(name, (None, None)) for name in names]
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def _bound(given: Any, absent: float, d: int) -> Array:
    items = given if np.ndim(given) else [given]
    try:
        values = np.array([absent if item is None else item for item in items], dtype=float)
        return np.broadcast_to(values if np.ndim(given) else values[0], d)
    except (TypeError, ValueError):
        raise InputError(
            f"each of the {option('bounds')} must be None, a number or {d} numbers"
        ) from None
