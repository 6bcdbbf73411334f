"""Expansion sketches that outlive a read: rows are added, and the sum is solved with no read."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from lss_dask.block import Block
from lss_dask.data.factors import FactorLayout
from lss_dask.engine.threads import single_threaded_blas
from lss_dask.errors import InputError, option
from lss_dask.sampling.remainder import Expand
from lss_dask.sketch.expansion import ExpansionSketch
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.plan import MAX_COUPLED_SIDE, MAX_DENSE_SIDE, sketch_obstacle
from lss_dask.solvers.problem import Fit, Solution
from lss_dask.solvers.routes import solve
from lss_dask.solvers.steering import loss_name, steer
from lss_dask.solvers.waves.gather import gather_for
from lss_dask.solvers.waves.read import read_blocks
from lss_dask.statistics.statistics import Statistics, WavePoint


def extend(
    fit: Fit, earlier: Statistics | None, classes: Any = None
) -> tuple[Solution, Statistics]:
    """Read `fit.data` once, add it to the `earlier` sketch, and fit to the sum."""
    total = read_sketch(fit, earlier, None if earlier is None else minimum_of(earlier, fit))
    if classes is not None:
        total = total.with_classes(classes)
    return solve_sketch(total, fit), total


def read_sketch(
    fit: Fit, earlier: Statistics | None = None, point: WavePoint | None = None
) -> Statistics:
    """One read, added to `earlier`. Its first wave is expanded at `point`, if there is one."""
    options = fit.options
    if options.is_set("sampling") or options.is_set("leverage"):
        raise InputError(
            f"an expansion sketch takes neither {option('sampling')} nor {option('leverage')}"
        )
    if fit.shape.is_coupled:
        raise InputError(f"{sketch_obstacle(options, fit.shape)}: write || for |, or fit all rows")
    _check_width(not sketch_obstacle(options, replace(fit.shape, n_classes=0), must=True))
    before = None if earlier is None else _checked(earlier, options)
    fields = {"schema": fit.schema, "must": True, "identified": True, "point": point}
    gather = gather_for(options, earlier=earlier.survey.n_rows if earlier else 0, **fields)
    total = storable(read_blocks(fit.data, gather, before), options)
    _check_width(total is not None)
    assert total is not None
    return total


def minimum_of(statistics: Statistics, fit: Fit) -> WavePoint | None:
    """The minimum of the rows that a sketch holds, in the fit's schema."""
    with single_threaded_blas():
        return steer(_checked(statistics, fit.options), fit.schema, fit.options, 1.0)


def storable(statistics: Statistics, options: FitOptions) -> Statistics | None:
    """A first read's statistics as they are stored; None unless they have a sketch or every row."""
    survey, sketch = statistics.survey, statistics.sketch
    if sketch is None:
        if survey.sample is None or not survey.is_complete:
            return None
        rows = Block.stack(survey.sample.pieces)
        sketch = Expand(1.0, 4 * len(rows), loss_name(options)).plain(rows, survey.sample)
    return Statistics(replace(survey, sample=None), sketch, statistics.fingerprint)


def use_sketch(fit: Fit, statistics: Statistics) -> None:
    """Make the sketch all that the fit has: its plan then reads nothing."""
    fit.first, fit.use = _checked(statistics, fit.options), "stored"
    survey = fit.first.sampled()
    fit.learn(levels=(), sample_is_complete=survey.is_complete, n_classes=len(survey.label_weights))
    _check_width(fit.plan.route in ("driver", "expansion"))


def use_tables(fit: Fit, statistics: Statistics) -> None:
    """Take the survey and the pair tables that partitions have stored for the fit's first read.

    Least squares is solved without a sample, as it is from the rows.
    """
    survey = statistics.survey if fit.options.traits.quadratic else statistics.sampled()
    fit.first = Statistics(survey, statistics.sketch.quadratic)
    fit.use_layout(
        FactorLayout.for_fit(fit.schema, fit.options.absorb or (), fit.options.fit_intercept)
    )
    fit.learn(is_summed=True)


def solve_sketch(statistics: Statistics, fit: Fit) -> Solution:
    """The fit is "converged" only if the sketch's own estimate of the gap is within `tol`."""
    use_sketch(fit, statistics)
    solution = solve(fit)
    if solution.status != "max_passes":
        return solution
    warning = None
    if fit.history[-1]["gap"] is None:
        warning = "the sketch cannot tell how far this fit is from the optimum: fit to the rows"
    return replace(solution, status="approximate", warning=warning)


def _checked(statistics: Statistics, options: FitOptions) -> Statistics:
    sketch = statistics.sketch
    if not isinstance(sketch, ExpansionSketch):
        raise InputError(
            f"{option('solver', 'appm')} cannot use the summary that a one-pass solver made"
        )
    if sketch.loss != loss_name(options):
        raise InputError(f"the sketch is of the loss {sketch.loss}, not {loss_name(options)}")
    return Statistics(statistics.survey, sketch, statistics.fingerprint)


def _check_width(fits: bool) -> None:
    if not fits:
        raise InputError(
            f"an expansion sketch holds up to {MAX_DENSE_SIDE:,} coefficients, or "
            f"{MAX_COUPLED_SIDE} with more than two classes: use "
            f"{option('solver', 'sampled-newton')}"
        )
