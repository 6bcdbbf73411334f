"""The coefficient table."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr

from lss_dask.block import Array
from lss_dask.model.model import Model


def coefficient_frame(model: Model, classical: Array, robust: Array) -> pd.DataFrame:
    """A row for each feature (and class), the intercept last, with two-sided normal p-values."""
    names = [*model.schema.feature_names, "(intercept)"]
    index = pd.Index(names, name="feature")
    if model.coefficients.shape[1] > 1:
        index = pd.MultiIndex.from_product([names, model.classes], names=["feature", "class"])
    columns = {"coef": model.coefficients.ravel()}
    for prefix, errors in (("", classical), ("robust_", robust)):
        with np.errstate(all="ignore"):
            z = columns["coef"] / errors.ravel()
        columns |= {
            f"{prefix}std_error": errors.ravel(),
            f"{prefix}z": z,
            f"{prefix}p_value": 2 * ndtr(-np.abs(z)),
        }
    table = pd.DataFrame(columns, index=index)
    return table if model.options["fit_intercept"] else table.iloc[: -model.coefficients.shape[1]]
