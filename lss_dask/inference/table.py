"""The coefficient table."""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from lss_dask.block import Array
from lss_dask.errors import InputError
from lss_dask.model.model import Model
from lss_dask.solvers.effects.absorbed import own_coefficients

_FACTORS = {
    "gk": "G / (G - 1) and by (N - 1) / (N - K), with N = {N:,.12g} and K = {K:,}",
    "g": "G / (G - 1)",
    "none": "nothing",
}


@dataclass(frozen=True, eq=False)
class Errors:
    """Standard errors, in the table's order. `facts` say how the clustered ones were made."""

    classical: Array
    robust: Array
    clustered: Array | None = None
    facts: dict[str, Any] = field(default_factory=dict)


def check_level(level: object) -> None:
    if not (level is None or (isinstance(level, Real) and 0 < float(level) < 1)):
        raise InputError(f"level must be a number strictly between 0 and 1, not {level!r}")


def coefficient_frame(model: Model, errors: Errors, level: float | None = None) -> pd.DataFrame:
    """A row for each feature (and class), the intercept last, with two-sided normal p-values.

    A `level` or clusters add intervals, from the clustered errors or else the classical.
    """
    has_intercept_row = "absorbed" not in model.details
    if has_intercept_row:
        names, values = [*model.schema.feature_names, "(intercept)"], model.coefficients.ravel()
    else:
        names, values = own_coefficients(model)
    index = pd.Index(names, name="feature")
    if model.coefficients.shape[1] > 1:
        index = pd.MultiIndex.from_product([names, model.classes], names=["feature", "class"])
    columns = {"coef": values}
    kinds = {"": errors.classical, "robust_": errors.robust, "cluster_": errors.clustered}
    with np.errstate(all="ignore"):
        for prefix, found in kinds.items():
            if found is not None:
                z = values / found.ravel()
                columns |= {
                    f"{prefix}std_error": found.ravel(),
                    f"{prefix}z": z,
                    f"{prefix}p_value": 2 * ndtr(-np.abs(z)),
                }
        if level or errors.facts:
            chosen = columns.get("cluster_std_error", columns["std_error"])
            reach = ndtri(0.5 + (level or 0.95) / 2) * chosen
            columns |= {"lower": values - reach, "upper": values + reach}
            if model.link in ("log", "logit"):
                columns["exp_coef"] = np.exp(values)
    table = pd.DataFrame(columns, index=index)
    if errors.facts:
        counts = errors.facts["clusters"].items()
        ways = " and ".join(f"{name} (G = {count:,})" for name, count in counts)
        factor = _FACTORS[errors.facts["correction"]].format(**errors.facts)
        note = f"clustered by {ways}; variances are multiplied by {factor}"
        table.attrs = errors.facts | {"note": note}
    if has_intercept_row and not model.options["fit_intercept"]:
        return table.iloc[: -model.coefficients.shape[1]]
    return table
