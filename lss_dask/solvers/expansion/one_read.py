"""The default solver: one read where an expansion sketch can serve, and else safeguarded passes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.engine.dataset import Together
from lss_dask.sampling.holdout import Folds
from lss_dask.sampling.measure import Measure
from lss_dask.sampling.remainder import Expand, ExpansionPoint
from lss_dask.sketch.expansion import ExpansionSketch
from lss_dask.solvers.appm import appm
from lss_dask.solvers.appm.appm import Appm, blas_threads, sample_size
from lss_dask.solvers.appm.descent import Track
from lss_dask.solvers.expansion.gather import gather_for
from lss_dask.solvers.expansion.steering import (
    can_sketch,
    class_labels,
    for_classes,
    guide_at,
    rough_minimum,
    with_scale,
)
from lss_dask.solvers.expansion.surrogate import PROMISING, Estimate, Surrogate
from lss_dask.solvers.expansion.waves import read_blocks
from lss_dask.solvers.problem import Fit, Problem, Solution
from lss_dask.solvers.separation.search import may_separate
from lss_dask.solvers.separation.watch import Watch
from lss_dask.solvers.stopping import allowed_gap, check_unchanged, out_of_passes
from lss_dask.solvers.theta import joint
from lss_dask.solvers.theta.search import with_sampled_theta
from lss_dask.statistics.statistics import Statistics
from lss_dask.tags import tagged

_SAME_DELTA = 0.05
_SOLVED_TO = 1e-8  # at least: on the driver, more digits cost little
_NEAR, _MOST_BYTES = 3e-4, 2**27
_SHRINKAGE = 1e-2  # what a further expansion must bring, to earn another


def solve(fit: Fit) -> Solution:
    """Leaves in `fit.first` what `partial_fit` could go on from."""
    with blas_threads(fit.data):
        if fit.first is None and takes_sketch(fit):
            fit.first = first_read(fit)
        state = Sketched(fit, fit.first)
        if state.run.is_complete:
            fit.first = Statistics(state.problem.survey)
        return joint.finish(state) if fit.options.has_auto_theta else finish(state)


def takes_sketch(fit: Fit, in_memory_too: bool = False) -> bool:
    """From the shape and the kind of source, never from a clock."""
    options, data = fit.options, fit.data
    forced = options.max_passes == 1
    if fit.schema is None or options.sampling != "local" or options.leverage != "auto":
        return False
    if not (forced or in_memory_too or data.is_stored or options.has_auto_theta):
        return False
    is_small = data.n_rows is not None and data.n_rows <= sample_size(options, data)
    return not is_small and can_sketch(options, data.n_features, 1, forced, not data.is_sparse)


def first_read(fit: Fit, folds: Folds | None = None) -> Statistics:
    if fit.passes_left > 1:
        fit.data.keep_in_memory()
    return read_blocks(
        fit.data,
        gather_for(fit.options, folds=folds, for_path=folds is not None, schema=fit.schema),
    )


@dataclass(frozen=True, eq=False)
class Reread:
    """Block function of a later read, all of which is expanded at one guide."""

    expand: Expand
    guide: ExpansionPoint
    seeds: tuple[int, ...]

    def __call__(self, block: Block, place: Place) -> Counted:
        return Counted(len(block), self.expand(block, self.guide, place.rng(*self.seeds)))


@tagged("counted-sketch")
@dataclass(frozen=True, eq=False)
class Counted:
    n_rows: int
    sketch: ExpansionSketch

    def __sizeof__(self) -> int:
        return self.sketch.__sizeof__()

    def __add__(self, other: Counted) -> Counted:
        return Counted(self.n_rows + other.n_rows, self.sketch + other.sketch)


class Sketched:
    """The state after a first read: the survey's `run`, and a `surrogate` if there is a sketch."""

    def __init__(self, fit: Fit, harvest: Statistics | None) -> None:
        self.fit, self.run = fit, Appm(fit, harvest.sampled() if harvest else None)
        self.surrogate: Surrogate | None = None
        self.start: Array | None = None
        if harvest is None or not harvest.sketch or self.run.is_complete:
            return
        if not can_sketch(fit.options, fit.data.n_features, self.problem.n_outputs, forced=True):
            return
        assert fit.schema is not None
        self.classes = class_labels(self.problem, fit.schema)
        self.sketch = for_classes(harvest.sketch, self.classes)
        self.size, sums = self.sketch.limit // 4, self.sketch.quadratic
        self.run.problem = with_scale(self.problem, sums, _SAME_DELTA)
        self.start = self.problem.coordinates.point(sums.anchor) if sums else None
        self.surrogate = surrogate = Surrogate(self.problem, self.sketch)
        if self.start is not None:
            problem = with_sampled_theta(self.problem, surrogate.rows, self.start)
            self.run.problem = surrogate.problem = problem

    @property
    def problem(self) -> Problem:
        return self.run.problem

    def minimum(self, start: Array | None) -> Estimate:
        """The surrogate's own if that is sound, and else a safe point with an infinite gap."""
        assert self.surrogate is not None
        problem, objective = self.problem, self.surrogate.over()
        tolerance = min(problem.options.tol, _SOLVED_TO)
        if start is not None:
            estimate = objective.minimum(problem.penalty, start, tolerance)
            if estimate.relative_gap < PROMISING or self.is_exact(estimate):
                return estimate
        rough = rough_minimum(self.surrogate, None)
        estimate = objective.minimum(problem.penalty, rough.point, tolerance)
        return estimate if estimate.gap < np.inf else replace(rough, gap=np.inf)

    def is_exact(self, estimate: Estimate) -> bool:
        point, objective = estimate.point, estimate.objective
        if not np.isfinite(estimate.gap):
            return False
        return estimate.gap <= allowed_gap(self.problem, point, objective, self.run.rows)

    def is_doubtful(self, estimate: Estimate, problem: Problem | None = None) -> bool:
        """Whether there may be no finite optimum, or a far row's curvature may hide the gap."""
        assert self.surrogate is not None
        problem, rows = problem or self.problem, self.surrogate.rows
        gap = min(problem.options.tol, _SOLVED_TO) * estimate.objective
        gap = max(gap, estimate.gap) if self.is_exact(estimate) else gap
        if self.surrogate.far_rows_may_hide(estimate, problem.penalty, gap):
            return True
        return may_separate(problem) and Watch(problem, rows, estimate.point).request is not None

    def reread(self, estimate: Estimate) -> Reread | None:
        assert self.surrogate is not None
        guide = guide_at(self.surrogate, estimate, self.classes)
        size = self.size
        if not self.fit.options.is_set("sample_size"):  # more rows cost less than a further read
            rows = self.surrogate.rows
            most = _MOST_BYTES * len(rows) / max(self.surrogate.nbytes, 1)
            size = max(size, int(min(size * min(estimate.relative_gap / _NEAR, 6), most)))
        expand = Expand(size / self.problem.survey.n_rows, 4 * size, self.sketch.loss)
        seeds = self.fit.options.seed, self.fit.data.passes, 3
        return Reread(expand, guide, seeds) if guide else None

    def adopt(self, found: Counted) -> None:
        check_unchanged(self.problem, found.n_rows)
        self.surrogate = Surrogate(self.problem, found.sketch)
        self.fit.first = Statistics(self.problem.survey, found.sketch)

    def record(self, estimate: Estimate) -> None:
        assert self.surrogate is not None
        figures = estimate.objective, estimate.relative_gap, len(self.surrogate.rows)
        self.fit.record(self.problem.survey.n_rows, *figures, estimate.error)


def finish(state: Sketched) -> Solution:
    """Solve the sketch. While that promises much, read again; then go on by safeguarded passes."""
    fit, run = state.fit, state.run
    if state.surrogate is None:
        return appm.finish(run)
    problem, estimate = state.problem, state.minimum(state.start)
    bound = np.inf  # sorted rows spoil a first read alone, so a second is worth a try
    while True:
        if is_doubtful := state.is_doubtful(estimate):  # only passes can settle that
            estimate, bound = replace(estimate, gap=np.inf), 0.0
        state.record(estimate)
        point = estimate.point
        if state.is_exact(estimate):
            return Solution(problem, point, estimate.objective, "converged")
        if fit.passes_left < 1:
            return out_of_passes(problem, point, estimate.objective, estimate.gap)
        is_promising = estimate.relative_gap <= bound and not problem.loss.traits.has_kink
        if not (is_promising and (reread := state.reread(estimate))):
            break
        guide, bound = reread.guide, _SHRINKAGE * min(estimate.relative_gap, 1.0)
        measure = Measure(guide.loss, guide.coefficients, problem.n_outputs, labels=guide.labels)
        found, measured = fit.data.reduce(Together((reread, measure)), large=True).parts
        state.adopt(found)
        estimate = state.minimum(point)
        if not (estimate.relative_gap < PROMISING or state.is_exact(estimate)):
            run.warm_reading = measured  # so that the read serves as the first of the passes
            break
    track = Track(problem.penalty, run.start if is_doubtful else point)
    run.descend([track], is_warm=not is_doubtful)
    return run.solution(problem, track)
