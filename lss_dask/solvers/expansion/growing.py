"""Expansion sketches that outlive a read: rows are added, and the sum is solved."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Block
from lss_dask.engine.threads import single_threaded_blas
from lss_dask.errors import InputError
from lss_dask.sampling.remainder import Expand
from lss_dask.sketch.expansion import ExpansionSketch
from lss_dask.solvers.appm import appm
from lss_dask.solvers.expansion.gather import gather_for
from lss_dask.solvers.expansion.one_read import Sketched
from lss_dask.solvers.expansion.steering import loss_name, steer
from lss_dask.solvers.expansion.waves import read_blocks
from lss_dask.solvers.newton.curvature import MAX_COUPLED_SIDE, MAX_DENSE_SIDE
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit, Solution
from lss_dask.solvers.theta import joint
from lss_dask.solvers.theta.search import concluded
from lss_dask.statistics.statistics import Statistics, WavePoint


def extend(
    fit: Fit, summary: Statistics | None, classes: Any = None
) -> tuple[Solution, Statistics]:
    """Read `fit.data` once, add it to `summary`, and fit to the sum."""
    total = read_digest(fit, summary, None if summary is None else bearing_of(summary, fit))
    if classes is not None:
        total = total.with_classes(classes)
    return fit_digest(total, fit), total


def read_digest(
    fit: Fit, earlier: Statistics | None = None, bearing: WavePoint | None = None
) -> Statistics:
    """One read, added to `earlier`. Its first wave is expanded at `bearing`, if there is one."""
    options = fit.options
    if options.sampling != "local" or options.leverage != "auto":
        raise InputError("an expansion sketch takes neither sampling nor leverage")
    _check_width(fit.data.n_features < MAX_DENSE_SIDE)
    before = None if earlier is None else _harvest_of(earlier, options)
    fields = {"schema": fit.schema, "forced": True, "identified": True, "bearing": bearing}
    gather = gather_for(options, earlier=earlier.survey.n_rows if earlier else 0, **fields)
    digest = digest_of(read_blocks(fit.data, gather, before), options)
    _check_width(digest is not None)
    assert digest is not None
    return digest


def bearing_of(digest: Statistics, fit: Fit) -> WavePoint | None:
    """The minimum of the rows that it holds, in the fit's schema."""
    assert fit.schema is not None
    with single_threaded_blas():
        return steer(_harvest_of(digest, fit.options), fit.schema, fit.options, 1.0)


def digest_of(harvest: Statistics, options: FitOptions) -> Statistics | None:
    """None unless it has a sketch or every row."""
    survey, sketch = harvest.survey, harvest.sketch
    if survey is None or (sketch is None and not survey.is_complete):
        return None
    if sketch is None:
        assert survey.sample is not None
        rows = Block.stack(survey.sample.pieces)
        sketch = Expand(1.0, 4 * len(rows), loss_name(options)).plain(rows, survey.sample)
    return Statistics(replace(survey, sample=None), sketch, harvest.fingerprint)


def fit_digest(digest: Statistics, fit: Fit) -> Solution:
    """With no read. It is "converged" only if the sketch's own estimate is within `tol`."""
    with appm.blas_threads(fit.data):
        state = Sketched(fit, _harvest_of(digest, fit.options))
        if state.run.is_complete:
            return (joint.by_turns if fit.options.has_auto_theta else appm.finish)(state.run)
        _check_width(state.surrogate is not None)
        estimate = state.minimum(state.start)
        if fit.options.has_auto_theta:
            estimate = joint.sketched_minimum(state, estimate.point)
        if state.is_doubtful(estimate):
            estimate = replace(estimate, gap=np.inf)
    state.record(estimate)
    status = "converged" if state.is_exact(estimate) else "approximate"
    warning = None
    if not np.isfinite(estimate.gap):
        warning = "the sketch cannot tell how far this fit is from the optimum: fit to the rows"
    solution = Solution(state.problem, estimate.point, estimate.objective, status, warning)
    return concluded(solution) if fit.options.has_auto_theta else solution


def _harvest_of(digest: Statistics, options: FitOptions) -> Statistics:
    sketch = digest.sketch
    if not isinstance(sketch, ExpansionSketch):
        raise InputError("solver='appm' cannot use the summary that a one-pass solver made")
    if sketch.loss != loss_name(options):
        raise InputError(f"the sketch is of the loss {sketch.loss}, not {loss_name(options)}")
    return Statistics(digest.survey, sketch, digest.fingerprint)


def _check_width(fits: bool) -> None:
    if not fits:
        raise InputError(
            f"an expansion sketch holds up to {MAX_DENSE_SIDE:,} coefficients, or "
            f"{MAX_COUPLED_SIDE} with more than two classes: use solver='sampled-newton'"
        )
