"""For each term, a Wald test that it adds nothing to the others."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from lss_dask.block import Array
from lss_dask.inference.covariance import NOT_ESTIMABLE, PLAIN, Covariance
from lss_dask.inference.table import annotated
from lss_dask.model.effects import is_fixed
from lss_dask.model.model import Model

_SINGULAR = 1e-11


def wald_frame(model: Model, found: Covariance) -> pd.DataFrame:
    """A row for each term that is neither absorbed nor random."""
    rows, reasons, is_tested = {}, [], is_fixed(model)
    for term in model.schema.terms:
        if is_tested[term.features].all() and term.name not in model.absorbed:
            places = found.places(np.arange(term.features.start, term.features.stop))
            rows[term.name], reason = _test(found, places)
            reasons.append(reason)
    table = pd.DataFrame(list(rows.values()) or {"df": []}, pd.Index(list(rows), name="term"))
    return annotated(table, reasons, found)


def _test(found: Covariance, places: Array) -> tuple[dict[str, float], str]:
    contrasts = _testable(found, places)
    count, reason = len(contrasts), ""
    if not count:
        reason = next(filter(None, found.reasons[places]), "constant")
    row: dict[str, float] = {"df": count}
    if found.shrinkage is not None:
        row["edf"] = float(found.shrinkage.edf[places].sum())
    values = contrasts @ np.nan_to_num(found.values[places])
    for kind in found.matrices:
        df, statistic = found.degrees_of_freedom(kind), math.nan
        if found.is_perfect_fit:
            reason = reason or "perfect_fit"
        elif count > df:
            reason = reason or "few_clusters"
        elif count:
            statistic, failure = _squared_length(
                found, values, found.among(kind, places, contrasts)
            )
            reason = reason or failure
        tail = chdtrc(count, statistic)
        if math.isfinite(df):
            tail = fdtrc(count, df, statistic / max(count, 1))
        row |= {f"{kind}chi2": statistic, f"{kind}p_value": float(tail)}
    return row, reason


def _testable(found: Covariance, places: Array) -> Array:
    """The estimable combinations of the coefficients at `places`, with a plain covariance of I."""
    contrasts = np.diag(1 / found.lengths[places])
    null_parts = found.null_parts[places]
    if null_parts.any():
        is_tall = len(null_parts) > null_parts.shape[1]
        vectors, sizes, _ = np.linalg.svd(null_parts, full_matrices=is_tall)
        contrasts = vectors[:, int((sizes >= NOT_ESTIMABLE).sum()) :].T @ contrasts
    block = found.among(PLAIN, places, contrasts)
    if not (len(block) and np.isfinite(block).all() and block.any()):
        return contrasts
    variances, vectors = np.linalg.eigh(block)
    if variances[0] <= _SINGULAR * variances[-1]:  # magnified, a small one shows its digits
        contrasts = (
            vectors / np.sqrt(np.maximum(variances, _SINGULAR * variances[-1]))
        ).T @ contrasts
        variances, vectors = np.linalg.eigh(found.among(PLAIN, places, contrasts))
    # Coefficients that sum to 0 over the classes leave combinations without any variance.
    kept = variances > _SINGULAR * variances[-1]
    contrasts = (vectors[:, kept] / np.sqrt(variances[kept])).T @ contrasts
    if found.shrinkage is None:
        return contrasts
    # As in Wood (2013): only as many directions as the penalty leaves free, those in which the
    # term's fitted values vary the most.
    directions = found.among(PLAIN, places) @ contrasts.T
    spread = directions.T @ found.shrinkage.information[np.ix_(places, places)] @ directions
    rank = max(math.ceil(found.shrinkage.edf[places].sum() - 0.05), 1)
    return np.linalg.eigh(spread)[1][:, -rank:].T @ contrasts


def _squared_length(found: Covariance, values: Array, covariance: Array) -> tuple[float, str]:
    if not np.isfinite(covariance).all():
        return math.nan, "saturated"
    variances, vectors = np.linalg.eigh(covariance)
    if failure := found.failures_of(variances[:1], max(variances[-1], 1.0)).item():
        return math.nan, failure
    return float((values @ vectors) ** 2 @ (1 / variances)), ""
