"""solver="appm-paper" and "trust-region": Algorithms 2 and 4 of Raj, Musco and Mackey (2020).

A step measures F and its gradient and sums a sketch, in one pass; finds leverage scores by
conjugate gradients; draws a sample by the sensitivity bounds; and minimises it within a ball.
Nothing corrects the sample's error, so the gap stalls near d / sample_size.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, BlockFunction, Place, row_weights
from lss_dask.engine.dataset import Together
from lss_dask.errors import RunError, warn_user
from lss_dask.objective.losses import Squared
from lss_dask.sampling.leverage import LeveragePass, TallMatrix
from lss_dask.sampling.sample import MAX_SAMPLE_BYTES, scale_for_size
from lss_dask.sampling.sensitivity import Ball, Bounds, Centre, Expansion, TotalsPass
from lss_dask.sampling.top_k import PriorityDraw
from lss_dask.solvers import pilot
from lss_dask.solvers.checks.separation import in_sample
from lss_dask.solvers.checks.warm_start import warm_point
from lss_dask.solvers.convergence import is_converged
from lss_dask.solvers.hessians.rows import row_hessian
from lss_dask.solvers.inner.newton import Newton
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.plan import plan_for
from lss_dask.solvers.probes import FOR_SAMPLING, Leverage, choose_route
from lss_dask.solvers.problem import Fit, Solution
from lss_dask.solvers.published.balls import (
    minimise_within,
    proximal_ball,
    rows_needed,
    step_tolerance,
    trust_region_ball,
)

_ITERATIONS = 8  # of conjugate gradients in a step, at most
_SURPLUS = 3  # rows asked of the workers for each one kept, since the scores' sum is an estimate
_GROWTH = 4  # how many times the default sample a step's tolerance may ask for


def solve(fit: Fit) -> Solution:
    """The best point measured. The paper returns the last, which is no better."""
    method = PaperMethod(fit)
    problem, point, objective = method.problem, method.start, np.inf
    for centre in method.iterates():
        if centre.objective < objective:
            point, objective = centre.point, centre.objective
    if objective == np.inf:
        if method.overflows:
            raise RunError("the loss overflows at every point tried: rescale the columns")
        # No pass was left, so the sample's estimate stands.
        objective = method.rows(method.sample).objective(problem.loss, problem.penalty, point)
    if method.unconverged_cg:  # not the solution's warning: any scores give an unbiased sample
        warn_user(
            f"conjugate gradients had not converged in {method.unconverged_cg} of "
            f"{len(method.steps)} steps, which drew their rows by rough leverage scores. A step "
            f"allows them {_ITERATIONS} passes, or what max_passes leaves; leverage='sketch' and "
            "'exact' need none"
        )
    details = {"steps": method.steps, "unconverged_cg": method.unconverged_cg}
    solution = Solution(problem, point, objective, "approximate", details=details)
    return in_sample(solution, method.rows(method.sample), fit.schema.feature_names)


@dataclass(frozen=True)
class _Uniform:
    def __call__(self, block: Block, place: Place) -> Array:
        return row_weights(block)


class PaperMethod:
    """The state between steps. `sample` is the last one drawn, with its rows' own weights."""

    def __init__(self, fit: Fit) -> None:
        options = fit.options
        self.route = "cg" if options.leverage == "auto" else options.leverage
        choose_route(self.route, fit.data.n_features, "leverage")
        self.fit, self.size = fit, fit.plan.sample_size
        self.steps: list[dict[str, Any]] = []
        self.overflows = self.unconverged_cg = 0
        self._survey()
        self._leverage_scores: LeveragePass | None = None

    def iterates(self) -> Iterator[Centre]:
        """Algorithm 1: each point once it is measured, until tol or max_passes is reached."""
        point, previous = self.start, np.zeros(len(self.start))
        while self.fit.passes_left > 0:
            centre, leverage, summary = self._measure(point)
            if not centre.totals.is_finite:
                self.overflows += 1
                self._record()
                point = previous + (point - previous) / 4
                continue
            gap = 0.5 * float(centre.gradient @ self._hessian.solve(centre.gradient))
            self._record(centre.objective, gap)
            yield centre
            if is_converged(self.problem, point, centre.objective, gap) or not self._can_step():
                return
            previous, point = point, self._step(centre, leverage, summary)

    def rows(self, sample: Block) -> Rows:
        """The sample with the weights that make its objective unbiased (Definition 2)."""
        return Rows(self._weighted(sample), self.problem.coordinates, self.problem.weight)

    def _survey(self) -> None:
        fit = self.fit
        if fit.passes_left > 1:
            fit.data.keep_in_memory()
        survey = fit.data.reduce(fit.survey_pass(self.size))
        self.problem = fit.problem(survey)
        plan_for(fit.options, fit.shape)  # which refuses more than two classes
        assert survey.sample is not None
        self.data, self.probabilities = self.problem.encoded(fit.data), survey.sample.probabilities
        drawn = self.problem.encode(survey.sample.rows())
        self.sample = replace(drawn, weight=row_weights(drawn) * self.probabilities)
        rows = self.rows(self.sample)
        self.problem, point = pilot.with_auto_delta(self.problem, rows)
        point = pilot.rough_fit(self.problem, rows, point)
        # The gap is estimated with this sample's Hessian, and only to know when to stop.
        curvature = self._expansion(point).terms(self.sample).curvature * rows.weight
        shift = self.problem.penalty.ridge_diagonal
        self._hessian = row_hessian(rows.design, curvature[:, None], None, shift)
        objective = partial(rows.objective, self.problem.loss, self.problem.penalty)
        warm = warm_point(self.problem, fit.start, objective, pilot.null_point(self.problem, rows))
        self.start = point if warm is None else warm
        self._record(sample_rows=len(rows))
        if fit.passes_left > 0:
            fit.data.keep_in_memory(survey.nbytes)

    def _can_step(self, spent: int = 0) -> bool:
        """Whether passes remain to draw a sample and to measure the point that it gives."""
        return self.fit.passes_left - spent >= 2

    def _measure(self, point: Array) -> tuple[Centre, Leverage | None, Any]:
        """One pass for F and its gradient, and for the first pass of the leverage route."""
        problem, expansion, leverage = self.problem, self._expansion(point), None
        local, measure = problem.options.sampling == "local", TotalsPass(expansion)
        unscored = problem.options.sampling == "leverage" and self._leverage_scores is None
        if (local or unscored) and self._can_step(spent=1):
            matrix = TallMatrix(problem.coordinates, expansion if local else None)
            seeds = (problem.options.seed, len(self.steps))
            leverage = Leverage(self.data, matrix, self.route, FOR_SAMPLING, seeds)
        together = Together((measure, leverage.first_pass) if leverage else (measure,))
        totals, *summary = self.data.reduce(together, large=True).parts
        problem.check_unchanged(totals.n_rows)
        centre = Centre(expansion, problem.coordinates, problem.penalty, totals)
        return centre, leverage, summary[0] if summary else None

    def _step(self, centre: Centre, leverage: Leverage | None, summary: Any) -> Array:
        quadratic = self.problem.options.solver == "trust-region"
        if quadratic:
            ball = trust_region_ball(centre, self._weighted(self.sample))
        else:
            ball = proximal_ball(centre)
        step: dict[str, Any] = {
            "objective": centre.objective,
            "lambda": ball.lam,
            "radius": ball.radius,
        }
        score, size = self._scores(centre, ball, leverage, summary), self.size
        known = score(self.sample, Place())
        if quadratic:
            step["tolerance"] = tolerance = step_tolerance(ball, centre.penalty.ridge)
            if isinstance(score, Bounds):  # the baselines' scores bound nothing
                step["sensitivity"] = total = float(known @ (1 / self.probabilities))
                needed = rows_needed(tolerance, total, int(centre.coordinates.active.sum()))
                step["rows_needed"] = int(needed) if needed < 2**63 else None
                size = self._size_for(needed)
        self._draw(score, known, size)
        self.steps.append(step | {"sample_rows": len(self.sample)})
        loss, sample = self.problem.loss, self.sample
        if quadratic:  # each row's parabola is a weighted squared loss, up to a constant
            terms = centre.expansion.terms(sample)
            weight = row_weights(sample) * terms.curvature
            loss, sample = (
                Squared(),
                replace(sample, y=terms.prediction - terms.shift, weight=weight),
            )
        newton = Newton(self.rows(sample), loss, self.problem.penalty)
        return minimise_within(newton, centre.point, ball, 1e-14 * centre.objective)

    def _scores(
        self, centre: Centre, ball: Ball, leverage: Leverage | None, summary: Any
    ) -> BlockFunction[Array]:
        if leverage is None:
            return self._leverage_scores or _Uniform()
        budget, matrix = min(self.fit.passes_left - 2, _ITERATIONS), leverage.matrix
        ridge = np.zeros(matrix.side) if matrix.view is None else centre.ridge(ball)
        found = leverage.probes(summary, ridge, budget, self._record)
        probes = found.vectors
        self.unconverged_cg += not found.converged
        if matrix.view is None:
            self._leverage_scores = LeveragePass(matrix, matrix.to_raw(probes))
            return self._leverage_scores
        # Only the scores' ratios matter, and an eta near 0 would put every bound at 1.
        least_eta = 0.1 * centre.objective
        if self.problem.options.solver == "trust-region":
            return replace(centre.bounds(ball, probes, least_eta=least_eta), ball=None)
        # The radius was not known during the pass, so the last sample estimates this sum.
        below = TotalsPass(centre.expansion, ball)(self._weighted(self.sample), Place()).below
        centre = replace(centre, totals=replace(centre.totals, below=below))
        return centre.bounds(ball, probes, least_eta=least_eta)

    def _size_for(self, needed: float) -> int:
        """The rows that the tolerance needs, within limits, unless the user gave a number."""
        if not isinstance(self.fit.options.sample_size, str):
            return self.size
        affordable = MAX_SAMPLE_BYTES * len(self.sample) // self.sample.nbytes
        return int(max(min(needed, _GROWTH * self.size, affordable), self.size))

    def _draw(self, score: BlockFunction[Array], known: Array, size: int) -> None:
        """`known` holds the last sample's scores."""
        wanted, ceiling = _SURPLUS * size + 1000, np.inf
        if wanted < self.problem.survey.n_rows and known.any():
            ceiling = scale_for_size(known, 1 / self.probabilities, wanted)
        draw = PriorityDraw(score, size, ceiling, self.fit.options.seed, len(self.steps))
        found = self.data.reduce(draw)
        if len(found.keys):
            self.sample, self.probabilities = draw.sample(found)
        self._record(sample_rows=len(self.sample))

    def _expansion(self, point: Array) -> Expansion:
        return Expansion(self.problem.loss, self.problem.coordinates.coefficients(point))

    def _weighted(self, sample: Block) -> Block:
        return replace(sample, weight=row_weights(sample) / self.probabilities)

    def _record(
        self, objective: float | None = None, gap: float | None = None, sample_rows: int = 0
    ) -> None:
        self.fit.record(self.problem.survey.n_rows, objective, gap, sample_rows)
