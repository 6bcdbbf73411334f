"""A path of penalties on each fold's complement, from one sketch for each fold.

Far from the point of expansion a sketch is only a good model. A further read then measures the
gradients of all the fits that need it, and the model takes each a step further.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lss_dask.block import Array
from lss_dask.engine.dataset import Together
from lss_dask.sampling.holdout import Folds
from lss_dask.sampling.measure import Measure, Measurement
from lss_dask.solvers.expansion.one_read import Sketched
from lss_dask.solvers.expansion.surrogate import SOLVED, Estimate, Objective, Surrogate
from lss_dask.solvers.problem import Problem
from lss_dask.solvers.stopping import check_unchanged

_FOLD_GAP = 1e-6  # a fit that only gives a validation loss, at an alpha that is out of the running
_STALLED = 0.3
_HARMFUL = 1e-4  # a gap from which the kept rows alone may be the better model


@dataclass(eq=False)
class Member:
    """One penalty's fit on one set of rows. `bias` is what a read added to the validation loss."""

    problem: Problem
    training: Objective
    validation: Objective | None
    estimate: Estimate
    bias: float | None = None

    @property
    def held_out(self) -> float:
        assert self.validation is not None
        return self.validation.mean_loss(self.estimate.point) + (self.bias or 0.0)


@dataclass(eq=False)
class FoldPaths:
    """`whole` has a fit to all rows for each problem, and `splits[k]` those without fold k.

    Without `cross`, fold 0 alone is held out, and its fits are the ones that are reported.
    """

    state: Sketched
    folds: Folds
    cross: bool
    whole: list[Member] = field(default_factory=list)
    splits: list[list[Member]] = field(default_factory=list)

    def solve(self, problems: Sequence[Problem]) -> bool:
        """False if the sketch cannot serve. Cost: (folds + 1) L solves on the driver, each read."""
        self._start(problems)
        if self.state.is_doubtful(self.whole[-1].estimate, problems[-1]):
            return False
        while True:
            wanted = self._wanted()
            if not all(np.isfinite(member.estimate.gap) for member in self._members()):
                return False
            worst = max(wanted, key=lambda m: m.estimate.relative_gap, default=self.best)
            if not wanted or self.state.fit.passes_left < 1:
                self.state.record(self.best.estimate)
                return True
            self.state.record(worst.estimate)
            if not self._measure(wanted):
                return False

    @property
    def losses(self) -> Array:
        """The mean over the folds of their mean validation losses, for each problem."""
        return np.mean([[member.held_out for member in split] for split in self.splits], axis=0)

    @property
    def best(self) -> Member:
        return self.whole[int(np.argmin(self.losses))]

    @property
    def reported(self) -> list[Member]:
        return self.whole if self.cross else self.splits[0]

    def _members(self) -> list[Member]:
        return [member for split in (self.whole, *self.splits) for member in split]

    def _start(self, problems: Sequence[Problem]) -> None:
        """From the weakest penalty up, since the expansion was made near that end."""
        state, count = self.state, len(self.folds)
        assert state.surrogate is not None
        surrogate, plain = state.surrogate, None
        self.splits = [[] for _ in range(count if self.cross else 1)]
        point, views = state.minimum(state.start).point, self._views(surrogate)
        for problem in reversed(problems):
            estimate = self._solved(problem, views[0][0], point)
            if estimate.relative_gap > _HARMFUL and not state.is_exact(estimate):
                plain = plain or self._views(
                    Surrogate(state.problem, state.sketch.without_quadratic())
                )
                if views is not plain:
                    other = self._solved(problem, plain[0][0], point)
                    if other.gap < estimate.gap:
                        views, estimate = plain, other
            point = estimate.point if np.isfinite(estimate.gap) else point
            self.whole.insert(0, Member(problem, *views[0], estimate))
            for split, (training, validation) in zip(self.splits, views[1:], strict=True):
                found = self._solved(problem, training, point, estimate)
                split.insert(0, Member(problem, training, validation, found))

    def _views(self, surrogate: Surrogate) -> list[tuple[Objective, Objective | None]]:
        masks = np.eye(len(self.folds), dtype=bool)[: len(self.splits)]
        return [(surrogate.over(), None), *((surrogate.over(~m), surrogate.over(m)) for m in masks)]

    def _solved(
        self,
        problem: Problem,
        objective: Objective,
        start: Array,
        like: Estimate | None = None,
        shrinkage: float = 1.0,
    ) -> Estimate:
        """`like` lends its Hessian, and times `shrinkage` its gap is about the one to expect."""
        tight = min(problem.options.tol, 1e-8)
        if like is None:
            return objective.minimum(problem.penalty, start, tight)
        tolerance = float(np.clip(shrinkage * like.relative_gap, tight, 1e-3))
        found = objective.minimum(problem.penalty, start, tolerance, hessian=like.hessian)
        return replace(found, gap=found.gap + SOLVED * (tolerance - tight) * found.objective)

    def _wanted(self) -> list[Member]:
        """The fits that are reported need `tol`, and so do those that could change the choice."""
        is_exact, losses = self.state.is_exact, self.losses
        excess, chosen = losses - losses.min(), int(np.argmin(losses))
        doubts = np.array([self._doubt(index, value) for index, value in enumerate(excess)])
        is_rival = excess <= doubts + doubts[chosen]
        is_rival &= np.count_nonzero(is_rival) > 1
        wanted = [m for m in {*self.reported, self.best} if not is_exact(m.estimate)]
        for split in self.splits:
            for member, rival in zip(split, is_rival, strict=True):
                estimate = member.estimate
                is_loose = not is_exact(estimate) and (rival or estimate.relative_gap > _FOLD_GAP)
                is_guess = member.bias is None and estimate.error > 1e-3 * self._allowed(member)
                wanted += [member] * bool(
                    is_loose or (rival and is_guess and self._is_close(excess))
                )
        return [member for member in self._members() if member in wanted]

    def _allowed(self, member: Member) -> float:
        return member.problem.options.tol * member.estimate.objective

    def _is_close(self, excess: Array) -> bool:
        """Whether the runner-up is further behind than `tol` cares about."""
        return bool(np.sort(excess)[1] > self._allowed(self.best))

    def _doubt(self, index: int, excess: float) -> float:
        """How far a validation loss may be off: by its fit's gap, and by the sketch's own noise."""
        members = [split[index] for split in self.splits]
        problem, objective = members[0].problem, members[0].estimate.objective
        gap = max(member.estimate.gap for member in members)
        noise = max(0.0 if m.bias is not None else m.estimate.error for m in members)
        apart = (
            excess + objective * problem.coordinates.size * len(self.folds) / problem.survey.n_rows
        )
        return float(2 * np.sqrt(gap * apart) + 4 * noise)

    def _measure(self, wanted: list[Member]) -> bool:
        """One read. False if some fit gained too little from it."""
        problem, fit = self.state.problem, self.state.fit
        coordinates, groups, requests = problem.coordinates, [], []
        for fold, split in enumerate((self.whole, *self.splits), -1):
            if members := [member for member in split if member in wanted]:
                tables = [coordinates.coefficients(member.estimate.point) for member in members]
                hold_out = self.folds.hold_out(fold) if fold >= 0 else None
                groups.append(members)
                requests.append(
                    Measure(problem.loss, np.hstack(tables), problem.n_outputs, hold_out=hold_out)
                )
        fit.data.keep_in_memory(problem.survey.nbytes)
        rows = problem.encoded(fit.data).transformed(self.folds.split_keys)
        found = rows.reduce(Together(tuple(requests))).parts
        check_unchanged(problem, found[0].n_rows)
        return all(
            self._step(member, measurement, index)
            for members, measurement in zip(groups, found, strict=True)
            for index, member in enumerate(members)
        )

    def _step(self, member: Member, found: Measurement, index: int) -> bool:
        problem, before, K = member.problem, member.estimate, member.problem.n_outputs
        gradient = problem.coordinates.gradient(found.gradient[:, index * K : (index + 1) * K])
        loss = found.loss[index] / found.weight
        if not (np.isfinite(loss) and np.isfinite(gradient).all()):
            return False
        if member.validation is not None and found.held_out is not None:
            measured = found.held_out[index] / found.held_out[-1]
            member.bias = measured - member.validation.mean_loss(before.point)
        model = member.training.matched(before.point, loss, gradient / found.weight)
        member.estimate = self._solved(problem, model, before.point, before, 1e-2)
        return self.state.is_exact(member.estimate) or member.estimate.gap < _STALLED * before.gap
