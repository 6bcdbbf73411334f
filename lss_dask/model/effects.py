"""The absorbed effects of a fitted model, and the coefficients beside them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lss_dask.block import Array, Features
from lss_dask.data.factors import FactorLayout
from lss_dask.data.schema import MISSING_LEVEL
from lss_dask.matrix.forms import as_matrix
from lss_dask.model.model import Model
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
    """Each absorbed column's effects by level; infinite for a level that was set aside."""
    names = list(model.details["absorbed"]["levels"])
    layout, found = FactorLayout.absorbing(model.schema, names), {}
    inputs = {column.name: column for column in model.schema.inputs}
    for name, span in zip(layout.names, layout.features, strict=True):
        values = model.coefficients[span, 0]
        values = np.where(is_infinite(values, model.link), np.copysign(np.inf, values), values)
        found[name] = pd.Series(values, _index(inputs[name].levels, name), name=name)
    return {name: found[name] for name in names}


def own_coefficients(model: Model) -> tuple[list[str], Array]:
    """The names and slopes of the features that are not absorbed; NaN for those explained."""
    facts = model.details["absorbed"]
    positions = FactorLayout.absorbing(model.schema, facts["levels"]).covariates
    names = [model.schema.feature_names[j] for j in positions.tolist()]
    return names, np.where(
        np.isin(names, facts["explained"]), np.nan, model.coefficients[positions, 0]
    )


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
