"""Whether the data can give each term a variance, and what a model keeps of the estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.variance_terms import VarianceTerm
from lss_dask.errors import InputError
from lss_dask.matrix.linalg import inverted
from lss_dask.solvers.inner.variance_search import MOST, least_size, sizes_of
from lss_dask.solvers.inner.working_model import WorkingFit
from lss_dask.solvers.problem import Problem, Solution

_NOTHING = 1e-9  # of a sum of squares, what rounding may leave


def check_levels(terms: Sequence[VarianceTerm], problem: Problem) -> None:
    """Refuse a group that has one level, or so many that its effects are the residuals."""
    survey, traits = problem.survey, problem.loss.traits
    n_rows, has_rows = survey.n_rows - survey.absent_rows, survey.variance + survey.mean**2 > 0
    for term in (term for term in terms if term.group):
        used = has_rows[term.features]
        if used.any(axis=0).sum() < 2:
            raise InputError(
                f"{term.label} has only one level, so it has no variance: leave it out"
            )
        # Counts have a known dispersion, so an effect for each row can measure their excess.
        if used.sum() >= n_rows and (traits.classify or not traits.unit_dispersion):
            raise InputError(
                f"{term.label} has {used.sum():,} effects for {n_rows:,} rows, so its variance "
                "cannot be told from the rows' own noise: leave it out"
            )


def check_identified(fit: WorkingFit) -> list[list[str]]:
    """Refuse a term that fixed coefficients can stand in for. Returns pairs that group rows alike.

    It tries random values of each term's first effect. `fit` must be at middling variances.
    """
    terms, quadratic, rng = fit.model.terms, fit.model.quadratic, np.random.default_rng(0)
    if quadratic.tables.common.n_used <= fit.model.n_fixed:
        raise InputError("no row is left for the variances: there are as many fixed coefficients")
    trials, diagonal = np.zeros((len(terms), len(fit.point))), quadratic.tables.diagonal
    for term, trial in zip(terms, trials, strict=True):
        trial[term.features[0]] = rng.standard_normal(term.features.shape[1]) / term.weights**0.5
    pulls = np.array([fit.whole.pull(trial) for trial in trials])
    for term, trial, pull, found in zip(terms, trials, pulls, fit.whole.solve(pulls), strict=True):
        if pull @ found > (1 - _NOTHING) * pull @ trial:  # the rows do not resist it
            raise InputError(
                f"the fixed coefficients can stand in for {term.label}, so the data says nothing "
                "of its variance: leave one of them out"
            )
    images = {
        term: quadratic.product(t) for term, t in zip(terms, trials, strict=True) if term.group
    }
    sizes = {term: images[term] @ t for term, t in zip(terms, trials, strict=True) if term.group}

    def explains(term: VarianceTerm, other: VarianceTerm) -> bool:
        own = term.features[0]
        return images[other][own] ** 2 @ inverted(diagonal[own]) > (1 - _NOTHING) * sizes[other]

    pairs = combinations(images, 2)
    return [[a.names[0], b.names[0]] for a, b in pairs if explains(a, b) and explains(b, a)]


def with_components(
    solution: Solution,
    terms: Sequence[VarianceTerm],
    covariances: Sequence[Array],
    dispersion: float,
    fit: WorkingFit | None,
) -> Solution:
    """The solution with its variances, and with its effects' errors if the last `fit` is at hand.

    Without covariances, no pass was left to estimate any, and those of the start stand.
    """
    covariances = covariances or [np.eye(len(term.names)) for term in terms]
    records: list[dict[str, Any]] = [
        {"names": list(term.names), "covariance": covariance.tolist(), "rank": len(covariance)}
        for term, covariance in zip(terms, covariances, strict=True)
    ]
    facts: dict[str, Any] = {"terms": records, "dispersion": float(dispersion)}
    solution = replace(solution, details=solution.details | {"variances": facts})
    if fit is None:
        return solution
    coefficients = solution.coefficients
    if coefficients is None:
        coefficients = solution.problem.coordinates.coefficients(solution.point)
    errors, total = np.full(len(coefficients) - 1, np.nan), float(fit.model.n_fixed)
    data = fit.model.quadratic.tables.diagonal
    for term, record, prior, sizes in zip(
        terms, records, fit.covariances, sizes_of(fit), strict=True
    ):
        record["rank"] = rank = int(np.count_nonzero(sizes > 3 * least_size(sizes)))
        blocks = fit.whole.blocks(term.features)
        shrunk = np.einsum("ijk,ij->ik", blocks, np.linalg.inv(prior)) * term.weights
        edf = (1 - shrunk).sum(axis=1) * bool(rank)
        record["edf"] = (edf + np.count_nonzero(fit.model.is_free[term.lines])).tolist()
        total += edf.sum()
        # Probes may stray outside what is possible.
        ends = (
            1 / (data + fit.whole.ridge)[term.features],
            np.diagonal(prior)[:, None] / term.weights,
        )
        own = np.clip(np.einsum("iik->ik", blocks), *ends)
        errors[term.features] = np.sqrt(dispersion * own * bool(rank))
        coefficients[term.features] *= bool(rank)
        if sizes[-1] > MOST / 2 and solution.status == "converged":
            warning = (
                f"beside {term.label} the residuals are next to 0, so the ratio of their variances "
                "has no finite estimate"
            )
            solution = replace(solution, status="approximate", warning=warning)
    facts |= {"edf": float(total), "method": "REML" if fit.model.is_restricted else "ML"}
    facts["traces"] = "exact" if fit.model.is_exact else "probed"
    return replace(solution, coefficients=coefficients, effect_errors=errors)
