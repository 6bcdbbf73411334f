"""The default solver: a survey, then passes that each return a gradient and a local sample."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from lss_dask.block import Array, Place
from lss_dask.engine.dataset import Dataset, Together
from lss_dask.engine.threads import single_threaded_blas
from lss_dask.errors import InputError
from lss_dask.matrix.absent import present
from lss_dask.objective.labels import EncodeLabels
from lss_dask.objective.loss import Loss
from lss_dask.sampling.holdout import HoldOut
from lss_dask.sampling.measure import Measure, Measurement
from lss_dask.sampling.sample import MAX_SAMPLE_BYTES
from lss_dask.sampling.survey import Survey
from lss_dask.solvers import pilot
from lss_dask.solvers.appm.descent import Descent, Reading, Track
from lss_dask.solvers.appm.exact import solve_exactly
from lss_dask.solvers.appm.sampled_steps import ProbeRoute, SampledSteps, sample_rows
from lss_dask.solvers.appm.secant_steps import SecantSteps
from lss_dask.solvers.classes.steps import ClassSteps, has_many_classes
from lss_dask.solvers.newton.curvature import MAX_DENSE_SIDE
from lss_dask.solvers.newton.newton import Rows
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit, Problem, Solution, make_problem
from lss_dask.solvers.separation.search import may_separate, saturated
from lss_dask.solvers.separation.watch import Watch, separated
from lss_dask.solvers.stopping import (
    ordinary_objective,
    out_of_passes,
)

_ROWS_PER_COEFFICIENT = 250  # (1/250)^3 is under 1e-7: three steps after the survey
_FEWEST_ROWS = 20_000
_SPANNING_ROWS_PER_COLUMN = 8
_THREADED_COLUMNS = 250


def finish(run: Appm) -> Solution:
    warm = run.problem.starting_point(run.fit.start)
    track = Track(run.problem.penalty, run.start if warm is None else warm)
    run.descend([track], is_warm=warm is not None)
    return run.solution(run.problem, track)


def blas_threads(data: Dataset) -> AbstractContextManager[None]:
    """BLAS threads spin on after a call, at the next pass's expense; only big matrices repay it."""
    is_big = not data.is_sparse and data.n_features > _THREADED_COLUMNS
    is_big &= not data.n_rows or data.n_rows * data.n_features > 2**20
    return nullcontext() if is_big else single_threaded_blas()


def sample_size(options: FitOptions, data: Dataset, n_outputs: int = 1) -> int:
    """Rows enough for four passes, unless solving them would cost more than further passes."""
    if not isinstance(options.sample_size, str):
        return options.sample_size
    side = data.n_features + 1
    size = _ROWS_PER_COEFFICIENT * side * n_outputs
    if side > MAX_DENSE_SIDE:
        size = 50_000
    elif data.n_rows:
        size = min(size, max(data.n_rows // 16, 50 * side * n_outputs))
    row_bytes = 8 * side * (0.05 if data.is_sparse else 1) + 32 * n_outputs
    affordable = (
        MAX_SAMPLE_BYTES
        if data.is_sparse and side > MAX_DENSE_SIDE
        else MAX_SAMPLE_BYTES // row_bytes
    )
    return int(max(min(max(size, _FEWEST_ROWS), affordable), 1))


class Appm:
    """The state after the survey pass, from which any number of tracks can descend."""

    def __init__(self, fit: Fit, survey: Survey | None = None) -> None:
        self.fit, data = fit, fit.data
        size = sample_size(fit.options, data)
        if fit.options.is_set("leverage") and not self._spans(size):
            raise InputError(
                "leverage does not apply: the data is too wide for a sample, and is solved without"
            )
        self.warm_reading: Measurement | None = None
        if survey is None:
            if not data.n_rows or data.n_rows > size:
                data.keep_in_memory()
            survey, self.warm_reading = _survey(fit, size)
        problem = make_problem(fit.options, survey, fit.class_names)
        assert survey.sample is not None
        self.sample = sample = survey.sample
        self.size = sample_size(fit.options, data, problem.n_outputs)
        self.is_complete = survey.is_complete
        self.rows = sample_rows(problem, sample, problem.weight, encode=True)
        weights = self.rows.weight * sample.probabilities * problem.weight
        self.lightest = float(weights.min(initial=np.inf, where=weights > 0))
        # Early Newton steps are far from the minimum, and lose nothing on fewer rows.
        few = max(10 * problem.coordinates.size, 2000)
        self.few_rows = self.rows
        if len(sample) > 3 * few and not self.is_complete:
            self.few_rows = sample_rows(problem, sample.thinned(few), problem.weight, encode=True)
        self.problem, self.start = pilot.smooth_start(problem, self.rows)

    def descend(
        self, tracks: list[Track], hold_out: HoldOut | None = None, is_warm: bool = False
    ) -> None:
        """Solve for each track's penalty. Unless warm, each starts from the one before."""
        if is_warm and (self.is_complete or not self._spans(self.size)):
            is_warm = self._keeps_better_start(tracks[0])
        if self.is_complete:
            self._solve_on_driver(tracks, hold_out)
            return
        problem, fit = self.problem, self.fit
        fit.data.keep_in_memory(problem.survey.nbytes)
        stepper: SampledSteps | SecantSteps
        if has_many_classes(problem, self.rows) and not fit.options.is_set("leverage"):
            stepper = ClassSteps(problem, self.rows, self.sample, self.size)
        elif self._spans(self.size):
            stepper = SampledSteps(
                problem, self.rows, self.sample.probabilities, self.size, self._route()
            )
        else:
            stepper = SecantSteps(problem, self.rows, len(tracks))
        is_near = is_warm and self._is_near(tracks[0])
        if isinstance(stepper, SampledSteps) and not is_near:
            self._start_from_sample(tracks, stepper)
        watch = None if hold_out else self._watch(tracks[0], tracks[0].candidate)
        descent = Descent(fit, problem, stepper, tracks, hold_out, self.lightest, self.rows, watch)
        if is_near and self.warm_reading and not stepper.needs_diagonal:
            descent.absorb(self.warm_reading)
        elif not fit.history or fit.history[-1]["pass"] < fit.data.passes:
            fit.record(problem.survey.n_rows, None, None, len(self.sample))
        descent.run(spare_passes=1 if hold_out else 0)

    def solution(self, problem: Problem, track: Track) -> Solution:
        solution = self._outcome(problem, track)
        if track.separation is None or track.separable:
            return solution
        return separated(solution, track.separation, self.fit.feature_names)

    def _watch(self, track: Track, point: Array) -> Watch | None:
        problem = replace(self.problem, penalty=track.penalty)
        if not may_separate(problem):
            return None
        return Watch(problem, self.rows, point, self.is_complete or self._spans(self.size))

    def _outcome(self, problem: Problem, track: Track) -> Solution:
        if track.best is None:  # no pass was left to measure it, so the sample's estimate stands
            point = track.candidate
            objective = self.rows.loss_and_slope(problem.loss, self.rows.predict(point))[0]
            objective += problem.penalty.value(point)
        else:
            point, objective = track.best.point, track.best.objective
        if track.converged:
            return Solution(problem, point, objective, "converged")
        if track.separable:
            warning = (
                "the classes are separable, so without a penalty the coefficients have no finite "
                "optimum; these ones separate the rows. Set alpha above 0"
            )
            return Solution(problem, point, objective, "approximate", warning)
        if self.is_complete:
            return Solution(
                problem, point, objective, "approximate", "Newton's method stalled before tol"
            )
        return out_of_passes(problem, point, objective, track.gap)

    def _spans(self, size: int) -> bool:
        side = self.fit.data.n_features + 1
        return side <= MAX_DENSE_SIDE and size >= _SPANNING_ROWS_PER_COLUMN * side

    def _route(self) -> ProbeRoute | None:
        if self.fit.options.leverage == "auto":
            return None
        from lss_dask.solvers.appm.probe_routes import probe_route

        return probe_route(self.fit, self.problem)

    def _is_near(self, track: Track) -> bool:
        """Whether a warm start is about as good on the sample as the sample's own minimum."""
        if not self._spans(self.size):
            return True
        problem = replace(self.problem, penalty=track.penalty)
        points = track.candidate, pilot.rough_fit(self.problem, self.few_rows, self.start)
        warm, own = (pilot.objective_on(problem, self.rows, point) for point in points)
        scale = ordinary_objective(problem, points[1], own, self.rows)
        if warm - own <= scale * 5 * len(track.candidate) / len(self.rows):
            return True
        track.candidate = self.start
        return False

    def _keeps_better_start(self, track: Track) -> bool:
        """A warm start that is worse than a cold one gives way to it."""
        problem, warm = replace(self.problem, penalty=track.penalty), track.candidate
        track.candidate = pilot.best_of(problem, self.rows, warm, self.start)
        return track.candidate is warm

    def _start_from_sample(self, tracks: list[Track], stepper: SampledSteps) -> None:
        point = tracks[0].candidate
        if self.few_rows is not self.rows and point is self.start:
            point = pilot.rough_fit(
                replace(self.problem, penalty=tracks[0].penalty), self.few_rows, point
            )
        for track in tracks:
            track.candidate = point
            point = track.candidate = stepper.first_point(track)

    def _solve_on_driver(self, tracks: list[Track], hold_out: HoldOut | None) -> None:
        problem, rows, held = self.problem, self.rows, None
        if hold_out:
            kept, aside = hold_out.split(problem.encode(self.sample.rows()))
            fewer = present(kept, Place())[0]
            rows = Rows(fewer, problem.coordinates, fewer.total_weight, overwrite=fewer is not kept)
            held = Rows(aside, problem.coordinates, aside.total_weight, overwrite=True)
        point = tracks[0].candidate
        classes = None
        if not hold_out and has_many_classes(problem, rows):
            classes = ClassSteps(problem, rows, self.sample, self.size)
        for track in tracks:
            track.candidate = point
            if classes:
                track.candidate = classes.approach(track)
            solve_exactly(problem, rows, track, self.lightest)
            if not (hold_out or track.separable):
                self._look_for_separation(track)
            assert track.best is not None
            point = track.best.point
            if held:
                track.best = replace(track.best, held_out=_true_loss(problem, held, point))
        if not hold_out:
            best: Reading | None = tracks[0].best
            assert best is not None
            gap = tracks[0].gap / best.objective if best.objective else 0.0
            self.fit.record(problem.survey.n_rows, best.objective, gap, len(rows))

    def _look_for_separation(self, track: Track) -> None:
        """After a solve of all the rows on the driver."""
        assert track.best is not None
        problem, point = self.problem, track.best.point
        if (watch := self._watch(track, point)) and watch.request:
            track.separation = watch.settle_here(problem.encode(self.sample.rows()))
        if track.separation is not None:
            track.candidate = saturated(problem, self.rows, point, track.separation)
            solve_exactly(problem, self.rows, track, self.lightest)


def _true_loss(problem: Problem, rows: Rows, point: Array) -> float:
    return rows.loss_and_slope(problem.unsmoothed_loss, rows.predict(point))[0]


def _survey(fit: Fit, size: int) -> tuple[Survey, Measurement | None]:
    """The survey and, if the objective is known before it, a warm start's gradient too."""
    options, start, survey_pass = fit.options, fit.start, fit.survey_pass(size)
    unknown = options.traits.has_kink or options.has_auto_delta or isinstance(options.loss, Loss)
    unknown |= (
        options.class_weight is not None or options.bounds is not None or options.has_auto_theta
    )
    if start is None or unknown or len(start.coefficients) != fit.data.n_features + 1:
        return fit.data.reduce(survey_pass), None
    n_outputs = start.coefficients.shape[1]
    loss = options.make_loss(max(n_outputs, 2))
    labels = None if start.classes is None else EncodeLabels(start.classes)
    measure = Measure(loss, start.coefficients, n_outputs, labels=labels)
    survey, reading = fit.data.reduce(Together((survey_pass, measure))).parts
    if survey.weight:
        # The reading stands only if the start is unchanged in the solver's coordinates.
        coordinates = make_problem(options, survey, fit.class_names).coordinates
        if not start.coefficients[~coordinates.active].any():
            return survey, reading
    return survey, None
