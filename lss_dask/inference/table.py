"""The coefficient table."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from lss_dask.errors import InputError
from lss_dask.inference.covariance import PLAIN, ROBUST, Covariance
from lss_dask.model.model import Model
from lss_dask.model.notes import modelled_class

INTERCEPT, LEVEL = "(intercept)", 0.95
REASONS = {
    "collinear": "other features can stand in for it; a category must leave out a level",
    "constant": "it does not vary",
    "separated": "it separates the targets, and has no finite optimum",
    "absorbed": "the absorbed effects, with the features before it, explain it wholly",
    "saturated": "there are no more rows than coefficients",
    "negative_variance": "the variance clustered in two ways came out below 0",
    "singular": "a robust or clustered variance is 0, as when a level has one row or one cluster",
    "perfect_fit": "the residuals are only rounding error, so no test is possible",
    "not_estimable": "the data does not fix this combination of the coefficients",
    "few_clusters": "there are too few clusters to test so many coefficients",
}
_FACTORS = {
    "gk": "G / (G - 1) and by (N - 1) / (N - K), with N = {N:,.12g} and K = {K:,.10g}",
    "g": "G / (G - 1)",
    "none": "nothing",
}


def checked_level(level: object) -> float:
    if level is None:
        return LEVEL
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"level must be a number strictly between 0 and 1, not {level!r}")
    return float(level)


def coefficient_frame(
    model: Model, found: Covariance, level: float = LEVEL, only: str | None = None
) -> pd.DataFrame:
    """A row for each feature (and class), the intercept last, with two-sided p-values.

    It has every kind of error, each under its prefix; or the one kind `only`, without a prefix.
    """
    kinds = prefixes(found, only)
    known, values = model.schema.feature_names, found.values
    names = [known[j] if j < len(known) else INTERCEPT for j in found.features.tolist()]
    index = pd.Index(names, name="feature")
    if model.coefficients.shape[1] > 1:
        index = pd.MultiIndex.from_product([names, model.classes], names=["feature", "class"])
    columns = {"coef": values}
    with np.errstate(all="ignore"):
        for prefix, kind in kinds.items():
            errors, df = found.errors(kind), found.degrees_of_freedom(kind)
            z = values / errors * (np.nan if found.is_perfect_fit else 1.0)
            tail = ndtr(-np.abs(z)) if np.isinf(df) else stdtr(df, -np.abs(z))
            columns |= {f"{prefix}std_error": errors, f"{prefix}z": z, f"{prefix}p_value": 2 * tail}
        for prefix, kind in [("", found.kind)] + [(ROBUST, ROBUST)] * (only is None):
            half_width = found.quantile(kind, level) * found.errors(kind)
            columns[f"{prefix}lower"] = values - half_width
            columns[f"{prefix}upper"] = values + half_width
        if model.link in ("log", "logit", "softmax"):
            columns["exp_coef"] = np.exp(values)
    reasons = found.failures(PLAIN)
    if found.is_perfect_fit:
        reasons = np.where(reasons == "", "perfect_fit", reasons)
    for kind in kinds.values():
        reasons = np.where(reasons == "", found.failures(kind), reasons)
    if "absorbed" not in model.details and not model.options["fit_intercept"]:
        rows = slice(-model.coefficients.shape[1])
        index, reasons = index[rows], reasons[rows]
        columns = {name: column[rows] for name, column in columns.items()}
    table = annotated(pd.DataFrame(columns, index=index), reasons, found)
    table.attrs["level"] = level
    if meaning := modelled_class(model):
        table.attrs["modelled"] = meaning
    return table


def prefixes(found: Covariance, only: str | None) -> dict[str, str]:
    """The kinds of covariance that a table shows, by the prefixes of their columns."""
    return {kind: kind for kind in found.matrices} if only is None else {"": only}


def annotated(table: pd.DataFrame, reasons: Any, found: Covariance) -> pd.DataFrame:
    """The table with a `note` column if a row lacks a value, and `attrs` on the method used."""
    if any(reasons):
        table["note"] = list(map(str, reasons))
    notes = []
    if found.clustering:
        counts = found.clustering["clusters"].items()
        ways = " and ".join(f"{name} (G = {count:,})" for name, count in counts)
        correction = found.clustering["correction"].removeprefix("fewest_")
        factor = _FACTORS[correction].format(**found.clustering)
        if len(counts) > 1 and correction != found.clustering["correction"]:
            factor += ", for the smaller G"
        notes.append(f"clustered by {ways}; variances are multiplied by {factor}")
    if found.shrinkage is not None:
        notes.append(
            "the errors are Bayesian, with the penalty as a prior, and tests are approximate; "
            f"{found.n_coefficients:.4g} effective degrees of freedom"
        )
    table.attrs = found.clustering | ({"note": "; ".join(notes)} if notes else {})
    return table


def records_of(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The table's rows as plain JSON values."""
    flat = table.reset_index()
    is_plain = flat.notna() & ~flat.isin([np.inf, -np.inf])
    return flat.astype(object).where(is_plain, None).to_dict("records")
