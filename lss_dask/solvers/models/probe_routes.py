"""Probes for leverage scores from all the rows, in place of those from a sample."""

from __future__ import annotations

from functools import partial

import numpy as np

from lss_dask.block import Array
from lss_dask.sampling.leverage import TallMatrix
from lss_dask.sampling.sensitivity import Expansion, without_gradient
from lss_dask.solvers.probes import FOR_SAMPLING, Leverage, choose_route
from lss_dask.solvers.problem import Fit, Problem

_SPARED_PASSES = 2  # one to use the probes, and one to evaluate the step that follows
_ITERATIONS = 10


def probes_from_all_rows(
    fit: Fit, problem: Problem, point: Array, rng: np.random.Generator
) -> Array | None:
    """They cost a pass, and for "cg" one more for each iteration.

    The result is None if no pass can be spared, or if the point overflows on some row.
    """
    if fit.passes_left <= _SPARED_PASSES:
        return None
    route = choose_route(fit.options.leverage, fit.shape.n_features, "leverage")
    data, record = problem.encoded(fit.data), partial(fit.record, problem.survey.n_rows, None)
    view = Expansion(problem.loss, problem.coordinates.coefficients(point))
    matrix = TallMatrix(problem.coordinates, view if fit.options.sampling == "local" else None)
    leverage = Leverage(data, matrix, route, FOR_SAMPLING, (int(rng.integers(2**31)),))
    data.keep_in_memory(problem.survey.nbytes)
    summary = data.reduce(leverage.first_pass, large=True)
    record()
    if not all(np.isfinite(part).all() for part in getattr(summary, "parts", [summary])):
        return None
    ridge = np.append(problem.penalty.ridge_diagonal[:: problem.n_outputs], 1.0) * problem.weight
    budget = min(fit.passes_left - _SPARED_PASSES, _ITERATIONS)
    found = leverage.probes(summary, ridge, budget, record).vectors
    return without_gradient(found)[:-1] * np.sqrt(problem.weight)
