"""The interface between the loop and a route."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, BlockFunction, Place
from lss_dask.engine.dataset import Dataset, Together
from lss_dask.objective.loss import Loss
from lss_dask.sampling.holdout import Folds, HoldOut
from lss_dask.sampling.measure import Measure, Measurement
from lss_dask.solvers.convergence import allowed_gap, is_converged, out_of_passes
from lss_dask.solvers.iterate import Evaluation, Iterate, by_fold
from lss_dask.solvers.pilot import Pilot
from lss_dask.solvers.plan import Plan
from lss_dask.solvers.problem import Fit, Problem, Solution

_LOCAL_PASSES = 60


class LocalModel(ABC):
    """An approximation of the objective that the driver can minimise, and that a pass corrects.

    The loop calls `start` once for an iterate, and then `request`, `read`, `update` and `step` for
    each pass. `rows` are a weighted sample, for the checks. `loss` is the problem's, as far as a
    kink has been sharpened.
    """

    is_local = False  # the driver holds all the rows, so a pass reads nothing
    spans = True  # `rows` are enough to show which directions the data leaves free

    def __init__(
        self, fit: Fit, plan: Plan, pilot: Pilot | Problem, folds: Folds | None = None
    ) -> None:
        """A route that draws no sample gives the problem in place of a `pilot`."""
        self.fit, self.plan, self.folds = fit, plan, folds
        self.pilot = pilot if isinstance(pilot, Pilot) else None
        self.problem = pilot.problem if isinstance(pilot, Pilot) else pilot
        self.loss, self._local_passes = self.problem.loss, 0
        self.rows = self.pilot.rows if self.pilot else None
        self.cold = self.pilot.start if self.pilot else None  # None if a warm start is of no use
        self.lightest = self.pilot.lightest if self.pilot else 1.0
        self.sample_rows = len(self.rows or ())  # drawn by the last pass

    @abstractmethod
    def start(self, iterates: list[Iterate]) -> None:
        """Go as far as what is at hand allows: at least, give each iterate a candidate."""

    def request(self, iterates: list[Iterate]) -> Any:
        """What the next pass must sum at the candidates. `read` says what form it has."""
        return self._measures(iterates)

    def read(self, request: Any, riders: Sequence[BlockFunction[Any]]) -> tuple[Any, Sequence[Any]]:
        """One pass: the sums of the request, a list of block functions, and those of the riders."""
        function, rows = Together((*request, *riders)), self._encoded()
        found = function(rows, Place()) if isinstance(rows, Block) else rows.reduce(function)
        return found.parts[: len(request)], found.parts[len(request) :]

    def update(self, iterates: list[Iterate], statistics: Any) -> None:
        """Take in what the pass has summed."""
        for iterate, evaluation in self._evaluations(iterates, statistics).items():
            self._accept(iterate, evaluation)

    @abstractmethod
    def step(self, iterates: list[Iterate]) -> None:
        """Minimise the model: give each iterate its next candidate, and estimate its gap."""

    def successor(self, iterates: list[Iterate]) -> LocalModel:
        """The model that takes the next pass. Another one starts all iterates again."""
        return self

    def batch(self, iterates: list[Iterate]) -> list[Iterate]:
        """As many of the iterates as one pass can serve."""
        return iterates

    def set_loss(self, loss: Loss, iterates: list[Iterate]) -> None:
        """Go on with another value of a hyperparameter."""
        self.loss = loss
        if not loss.traits.has_kink:  # smoothing leaves the true objective as it is
            self.problem = replace(self.problem, loss=loss)
            for iterate in iterates:
                iterate.restart(iterate.candidate)

    @property
    def passes_left(self) -> int:
        return _LOCAL_PASSES - self._local_passes if self.is_local else self.fit.passes_left

    def estimate(self, point: Array) -> float:
        """F at a point, as far as it is known without a pass."""
        assert self.rows is not None
        return self.rows.objective(self.loss, self.problem.penalty, point)

    def problem_of(self, iterate: Iterate) -> Problem:
        return replace(self.problem, alpha=iterate.alpha, penalty=iterate.penalty)

    def allowed(self, iterate: Iterate) -> float:
        """The gap that `tol` allows at the iterate's best point."""
        assert iterate.best is not None
        return allowed_gap(self.problem, iterate.best.point, iterate.best.objective, self.rows)

    def has_converged(self, iterate: Iterate) -> bool:
        if (best := iterate.best) is None or iterate.is_separable:
            return False
        return is_converged(self.problem, best.point, best.objective, iterate.gap, self.rows)

    def record(self, iterate: Iterate) -> None:
        best, n_rows = iterate.best, self.problem.survey.n_rows
        objective, error = (None, 0.0) if best is None else (best.objective, best.error)
        self.fit.record(n_rows, objective, iterate.gap, self.sample_rows, error)

    def solution(self, iterate: Iterate) -> Solution:
        problem, point = self.problem_of(iterate), iterate.point
        if iterate.best is None:  # no pass was left to evaluate it, so the sample's estimate stands
            assert self.rows is not None
            objective = self.rows.objective(problem.loss, problem.penalty, point)
        else:
            objective = iterate.best.objective
        if iterate.is_converged:
            return Solution(problem, point, objective, "converged")
        if self.is_local or iterate.is_stalled:
            warning = (
                "Newton's method stalled before tol. If columns are nearly dependent, as powers "
                "of a year are, centre them first or use poly()"
            )
            return Solution(problem, point, objective, "approximate", warning)
        return out_of_passes(problem, point, objective, iterate.gap)

    @cached_property
    def all_rows(self) -> Block:
        """Every row that has weight, with class numbers for labels. It needs `is_local`."""
        assert self.problem.survey.sample is not None
        return self.problem.encode(self.problem.survey.sample.rows())

    def _encoded(self) -> Dataset | Block:
        """The rows of one more pass, with class numbers for labels."""
        if self.is_local:
            self._local_passes += 1
            return self.all_rows
        self.fit.data.keep_in_memory(self.problem.survey.nbytes)
        data = self.problem.encoded(self.fit.data)
        return data.transformed(self.folds.split_keys) if self.folds else data

    def _without_fold(self, weight: Array, folds: Array, fold: int) -> Array:
        """The weights of a sample's rows, with the same total, when one fold is held out."""
        assert self.folds is not None
        kept = weight * self.folds.is_fitted(folds, fold)
        return kept * (weight.sum() / (kept.sum() or 1.0))

    def _hold_out(self, fold: int | None) -> HoldOut | None:
        return None if fold is None or self.folds is None else self.folds.hold_out(fold)

    def _measures(self, iterates: list[Iterate], diagonal: bool = False) -> list[Measure]:
        """For each fold, the loss and the gradient at all its candidates."""
        coordinates = self.problem.coordinates
        return [
            Measure(
                self.loss,
                np.hstack([coordinates.coefficients(iterate.candidate) for iterate in group]),
                coordinates.n_outputs,
                diagonal=diagonal,
                hold_out=self._hold_out(fold),
            )
            for fold, group in by_fold(iterates).items()
        ]

    @np.errstate(all="ignore")
    def _evaluations(
        self, iterates: list[Iterate], measurements: Sequence[Measurement]
    ) -> dict[Iterate, Evaluation]:
        """From the sums of `_measures`."""
        coordinates, K, evaluations = self.problem.coordinates, self.problem.n_outputs, {}
        for group, found in zip(by_fold(iterates).values(), measurements, strict=False):
            self.problem.check_unchanged(found.n_rows)
            for index, iterate in enumerate(group):
                own, point, diagonal = slice(index * K, (index + 1) * K), iterate.candidate, None
                excess, slack = found.smoothing[:, index] / found.weight
                if found.curvature_sums is not None and found.curvature_squares is not None:
                    sums = found.curvature_sums[:, own], found.curvature_squares[:, own]
                    diagonal = coordinates.hessian_diagonal(*sums) / found.weight
                evaluations[iterate] = Evaluation(
                    point,
                    self.loss,
                    float(found.loss[index] / found.weight - excess) + iterate.penalty.value(point),
                    coordinates.gradient(found.gradient[:, own]) / found.weight,
                    float(slack),
                    diagonal,
                    None if found.held_out is None else found.held_out[index] / found.held_out[-1],
                )
        return evaluations

    def _accept(self, iterate: Iterate, evaluation: Evaluation) -> None:
        best, noise = iterate.best, 0.0
        if best is not None:
            noise = 1e-13 * abs(best.objective) + self.problem.prediction_error(best.point)
        iterate.accept(evaluation, noise)
