"""The loop over passes: measure each candidate, keep it if it is better, propose the next."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from lss_dask.block import Array
from lss_dask.engine.dataset import Together
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.holdout import HoldOut
from lss_dask.sampling.measure import Measure, Measurement
from lss_dask.sampling.rates import Scorer
from lss_dask.sampling.sample import Sample
from lss_dask.solvers import pilot
from lss_dask.solvers.newton.newton import Rows
from lss_dask.solvers.problem import Fit, Problem
from lss_dask.solvers.separation.search import saturated
from lss_dask.solvers.separation.watch import Watch
from lss_dask.solvers.stopping import (
    allowed_gap,
    check_unchanged,
    prediction_error,
    separable_below,
)


@dataclass(frozen=True, eq=False)
class Reading:
    """What a pass found at one point. `objective` is the true one, even if `loss` is rounded."""

    point: Array
    loss: Loss
    objective: float
    gradient: Array  # of the mean loss
    slack: float = 0.0  # bounds what the rounding of `loss` costs
    diagonal: Array | None = None
    held_out: float | None = None


@dataclass(eq=False)
class Track:
    """The search for one penalty's minimum. The tracks of a path share their passes."""

    penalty: Penalty
    candidate: Array
    best: Reading | None = None
    last: Reading | None = None
    predicted: float = np.inf  # the decrease that `candidate` should bring
    gap: float = np.inf  # estimates best.objective - F*
    shrinkage: float = np.inf  # of the predicted decrease over the last pass
    damping: float = 0.0
    objectives: list[float] = field(default_factory=list)  # of the points that were kept
    converged: bool = False
    separable: bool = False
    has_restarted: bool = False  # or has no need to
    separation: Array | None = None  # a direction in which some rows' losses fall for ever
    is_fading: bool = False  # an extreme row's curvature is on its way out, and hides the gap

    @property
    def is_active(self) -> bool:
        return not (self.converged or self.separable)


class Stepper(Protocol):
    """A model of the objective that turns readings into candidates."""

    needs_diagonal: bool

    def scorer(self, tracks: list[Track], loss: Loss) -> Scorer | None:
        """How the next pass should sample, or None if it need not."""

    def observe(self, sample: Sample | None, weight: float) -> None:
        """Take a pass's sample, and the total weight that it measured."""

    def propose(self, track: Track, loss: Loss, tolerance: float) -> tuple[Array, float]:
        """A candidate, and its predicted decrease from `track.best`, to within `tolerance`."""

    def least_gap(self, track: Track) -> float:
        """A floor under the estimated gap, where predictions alone cannot be trusted."""


def narrower(loss: Loss, slack: float, wanted: float) -> Loss:
    """The next rounding. The slack falls with between the first and second power of its width."""
    factor = float(np.clip((0.3 * wanted / slack) ** 0.75, 0.1, 0.5))
    return loss._smoothed(loss._smoothing * factor)


class Descent:
    """Runs passes until every track has converged or `max_passes` is reached."""

    def __init__(
        self,
        fit: Fit,
        problem: Problem,
        stepper: Stepper,
        tracks: list[Track],
        hold_out: HoldOut | None = None,
        lightest: float = 1.0,
        rows: Rows | None = None,
        watch: Watch | None = None,
    ) -> None:
        self.watch = watch  # over the only track; it needs `rows`
        self.rows = rows  # a sample, which tells how much of F the ordinary rows make up
        self.fit, self.problem, self.stepper, self.tracks = fit, problem, stepper, tracks
        self.hold_out, self.lightest, self.loss = hold_out, lightest, problem.loss
        self.data = problem.encoded(fit.data)

    def run(self, spare_passes: int = 0) -> None:
        while self.fit.passes_left > spare_passes and (active := self._active()):
            coordinates = self.problem.coordinates
            request = Measure(
                self.loss,
                np.hstack([coordinates.coefficients(track.candidate) for track in active]),
                coordinates.n_outputs,
                self.stepper.scorer(active, self.loss),
                self.stepper.needs_diagonal,
                self.hold_out,
            )
            if self.watch and (check := self.watch.request):
                measurement, findings = self.data.reduce(Together((request, check))).parts
                if (direction := self.watch.settle(findings)) is not None:
                    self._saturate(direction)
                    self.fit.record(measurement.n_rows, None)
                    continue
            else:
                measurement = self.data.reduce(request)
            self.absorb(measurement)

    def absorb(self, measurement: Measurement) -> None:
        """Take in a pass made at the active tracks' candidates."""
        check_unchanged(self.problem, measurement.n_rows)
        active = self._active()
        self.stepper.observe(measurement.sample, measurement.weight)
        for index, track in enumerate(active):
            self._judge(track, self._reading(measurement, index, track))
            self._advance(track)
        self._narrow()
        worst = max(active, key=lambda track: track.gap)
        objective = worst.best.objective if worst.best else np.nan
        gap = worst.gap / objective if objective else 0.0
        self.fit.record(measurement.n_rows, objective, gap, len(measurement.sample or ()))

    def _saturate(self, direction: Array) -> None:
        """Go at once where Newton's steps would creep, and start afresh on the other rows."""
        assert self.watch is not None and self.rows is not None
        (track,) = self.tracks
        point = track.best.point if track.best else track.candidate
        track.candidate = saturated(self.problem, self.rows, point, direction)
        track.separation, track.best, track.last = self.watch.direction, None, None
        track.predicted, track.gap, track.damping = np.inf, np.inf, 0.0

    def _active(self) -> list[Track]:
        return [track for track in self.tracks if track.is_active]

    def _reading(self, found: Measurement, index: int, track: Track) -> Reading:
        coordinates, weight = self.problem.coordinates, found.weight
        columns = slice(index * coordinates.n_outputs, (index + 1) * coordinates.n_outputs)
        excess, slack = found.smoothing[:, index] / weight
        diagonal = None
        if found.curvature_sums is not None and found.curvature_squares is not None:
            sums, squares = found.curvature_sums[:, columns], found.curvature_squares[:, columns]
            diagonal = coordinates.hessian_diagonal(sums, squares) / weight
        with np.errstate(all="ignore"):
            return Reading(
                track.candidate,
                self.loss,
                float(found.loss[index] / weight - excess) + track.penalty.value(track.candidate),
                coordinates.gradient(found.gradient[:, columns]) / weight,
                float(slack),
                diagonal,
                None if found.held_out is None else found.held_out[index] / found.held_out[-1],
            )

    def _judge(self, track: Track, reading: Reading) -> None:
        """Keep the better point, and set the damping by how well the decrease was predicted."""
        best, track.last = track.best, reading
        usable = np.isfinite(reading.objective) and np.isfinite(reading.gradient).all()
        if best is None:
            track.best = reading if usable else None
            return
        noise = 1e-13 * abs(best.objective) + prediction_error(self.problem, best.point)
        decrease = best.objective - reading.objective + best.slack + noise
        if not (usable and decrease >= 0):
            track.damping = max(10 * track.damping, 0.05)
            return
        track.best = reading
        if self.problem.coordinates.has_outliers and reading.diagonal is not None:
            assert best.diagonal is not None
            track.is_fading = bool((reading.diagonal < 0.6 * best.diagonal).any())
        if decrease < 0.25 * track.predicted:
            track.damping = max(3 * track.damping, 0.01)
        elif decrease > 0.5 * track.predicted:
            track.damping = track.damping / 5 if track.damping > 1e-3 else 0.0

    def _advance(self, track: Track) -> None:
        best = track.best
        if self._starts_again(track):
            return
        if best is None:  # the first point overflowed on some row that the sample lacked
            track.candidate = track.penalty.project(track.candidate / 8)
            return
        if best.objective < separable_below(self.problem, track.penalty, self.lightest):
            track.separable = True
            return
        allowed, before = self._allowed(track), track.predicted
        track.candidate, track.predicted = self.stepper.propose(track, self.loss, 0.01 * allowed)
        if best is not track.last:
            return
        if track.damping and track.predicted <= allowed:  # a damped step understates the gap
            track.damping = 0.0
            track.candidate, track.predicted = self.stepper.propose(
                track, self.loss, 0.01 * allowed
            )
        # If the predictions shrink slowly, many more steps like this one are to come.
        track.shrinkage = track.predicted / before if before > 0 else 0.0
        track.objectives.append(best.objective)
        to_come = 1.25 * track.predicted / (1 - min(track.shrinkage, 0.95))
        if to_come > 1e-3 * allowed:
            to_come = max(to_come, self.stepper.least_gap(track))
        track.gap = np.inf if track.is_fading else to_come + best.slack
        is_in_doubt = self.watch is not None and self.watch.request is not None
        track.converged = track.gap <= allowed and not (track.damping or is_in_doubt)

    def _starts_again(self, track: Track) -> bool:
        """From no slopes, once, if the first point ruins a far row that was not sampled."""
        problem, best = self.problem, track.best
        if self.rows is None or not problem.coordinates.has_outliers or track.has_restarted:
            return False
        track.has_restarted, null = True, pilot.null_point(problem, self.rows)
        if best and best.objective <= 10 * pilot.objective_on(problem, self.rows, null):
            return False
        if track.separation is not None:
            null = saturated(problem, self.rows, null, track.separation)
        track.candidate = null
        return True

    def _narrow(self) -> None:
        """Sharpen a rounded loss once the rounding is what keeps the tracks from their minimum."""
        active = self._active()
        readings = [track.best for track in active if track.best and track.best is track.last]
        if not (self.loss.traits.has_kink and active and len(readings) == len(active)):
            return
        slack = max(reading.slack for reading in readings)
        wanted = min(self._allowed(track) for track in active)
        if slack > 0.5 * wanted and max(track.predicted for track in active) <= 3 * slack:
            self.loss = narrower(self.loss, slack, wanted)
            for track in active:
                track.candidate, _ = self.stepper.propose(track, self.loss, 0.01 * wanted)
                track.predicted = slack

    def _allowed(self, track: Track) -> float:
        assert track.best is not None
        return allowed_gap(self.problem, track.best.point, track.best.objective, self.rows)
