"""One model's coefficients in another's columns."""

from __future__ import annotations

from dataclasses import replace
from itertools import count

import numpy as np

from lss_dask.block import Array
from lss_dask.data.levels.search import positions
from lss_dask.data.schema import Schema
from lss_dask.model.model import Model


def feature_positions(schema: Schema, other: Schema) -> Array:
    """Where each of the schema's features is among the other's, by name, or -1."""
    levelled = [{c.name for c in s.inputs if c.kind == "category"} for s in (schema, other)]
    paired = levelled[0] & levelled[1]  # these are matched without making a name for each level
    homes, named = {}, dict[str, int]()
    for column, own in other.spans:
        if column.name in paired:
            homes[column.name] = own.start, column.levels
        else:
            named.update(zip(column.feature_names(), count(own.start)))
    found = np.full(schema.n_features, -1)
    for column, own in schema.spans:
        if column.name in paired:
            first, levels = homes[column.name]
            within = positions(column.levels, levels)
            found[own] = np.where(within >= 0, first + within, -1)
        else:
            found[own] = [named.get(name, -1) for name in column.feature_names()]
    return found


def in_schema(model: Model, schema: Schema) -> Model:
    """The model for rows that `schema` encodes. A feature that it lacks adds nothing."""
    found = np.append(feature_positions(schema, model.schema), model.schema.n_features)
    known = found >= 0
    return replace(
        model,
        schema=schema,
        coefficients=model.coefficients[found] * known[:, None],
        means=model.means[found[:-1]] * known[:-1],
        deviations=model.deviations[found[:-1]] * known[:-1],
        effect_errors=None,
    )
