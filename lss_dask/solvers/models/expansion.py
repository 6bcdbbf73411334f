"""The route of one read: minimise an expansion sketch, and read again only if that falls short."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, BlockFunction, Place
from lss_dask.data.factors import FactorLayout
from lss_dask.engine.dataset import Together
from lss_dask.matrix.absent import present
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.objective.labels import EncodeLabels
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.expansion_point import ExpansionPoint
from lss_dask.sampling.holdout import Folds
from lss_dask.sampling.measure import Measure, Measurement
from lss_dask.sampling.remainder import Expand, kept_sample
from lss_dask.sampling.tangents import Chances, sweep
from lss_dask.sketch.expansion import ExpansionSketch
from lss_dask.solvers.convergence import is_converged
from lss_dask.solvers.hessians.pair_tables.basis import CovariateBasis
from lss_dask.solvers.hessians.pair_tables.tables import PairTables
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.inner.surrogate import FoldObjective, Surrogate
from lss_dask.solvers.inner.surrogate_gap import PROMISING, Estimate
from lss_dask.solvers.inner.surrogate_newton import surrogate_minimum
from lss_dask.solvers.inner.theta import with_sampled_theta
from lss_dask.solvers.inner.working_model import LossQuadratic
from lss_dask.solvers.iterate import Evaluation, Iterate
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.pilot import Pilot
from lss_dask.solvers.plan import Plan
from lss_dask.solvers.problem import Fit
from lss_dask.solvers.steering import (
    class_labels,
    expansion_point,
    for_classes,
    rough_minimum,
    with_scale,
)
from lss_dask.statistics.pair_tables import Tabulate
from lss_dask.statistics.statistics import Statistics
from lss_dask.tags import tagged

_SOLVED_TO = 1e-8  # at least: on the driver, more digits cost little
_NEAR, _MOST_BYTES = 3e-4, 2**27  # a read at a larger gap keeps more rows, up to these bytes
_SHRINKAGE, _THETA_SHRINKAGE = 1e-2, 0.1  # what a further expansion must bring, to earn another
# Makes the model of the plan's fallback, given a measurement at its warm start if there is one.
Fallback = Callable[[Folds | None, Pilot, Measurement | None], LocalModel]


@tagged("counted-sketch")
@dataclass(frozen=True, eq=False)
class CountedSketch(Additive):
    n_rows: int
    sketch: ExpansionSketch


@dataclass(frozen=True, eq=False)
class Reread:
    """Block function of a later read, all of which is expanded at one point.

    With `chances`, only the rows that they draw give their curvature.
    """

    expand: Expand
    point: ExpansionPoint
    seeds: tuple[int, ...]
    chances: Chances | None = None

    def __call__(self, block: Block, place: Place) -> CountedSketch:
        expand, rng = self.expand, place.rng(*self.seeds)
        if self.chances is None or not len(rows := present(block, place)[0]):
            return CountedSketch(len(block), expand(block, self.point, rng))
        tangents = sweep(rows, self.point, self.chances, int(rng.integers(2**62)))
        return CountedSketch(len(block), expand.beside(rows, tangents, self.point))


def _on_classes(labels: EncodeLabels, rider: BlockFunction[Any], block: Block, place: Place) -> Any:
    return rider(labels(block), place)


class ExpansionModel(LocalModel):
    """The sketch's `Surrogate`. A further read makes a new sketch at the surrogate's minimum.

    `estimates` has each iterate's last minimum. `anchor` is where the rows were expanded.
    """

    pilot: Pilot
    surrogate: Surrogate
    trims = False  # see `Surrogate`
    same_delta = 0.05  # the sketch's automatic delta stands if the pilot's is within this share

    def __init__(
        self,
        fit: Fit,
        plan: Plan,
        pilot: Pilot,
        sketch: ExpansionSketch,
        fallback: Fallback,
        folds: Folds | None = None,
    ) -> None:
        self._fallback, self._classes = fallback, class_labels(pilot.problem, fit.schema)
        self.sketch = for_classes(sketch, self._classes)
        sums = self.sketch.quadratic
        pilot.problem = problem = with_scale(pilot.problem, sums, self.same_delta)
        super().__init__(fit, plan, pilot, folds)
        self.anchor = problem.coordinates.point(sums.anchor) if sums else None
        self.cold, self.estimates = None, dict[Iterate, Estimate]()
        assert fit.first is not None
        is_shared = fit.first.survey.sample is None and fit.first.sketch is sketch
        self._adopt(self.sketch, pilot.rows if is_shared else None)
        if self.anchor is not None:
            self.set_loss(with_sampled_theta(problem, self.surrogate.rows, self.anchor).loss, [])
        self._bound = np.inf  # sorted rows spoil a first read alone, so a second is worth a try
        self._size = self.sketch.limit // 4
        self._reread: Reread | None = None
        self._measured: tuple[Array, Measurement] | None = None

    def start(self, iterates: list[Iterate]) -> None:
        for iterate in iterates:
            self.take(iterate, self.minimum(iterate, self.anchor))

    def successor(self, iterates: list[Iterate]) -> LocalModel:
        assert self.plan.fallback is not None
        (iterate,), theta = iterates, self.fit.options.has_auto_theta
        gap, measured = iterate.relative_gap, None
        if self._measured and not gap < PROMISING:  # that read then serves as the first pass
            iterate.candidate, measured = self._measured
        elif gap <= self._bound and not (iterate.is_doubted or self.loss.traits.has_kink):
            self._bound = (_THETA_SHRINKAGE if theta else _SHRINKAGE) * min(gap, 1.0)
            self._reread = self._next_read(self.estimates[iterate])
            if self._reread:
                return self
        iterate.is_warm = not iterate.is_doubted and self.plan.fallback.route != "pair_tables"
        return self._fall_back(measured)

    def request(self, iterates: list[Iterate]) -> Any:
        assert self._reread is not None
        if self.fit.options.has_auto_theta or self._reread.chances:
            return [self._reread]
        at, K = self._reread.point, self.problem.n_outputs
        return [self._reread, Measure(at.loss, at.coefficients, K, labels=at.labels)]

    def read(self, request: Any, riders: Sequence[BlockFunction[Any]]) -> tuple[Any, Sequence[Any]]:
        """A sketch keeps raw labels, so only the riders are given class numbers."""
        if labels := self.problem.labels:
            riders = [partial(_on_classes, labels, rider) for rider in riders]
        found = self.fit.data.reduce(Together((*request, *riders)), large=True).parts
        return found[: len(request)], found[len(request) :]

    def update(self, iterates: list[Iterate], statistics: Any) -> None:
        counted, *measured = statistics
        self.problem.check_unchanged(counted.n_rows)
        self.sketch = counted.sketch
        self._adopt(self.sketch)
        self._measured = (iterates[0].candidate, measured[0]) if measured else None
        self.fit.first = Statistics(self.problem.survey, self.sketch)

    def step(self, iterates: list[Iterate]) -> None:
        for iterate in iterates:
            self.take(iterate, self.minimum(iterate, iterate.candidate))

    def set_loss(self, loss: Loss, iterates: list[Iterate]) -> None:
        super().set_loss(loss, iterates)
        self.surrogate.problem = self.problem

    def quadratic(self, iterate: Iterate) -> LossQuadratic:
        """The surrogate's loss at the iterate's minimum, with the levels not centred."""
        problem, found, schema = self.problem, self.estimates[iterate], self.fit.schema
        own, weight = problem.coordinates, problem.weight
        centre = own.centre * ~iterate.penalty.is_penalised
        layout = replace(FactorLayout.without_factors(schema, False), centre=centre)
        moved = Coordinates(centre - own.centre, own.scale, own.active)
        point = found.point.copy()
        point[-1] += moved.centre @ point[:-1]
        gradient = moved.gradient(-iterate.penalty.gradient(found.point)[:, None])
        loss, n_rows = found.objective - iterate.penalty.value(found.point), problem.survey.n_rows
        tables = PairTables.of_dense(
            Tabulate(layout, self.loss, (0, 0)),
            weight * moved.hessian(found.hessian),
            weight * gradient,
            (weight * loss, weight, n_rows, n_rows),
        )
        return LossQuadratic(tables, CovariateBasis.identity(layout), point, own.active)

    def set_penalty(self, iterate: Iterate, penalty: Penalty) -> None:
        """Take the surrogate's minimum under a new penalty."""
        iterate.penalty = penalty
        self.surrogate.problem = self.problem = replace(self.problem, penalty=penalty)
        self.step([iterate])

    @property
    def kept_rows(self) -> Block:
        """Weighted to stand for all rows, with class numbers for labels."""
        return self.problem.encode(kept_sample(self.sketch).rows())

    @property
    def tolerance(self) -> float:
        """That of the surrogate's minimisation."""
        return min(self.problem.options.tol, _SOLVED_TO)

    def minimum(self, iterate: Iterate, start: Array | None) -> Estimate:
        """The surrogate's own if that is sound, and else a safe point with an infinite gap."""
        objective, tolerance = self.surrogate.over(), self.tolerance
        if start is not None:
            estimate = surrogate_minimum(objective, iterate.penalty, start, tolerance)
            if self.is_sound(estimate):
                return estimate
        rough = rough_minimum(self.surrogate, None)
        estimate = surrogate_minimum(objective, iterate.penalty, rough.point, tolerance)
        return estimate if estimate.gap < np.inf else replace(rough, gap=np.inf)

    def is_sound(self, estimate: Estimate) -> bool:
        """Whether a minimum is near enough to the expansion points to trust the sketch."""
        return estimate.relative_gap < PROMISING or self._is_exact(estimate)

    def take(self, iterate: Iterate, estimate: Estimate, **figures: Any) -> None:
        """Make a minimum of the surrogate the iterate's best point."""
        self.estimates[iterate], figures = estimate, {"error": estimate.error} | figures
        iterate.best = Evaluation(estimate.point, self.loss, estimate.objective, **figures)
        iterate.candidate, iterate.gap = estimate.point, estimate.gap

    def matched(
        self, objective: FoldObjective, iterate: Iterate, found: Evaluation
    ) -> FoldObjective | None:
        """The objective, corrected by what a pass has measured; None if that overflowed."""
        assert found.gradient is not None
        loss = found.objective - iterate.penalty.value(found.point)
        is_finite = np.isfinite(loss) and np.isfinite(found.gradient).all()
        return objective.matched(found.point, loss, found.gradient) if is_finite else None

    def _is_exact(self, found: Estimate) -> bool:
        return is_converged(self.problem, found.point, found.objective, found.gap, self.rows)

    def _adopt(self, sketch: ExpansionSketch, rows: Rows | None = None) -> None:
        self.surrogate = Surrogate(self.problem, sketch, rows, self.trims)
        self.rows, self.sample_rows = self.surrogate.rows, len(self.surrogate.rows)

    def _fall_back(self, measured: Measurement | None = None) -> LocalModel:
        self.pilot.problem = self.problem
        return self._fallback(self.folds, self.pilot, measured)

    def _next_read(self, estimate: Estimate) -> Reread | None:
        surrogate, size = self.surrogate, self._size
        if (point := expansion_point(surrogate, estimate, self._classes)) is None:
            return None
        if not self.fit.options.is_set("sample_size"):  # more rows cost less than a further read
            most = _MOST_BYTES * len(surrogate.rows) / max(surrogate.nbytes, 1)
            size = max(size, int(min(size * min(estimate.relative_gap / _NEAR, 6), most)))
        expand = Expand(size / self.problem.survey.n_rows, 4 * size, self.sketch.loss)
        return Reread(expand, point, (self.fit.options.seed, self.fit.passes, 3))
