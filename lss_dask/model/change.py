"""One model's coefficients in another's columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lss_dask.data.schema import Schema
from lss_dask.model.model import Model


def in_schema(model: Model, schema: Schema) -> Model:
    """The model for rows that `schema` encodes. A feature that it lacks adds nothing."""
    rows = {name: row for row, name in enumerate(model.schema.feature_names)}
    found = np.array([*(rows.get(name, -1) for name in schema.feature_names), len(rows)])
    known = found >= 0
    return replace(
        model,
        schema=schema,
        coefficients=model.coefficients[found] * known[:, None],
        means=model.means[found[:-1]] * known[:-1],
        deviations=model.deviations[found[:-1]] * known[:-1],
    )
