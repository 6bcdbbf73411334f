"""Wald tests: that a term adds nothing to the others, and of any linear restrictions."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from lss_dask.block import Array
from lss_dask.errors import InputError
from lss_dask.inference.covariance import CLUSTERED, NOT_ESTIMABLE, PLAIN, Covariance
from lss_dask.inference.table import annotated, prefixes
from lss_dask.matrix.linalg import positive
from lss_dask.model.effects import is_fixed
from lss_dask.model.model import Model

_SINGULAR = 1e-11


def wald_frame(model: Model, found: Covariance, only: str | None = None) -> pd.DataFrame:
    """A row for each term that is neither absorbed nor random."""
    rows, reasons, is_tested = {}, [], is_fixed(model)
    for term in model.schema.terms:
        if is_tested[term.features].all() and term.name not in model.absorbed:
            places = found.places(np.arange(term.features.start, term.features.stop))
            rows[term.name], reason = _test(found, places, only)
            reasons.append(reason)
    table = pd.DataFrame(list(rows.values()) or {"df": []}, pd.Index(list(rows), name="term"))
    return annotated(table, reasons, found)


def _test(found: Covariance, places: Array, only: str | None) -> tuple[dict[str, float], str]:
    contrasts = _testable(found, places)
    count, reason = len(contrasts), ""
    if not count:
        reason = next(filter(None, found.reasons[places]), "constant")
    row: dict[str, float] = {"df": count}
    if found.shrinkage is not None:
        row["edf"] = float(found.shrinkage.edf[places].sum())
    values = contrasts @ np.nan_to_num(found.values[places])
    for prefix, kind in prefixes(found, only).items():
        statistic, tail, failure = _statistic(found, kind, places, contrasts, values)
        row |= {f"{prefix}chi2": statistic, f"{prefix}p_value": tail}
        reason = reason or failure
    return row, reason


def wald_test(found: Covariance, contrasts: Array, targets: Array) -> tuple[dict[str, float], str]:
    """The test that `contrasts` times all the coefficients equal `targets`; and why there is none.

    A restriction that follows from the others does not count in the degrees of freedom.
    """
    places = np.arange(len(found.values))
    is_estimable = found.is_estimable(contrasts, places).all()
    unit = 1 / positive(np.linalg.norm(contrasts * found.lengths, axis=1))
    scaled, targets = contrasts * found.lengths * unit[:, None], targets * unit
    vectors, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    vectors = vectors[:, sizes > NOT_ESTIMABLE**2]
    if np.linalg.norm(targets - vectors @ (targets @ vectors)) > 1e-8 * np.linalg.norm(targets):
        raise InputError("the restrictions contradict each other")
    if not vectors.size:
        raise InputError("the restrictions hold whatever the coefficients are")
    contrasts, targets = vectors.T @ (contrasts * unit[:, None]), targets @ vectors
    statistic, tail, reason = math.nan, math.nan, "not_estimable"
    if is_estimable:
        whitening = _whitening(found, places, contrasts)
        values = whitening @ (contrasts @ np.nan_to_num(found.values) - targets)
        contrasts = whitening @ contrasts
        statistic, tail, reason = _statistic(found, found.kind, places, contrasts, values)
    return {"chi2": statistic, "df": len(contrasts), "p_value": tail}, reason


def _statistic(
    found: Covariance, kind: str, places: Array, contrasts: Array, values: Array
) -> tuple[float, float, str]:
    """Chi-squared for the `values` of some `contrasts`, its p-value, and why there is none."""
    count, statistic, failure = len(contrasts), math.nan, ""
    if found.is_perfect_fit:
        failure = "perfect_fit"
    elif kind == CLUSTERED and count >= found.n_clusters:
        failure = "few_clusters"
    elif count:
        statistic, failure = _squared_length(found, values, found.among(kind, places, contrasts))
    if math.isfinite(df := found.degrees_of_freedom(kind)):
        return statistic, float(fdtrc(count, df, statistic / max(count, 1))), failure
    return statistic, float(chdtrc(count, statistic)), failure


def _testable(found: Covariance, places: Array) -> Array:
    """The estimable combinations of the coefficients at `places`, with a plain covariance of I."""
    contrasts = np.diag(1 / found.lengths[places])
    null_parts = found.null_parts[places]
    if null_parts.any():
        is_tall = len(null_parts) > null_parts.shape[1]
        vectors, sizes, _ = np.linalg.svd(null_parts, full_matrices=is_tall)
        contrasts = vectors[:, int((sizes >= NOT_ESTIMABLE).sum()) :].T @ contrasts
    block = found.among(PLAIN, places, contrasts)
    contrasts = _whitening(found, places, contrasts) @ contrasts
    if found.shrinkage is None or not (np.isfinite(block).all() and block.any()):
        return contrasts
    # As in Wood (2013): only as many directions as the penalty leaves free, those in which the
    # term's fitted values vary the most.
    directions = found.among(PLAIN, places) @ contrasts.T
    spread = directions.T @ found.shrinkage.information[np.ix_(places, places)] @ directions
    rank = max(math.ceil(found.shrinkage.edf[places].sum() - 0.05), 1)
    return np.linalg.eigh(spread)[1][:, -rank:].T @ contrasts


def _whitening(found: Covariance, places: Array, contrasts: Array) -> Array:
    """What takes the `contrasts` to as many as have any variance, with a plain covariance of I."""
    block, change = found.among(PLAIN, places, contrasts), np.eye(len(contrasts))
    if not (len(block) and np.isfinite(block).all() and block.any()):
        return change
    variances, vectors = np.linalg.eigh(block)
    if variances[0] <= _SINGULAR * variances[-1]:  # magnified, a small one shows its digits
        change = (vectors / np.sqrt(np.maximum(variances, _SINGULAR * variances[-1]))).T
        variances, vectors = np.linalg.eigh(found.among(PLAIN, places, change @ contrasts))
    # Coefficients that sum to 0 over the classes leave combinations without any variance.
    kept = variances > _SINGULAR * variances[-1]
    return (vectors[:, kept] / np.sqrt(variances[kept])).T @ change


def _squared_length(found: Covariance, values: Array, covariance: Array) -> tuple[float, str]:
    if not np.isfinite(covariance).all():
        return math.nan, "saturated"
    variances, vectors = np.linalg.eigh(covariance)
    if failure := found.failures_of(variances[:1], max(variances[-1], 1.0)).item():
        return math.nan, failure
    return float((values @ vectors) ** 2 @ (1 / variances)), ""
