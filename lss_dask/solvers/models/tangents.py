"""The route of tangents: an expansion sketch whose curvature comes from a share of the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lss_dask.block import BlockFunction
from lss_dask.solvers.inner.surrogate import FoldObjective, Surrogate
from lss_dask.solvers.inner.surrogate_gap import PROMISING, Estimate, GapEstimator
from lss_dask.solvers.inner.surrogate_newton import surrogate_minimum
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.expansion import ExpansionModel, Reread
from lss_dask.solvers.steering import row_scales
from lss_dask.solvers.waves.budget import (
    MOST_CONTRACTION,
    gradients_suffice,
    reread_budget,
)

_WITHIN_REACH = 30.0  # times the allowed gap
_MOSTLY, _LEAST_NOISY_CONTRACTION = 0.9, 0.01


class TangentModel(ExpansionModel):
    """If the first read falls short, the next sums only the loss and the gradient.

    The surrogate is then corrected to match them, and its curvature serves again. Where that would
    gain too little, the rows are expanded again at the point found.
    """

    trims = True
    same_delta = 0.2  # the pilot is no larger than the samples that set the waves' delta

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._is_measuring, self._has_stalled = False, False
        self._gained = 0.0  # by the step after the last read of the gradient
        self._matched: FoldObjective | None = None

    @property
    def tolerance(self) -> float:
        """The sketch's noise is aimed at `tol`, so only outliers call for more digits."""
        has_outliers = self.problem.coordinates.has_outliers
        return super().tolerance if has_outliers else self.problem.options.tol

    def start(self, iterates: list[Iterate]) -> None:
        super().start(iterates)
        self._try_all_remainders(iterates[0])

    def successor(self, iterates: list[Iterate]) -> LocalModel:
        self._is_measuring = self._gains_by_gradient(iterates[0])
        return self if self._is_measuring else super().successor(iterates)

    def request(self, iterates: list[Iterate]) -> Any:
        return self._measures(iterates) if self._is_measuring else super().request(iterates)

    def read(self, request: Any, riders: Sequence[BlockFunction[Any]]) -> tuple[Any, Sequence[Any]]:
        return (LocalModel if self._is_measuring else ExpansionModel).read(self, request, riders)

    def update(self, iterates: list[Iterate], statistics: Any) -> None:
        if not self._is_measuring:
            self._has_stalled, self._gained = False, 0.0
            return super().update(iterates, statistics)
        ((iterate, found),) = self._evaluations(iterates, statistics).items()
        self._matched = self.matched(self.surrogate.over(), iterate, found)

    def step(self, iterates: list[Iterate]) -> None:
        if not self._is_measuring:
            super().step(iterates)
            return self._try_all_remainders(iterates[0])
        (iterate,), objective = iterates, self._matched
        if objective is None:
            return iterate.doubt()
        before, tolerance = self.estimates[iterate], self.tolerance
        found = surrogate_minimum(
            objective, iterate.penalty, before.point, tolerance, hessian=before.hessian
        )
        gained = objective.mean_loss(before.point) + iterate.penalty.value(before.point)
        gained -= found.objective
        # The read has shown the last gap. If that was underestimated, a read must show this one.
        gap = max(found.gap, gained * (gained > before.gap))
        if self.surrogate.used_shares.mean() > _MOSTLY:  # as where the minimum is noisy
            gap = max(gap, _LEAST_NOISY_CONTRACTION * gained)
        if self._gained > 0 and gained > 0:  # and two reads show how fast it really shrinks
            gap = max(gap, 2 * gained * min(gained / self._gained, 1.0))
        self._has_stalled = not gap < 2 * MOST_CONTRACTION * before.gap
        self._gained = gained
        self.take(iterate, replace(found, gap=gap))
        if self.has_converged(iterate):
            doubt = GapEstimator(objective, iterate.penalty).by_kept_rows(found, before.point)
            self.take(iterate, replace(found, gap=max(gap, doubt)))
            self._has_stalled = not doubt < 2 * MOST_CONTRACTION * before.gap

    def _gains_by_gradient(self, iterate: Iterate) -> bool:
        if iterate.is_doubted or self._has_stalled or not iterate.relative_gap < PROMISING:
            return False
        left = GapEstimator(self.surrogate.over(), iterate.penalty).contraction(
            self.estimates[iterate]
        )
        excess, problem = iterate.gap / self.allowed(iterate), self.problem
        if 2 * left * excess <= 1 or self.fit.shape.is_stored:
            return 2 * left * excess <= 1
        return gradients_suffice(left, excess, problem.coordinates.size, problem.survey.n_rows)

    def _try_all_remainders(self, iterate: Iterate) -> None:
        """Those that the trimmed surrogate leaves out may be most of the gap."""
        trimmed, is_near = self.surrogate, iterate.gap < _WITHIN_REACH * self.allowed(iterate)
        is_near |= self.fit.shape.is_stored
        if is_near and trimmed.used_shares.min(initial=1) < 1 and not self.has_converged(iterate):
            self.surrogate = Surrogate(self.problem, self.sketch, trimmed.rows)
            if (whole := self.minimum(iterate, iterate.candidate)).gap < iterate.gap:
                return self.take(iterate, whole)
            self.surrogate = trimmed

    def _next_read(self, estimate: Estimate) -> Reread | None:
        read, n_rows = super()._next_read(estimate), self.problem.survey.n_rows
        if read is None or (scales := row_scales(self.surrogate, estimate, read.point)) is None:
            return read if self.fit.shape.is_stored else None
        excess = estimate.relative_gap / max(self.problem.options.tol, 1e-15)
        budget = reread_budget(scales, excess, n_rows, self.fit.shape.is_stored)
        rate = 1.0 if budget.keeps_all else budget.kept / n_rows or read.expand.rate
        return replace(read, expand=replace(read.expand, rate=rate), chances=budget.chances)
