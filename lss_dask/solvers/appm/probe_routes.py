"""The default solver's probes from all the rows, in place of those from its sample."""

from __future__ import annotations

from functools import partial

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.kernels import PROBES
from lss_dask.sampling.leverage import TallMatrix
from lss_dask.sampling.sensitivity import Expansion, without_gradient
from lss_dask.solvers.appm.sampled_steps import ProbeRoute
from lss_dask.solvers.newton.cholesky import Cholesky
from lss_dask.solvers.probes import FOR_SAMPLING, Leverage, choose_route
from lss_dask.solvers.problem import Fit, Problem

_SPARED_PASSES = 2  # one to use the probes, and one for a path's last fit
_ITERATIONS = 10


def probe_route(fit: Fit, problem: Problem) -> ProbeRoute:
    """Each new sample then costs a pass more, and for "cg" one more for each iteration."""
    route = choose_route(fit.options.leverage, fit.data.n_features, "leverage")
    data = problem.encoded(fit.data)
    record = partial(fit.record, problem.survey.n_rows, None)
    ridge = np.append(problem.penalty.ridge_diagonal[:: problem.n_outputs], 1.0) * problem.weight

    def probes(factor: Cholesky, point: Array, rng: np.random.Generator) -> Array:
        if fit.passes_left > _SPARED_PASSES:
            view = Expansion(problem.loss, problem.coordinates.coefficients(point))
            local = fit.options.sampling == "local"
            matrix = TallMatrix(problem.coordinates, view if local else None)
            leverage = Leverage(data, matrix, route, FOR_SAMPLING, (int(rng.integers(2**31)),))
            summary = data.reduce(leverage.first_pass, large=True)
            record()
            if all(np.isfinite(part).all() for part in getattr(summary, "parts", [summary])):
                budget = min(fit.passes_left - _SPARED_PASSES, _ITERATIONS)
                found = leverage.probes(summary, ridge, budget, record).vectors
                return without_gradient(found)[:-1] * np.sqrt(problem.weight)
        # No pass to spare, or the point overflows on some row: the sample's factor stands in.
        return factor.colour(rng.standard_normal((len(factor.scale), PROBES)))

    return probes
