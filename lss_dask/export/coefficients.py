"""The coefficient table that a model file can give without any data."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from lss_dask.model.effects import has_effects, own_coefficients
from lss_dask.model.model import Model


def stored_table(model: Model) -> pa.Table:
    """The coefficients, with errors and intervals if the fit stored them."""
    if records := model.details.get("coefficient_table"):
        names = dict.fromkeys(name for record in records for name in record)
        return pa.table({name: [record.get(name) for record in records] for name in names})
    if has_effects(model):
        features, slopes = own_coefficients(model)
        values = np.append(slopes, model.coefficients[-1])[:, None]
    else:
        features, values = list(model.schema.feature_names), model.coefficients
    features += ["(intercept)"] * (model.options["fit_intercept"] and not model.absorbed)
    values = values[: len(features)]
    n_rows, n_outputs = values.shape
    columns = {"feature": pa.array(features, pa.string()).take(np.arange(values.size) // n_outputs)}
    if n_outputs > 1:
        columns["class"] = pa.array((model.classes or []) * n_rows)
    columns["coef"] = pa.array(values.ravel(), from_pandas=True)
    if model.link in ("log", "logit"):
        with np.errstate(over="ignore"):
            columns["exp_coef"] = pa.array(np.exp(values.ravel()), from_pandas=True)
    return pa.table(columns)
