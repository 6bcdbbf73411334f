"""The expansion route for a path: one sketch for each fold serves every alpha.

Far from the expansion point a sketch is only a good model. A further read then measures the
gradients of all the iterates that need it, and the model takes each a step further.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Array, BlockFunction
from lss_dask.solvers.inner.surrogate import FoldObjective, Surrogate
from lss_dask.solvers.inner.surrogate_gap import Estimate
from lss_dask.solvers.inner.surrogate_newton import SOLVED, surrogate_minimum
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.expansion import ExpansionModel

_STALLED = 0.3  # a read that leaves this share of a gap is not worth repeating
_HARMFUL = 1e-4  # a gap from which the kept rows alone may be the better model
# For all rows and for each fold, the objective of the rows that are fitted and of those held out.
_Views = dict[int | None, tuple[FoldObjective, FoldObjective | None]]


class ExpansionPathModel(ExpansionModel):
    """Once `folds` is set to None, it goes on with one iterate as an `ExpansionModel`."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._whole: dict[float, tuple[Estimate, _Views]] = {}  # by alpha
        self._views: dict[Iterate, tuple[FoldObjective, FoldObjective | None]] = {}
        self._biases: dict[Iterate, float] = {}  # what a read has added to the held-out loss
        self._matched: dict[Iterate, FoldObjective] = {}
        self._is_stuck = self.loss.traits.has_kink or not self.surrogate.shares.all()

    def start(self, iterates: list[Iterate]) -> None:
        if not self._whole:
            self._solve_whole(iterates)
        for iterate in iterates:
            estimate, views = self._whole[iterate.alpha]
            self._views[iterate] = views[iterate.fold]
            if iterate.fold is not None:
                estimate = self._solved(iterate, views[iterate.fold][0], estimate.point, estimate)
            self._keep(iterate, estimate)

    def successor(self, iterates: list[Iterate]) -> LocalModel:
        if self.folds is None:
            return super().successor(iterates)
        if not self._is_stuck and all(np.isfinite(iterate.gap) for iterate in iterates):
            return self
        for iterate in self._views:
            iterate.is_warm = False
        return self._fall_back()

    def request(self, iterates: list[Iterate]) -> Any:
        return self._measures(iterates) if self.folds else super().request(iterates)

    def read(self, request: Any, riders: Sequence[BlockFunction[Any]]) -> tuple[Any, Sequence[Any]]:
        return (LocalModel if self.folds else ExpansionModel).read(self, request, riders)

    def update(self, iterates: list[Iterate], statistics: Any) -> None:
        if self.folds is None:
            return super().update(iterates, statistics)
        for iterate, found in self._evaluations(iterates, statistics).items():
            training, held = self._views[iterate]
            if (matched := self.matched(training, iterate, found)) is None:
                iterate.doubt()
                continue
            if held is not None and found.held_out is not None:
                self._biases[iterate] = found.held_out - held.mean_loss(found.point)
            self._matched[iterate] = matched

    def step(self, iterates: list[Iterate]) -> None:
        if self.folds is None:
            return super().step(iterates)
        for iterate in iterates:
            if objective := self._matched.pop(iterate, None):
                before = self.estimates[iterate]
                found = self._solved(iterate, objective, before.point, before, 1e-2)
                self._is_stuck |= not (self._is_exact(found) or found.gap < _STALLED * before.gap)
                self._keep(iterate, found)

    def _solve_whole(self, iterates: list[Iterate]) -> None:
        """Every alpha on all rows, from the weakest up, since the expansion was made near that."""
        folds = {iterate.fold for iterate in iterates} | {None}
        views, plain = self._views_of(self.surrogate, folds), None
        weakest_first = sorted({each.alpha: each for each in iterates}.items())
        point = self.minimum(Iterate(self.problem.alpha, self.problem.penalty), self.anchor).point
        for alpha, iterate in weakest_first:
            estimate = self._solved(iterate, views[None][0], point)
            if (
                estimate.relative_gap > _HARMFUL
                and views is not plain
                and not self._is_exact(estimate)
            ):
                plain = plain or self._views_of(
                    Surrogate(self.problem, self.sketch.without_quadratic()), folds
                )
                if (other := self._solved(iterate, plain[None][0], point)).gap < estimate.gap:
                    views, estimate = plain, other
            point = estimate.point if np.isfinite(estimate.gap) else point
            self._whole[alpha] = replace(estimate, point=point), views

    def _views_of(self, surrogate: Surrogate, folds: set[int | None]) -> _Views:
        assert self.folds is not None
        every, is_fitted = np.arange(len(surrogate.shares)), self.folds.is_fitted
        held = {fold: every == fold for fold in folds if surrogate.shares[every == fold].any()}
        return {
            fold: (
                surrogate.over(is_fitted(every, fold)),
                surrogate.over(held[fold]) if fold in held else None,
            )
            for fold in folds
        }

    def _solved(
        self,
        iterate: Iterate,
        objective: FoldObjective,
        start: Array,
        like: Estimate | None = None,
        shrinkage: float = 1.0,
    ) -> Estimate:
        """`like` lends its Hessian, and times `shrinkage` its gap is about the one to expect."""
        tight = self.tolerance
        if like is None:
            return surrogate_minimum(objective, iterate.penalty, start, tight)
        tolerance = float(np.clip(shrinkage * like.relative_gap, tight, 1e-3))
        found = surrogate_minimum(
            objective, iterate.penalty, start, tolerance, hessian=like.hessian
        )
        return replace(found, gap=found.gap + SOLVED * (tolerance - tight) * found.objective)

    def _keep(self, iterate: Iterate, estimate: Estimate) -> None:
        if (held := self._views[iterate][1]) is None:
            return self.take(iterate, estimate)
        held_out = held.mean_loss(estimate.point) + self._biases.get(iterate, 0.0)
        error = 0.0 if iterate in self._biases else estimate.error
        self.take(iterate, estimate, held_out=held_out, error=error)
