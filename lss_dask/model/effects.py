"""The absorbed and random effects of a fitted model, and the coefficients beside them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lss_dask.block import Array, Features
from lss_dask.data.factors import FactorLayout
from lss_dask.data.features import Input
from lss_dask.data.schema import MISSING_LEVEL
from lss_dask.matrix.forms import as_matrix
from lss_dask.model.model import Model
from lss_dask.model.penalty_weights import not_absorbed
from lss_dask.statistics.pair_tables import INFINITE, SetAside


def is_infinite(effects: Array, link: str) -> Array:
    return (np.abs(effects) >= INFINITE) & (link != "identity")


def set_aside_by(model: Model) -> SetAside | None:
    """The transform that leaves out the rows of levels without a finite effect, if any."""
    if "absorbed" not in model.details:
        return None
    layout = FactorLayout.absorbing(model.schema, model.details["absorbed"]["levels"])
    marked = is_infinite(model.coefficients[:-1, 0], model.link) & layout.mask(layout.columns)
    return SetAside(marked) if marked.any() else None


def finite_coefficients(model: Model) -> Array:
    """The coefficients, with 0 for each infinite effect."""
    if "absorbed" not in model.details:
        return model.coefficients
    return np.where(is_infinite(model.coefficients, model.link), 0.0, model.coefficients)


def starting_coefficients(model: Model) -> Array | None:
    """A start for another fit.

    A separated model gives none, since its rows would have no curvature left to show it.
    """
    return None if "separated" in model.details else finite_coefficients(model)


def unestimated(model: Model) -> Array:
    """Which features are levels that no training row had, or whose effect is infinite."""
    inputs = model.schema.inputs
    of_levels = [c.is_text or any(f.is_category for f in c.factors or ()) for c in inputs]
    is_level = np.repeat(np.array(of_levels, bool), [column.width for column in inputs])
    aside = set_aside_by(model)
    return (is_level & (model.means == 0) & (model.deviations == 0)) | (
        aside.marked if aside else False
    )


def rows_with(X: Features, marked: Array) -> Array:
    """Which rows have any of the `marked` features."""
    if not marked.any():
        return np.zeros(X.shape[0], bool)
    return as_matrix(X).squared().matvec(marked.astype(float)) > 0


def effects_of(model: Model) -> dict[str, pd.Series]:
    """The absorbed and then the random effects by level; infinite for one that was set aside."""
    spans = {column.name: (column, own) for column, own in model.schema.spans}
    found = {}
    for name in model.absorbed:
        values = model.coefficients[spans[name][1], 0]
        values = np.where(is_infinite(values, model.link), np.copysign(np.inf, values), values)
        found[name] = _by_level(values, spans[name][0], name)
    return found | random_series(model, model.coefficients[:, 0])


def random_series(model: Model, values: Array) -> dict[str, pd.Series]:
    """From a value for each feature, those of each random effect by level."""
    return {
        name: _by_level(values[features], term.group, name)
        for term in model.variance_terms
        for name, features in zip(term.names, term.features, strict=True)
        if term.group
    }


def is_reported(model: Model) -> Array:
    """Which features are in `coef_`: all but absorbed effects and those of random terms."""
    inputs = model.schema.inputs
    is_own = np.repeat([c.random is None for c in inputs], [c.width for c in inputs])
    return not_absorbed(model.schema, model.absorbed) & is_own.astype(bool)


def is_fixed(model: Model) -> Array:
    """Which features are neither absorbed, nor levels that were drawn with a variance."""
    found = not_absorbed(model.schema, model.absorbed)
    for term in (term for term in model.variance_terms if term.group):
        found[term.features] = False
    return found


def has_effects(model: Model) -> bool:
    """Whether some features are kept out of `coef_`."""
    return bool(model.absorbed) or any(c.random is not None for c in model.schema.inputs)


def own_coefficients(model: Model) -> tuple[list[str], Array]:
    """The names and slopes of the features in `coef_`; NaN for those that effects explain."""
    positions = np.flatnonzero(is_reported(model))
    names = [model.schema.feature_names[j] for j in positions.tolist()]
    is_explained = np.isin(names, model.details.get("absorbed", {}).get("explained", []))
    return names, np.where(is_explained, np.nan, model.coefficients[positions, 0])


def _by_level(values: Array, column: Input, name: str) -> pd.Series:
    """A hashed column's levels are its buckets."""
    index = None if column.levels is None else _index(column.levels, column.name)
    return pd.Series(values, index, name=name)


def _index(levels: object, name: str) -> pd.Index:
    """Whole numbers if every level is the plain text of one, and else texts."""
    import pyarrow as pa
    import pyarrow.compute as pc

    levels = pc.if_else(pc.equal(levels, MISSING_LEVEL), None, levels)
    if pc.all(pc.match_substring_regex(levels, r"^(0|-?[1-9]\d{0,17})$")).as_py():
        numbers = pc.cast(levels, pa.int64())
        kind = {pa.int64(): pd.Int64Dtype()}.get if numbers.null_count else None
        return pd.Index(numbers.to_pandas(types_mapper=kind), name=name)
    return pd.Index(pc.cast(levels, pa.string()).to_pandas(), name=name)
