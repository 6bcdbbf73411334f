"""The standard errors that a model file keeps, for reports and exports that have no data."""

from __future__ import annotations

from collections.abc import Mapping
from math import isfinite
from typing import Any

import numpy as np
import pandas as pd

from lss_dask.block import Array
from lss_dask.data.features import Term
from lss_dask.errors import as_argument, spell
from lss_dask.inference.covariance import Covariance
from lss_dask.inference.table import records_of
from lss_dask.model.model import Model

_WIDEST_CURVE = 128


def inference_details(
    model: Model,
    found: Covariance,
    table: pd.DataFrame,
    tests: pd.DataFrame,
    statistics: Mapping[str, float] | None,
) -> dict[str, Any]:
    """`curve_bands` has each curve's covariance, times the square of the intervals' quantile."""
    level, bands = table.attrs["level"], {}
    for term in model.schema.terms if model.schema.formula else ():
        places = found.places(np.arange(term.features.start, term.features.stop))
        if not term.is_categorical and 1 < len(places) <= _WIDEST_CURVE:
            block = found.among(found.kind, places)
            if np.isfinite(found.errors(found.kind)[places]).all():
                bands[term.name] = (found.quantile(found.kind, level) ** 2 * block).tolist()
    details: dict[str, Any] = {"coefficient_table": records_of(table), "level": level}
    details |= {"term_tests": records_of(tests), "curve_bands": bands}
    if found.clustering:
        details["clustering"] = found.clustering | {"note": table.attrs["note"]}
    if "note" in table.attrs:
        details["inference_note"] = table.attrs["note"]
    if found.cautions:
        details["inference_warnings"] = [spell(text, as_argument) for text in found.cautions]
    if statistics:
        details["fit_statistics"] = {k: v if isfinite(v) else None for k, v in statistics.items()}
    return details


def stored_half_width(model: Model, term: Term, contrasts: Array, output: int) -> Array:
    """The interval's half-width for each of a term's `contrasts`, or NaN if it is not stored."""
    n_outputs, details = model.coefficients.shape[1], model.details
    if term.name in details.get("curve_bands", ()):
        block = np.array(details["curve_bands"][term.name])[output::n_outputs, output::n_outputs]
        variances = np.einsum("ij,ij->i", contrasts @ block, contrasts)
        return np.sqrt(np.where(variances >= 0, variances, np.nan))
    records = details.get("coefficient_table", [])[output::n_outputs]
    known = {r["feature"]: r["upper"] - r["coef"] for r in records if r.get("upper") is not None}
    if not known:
        return np.full(len(contrasts), np.nan)
    own = np.array([known.get(name, np.nan) for name in model.schema.feature_names[term.features]])
    half_width = np.where(contrasts != 0, np.abs(contrasts) * own, 0.0).sum(axis=1)
    return np.where(np.count_nonzero(contrasts, axis=1) > 1, np.nan, half_width)
