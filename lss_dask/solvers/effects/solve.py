"""Newton's method with a read for each step. Least squares needs one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from lss_dask.block import Array
from lss_dask.data.factors import FactorLayout
from lss_dask.data.request import listed
from lss_dask.engine.client import LostDataError
from lss_dask.engine.shards import Shards
from lss_dask.engine.threads import single_threaded_blas
from lss_dask.errors import InputError
from lss_dask.model.effects import is_infinite
from lss_dask.solvers.effects.absorbed import Connections, set_aside
from lss_dask.solvers.effects.iterate import Memory
from lss_dask.solvers.effects.steps import Accuracy, Projection, Step, penalised_step
from lss_dask.solvers.effects.system import System
from lss_dask.solvers.needs import PAIR_TABLES
from lss_dask.solvers.problem import Fit, Solution, make_problem
from lss_dask.solvers.stopping import allowed_gap, check_unchanged, out_of_passes, penalty_to_raise
from lss_dask.solvers.theta.search import Profile, concluded, with_theta
from lss_dask.statistics.pair_tables import Tables, Tabulate, shard_edges, tabulate
from lss_dask.statistics.theta import theta_of

_TRUSTED = 1e-5  # of F before a step of least squares: below it, F after has too few digits
_LONGEST, _LONGEST_OWN = 100.0, 3.0  # of a level's step under a link; of the part that is its own
_DRIFTS = 4
_STEADY = 1e-2  # of F: after a step that gains more, theta's score says little


def solve(fit: Fit, layout: FactorLayout) -> Solution | None:
    """None if the first read finds more than two classes, which another solver must take."""
    fit.data.keep_in_memory()
    with single_threaded_blas():
        newton = _Newton(fit, layout)
        if newton.problem.n_outputs > 1:
            if fit.options.absorb:
                PAIR_TABLES.check("absorb", fit.options, n_classes=newton.problem.n_outputs)
            fit.record(newton.problem.survey.n_rows, None)
            return None
        solution = newton.run()
    return concluded(solution) if fit.options.has_auto_theta else solution


class _Newton:
    """Sums here are over rows, and are not divided by their weight. `x` is the coefficients."""

    def __init__(self, fit: Fit, layout: FactorLayout) -> None:
        self.fit, options, self.absorbs = fit, fit.options, bool(fit.options.absorb)
        self.layout = layout
        loss, self.memory = options.make_loss(), Memory()
        sets_aside = self.absorbs and loss.traits.may_separate
        self.function = Tabulate(layout, loss, shard_edges(layout, fit.data), sets_aside=sets_aside)
        self.shards: Shards | None = None
        self.connections: Connections | None = None
        self._read(replace(self.function, survey=fit.survey_pass()))
        assert self.tables.survey is not None
        self.problem = problem = make_problem(options, self.tables.survey, fit.class_names)
        self.function = replace(
            self.function, labels=problem.labels, sums_theta=options.has_auto_theta
        )
        self.profile, self.null_loss = Profile(problem), self._null_loss()
        if options.has_auto_theta and fit.start and fit.start.theta:
            self._take_theta(fit.start.theta)
        self.ridge = problem.penalty.ridge_diagonal[:: problem.n_outputs][:-1] * problem.weight
        self.ridge *= problem.coordinates.scale**2
        for span in layout.features if self.absorbs else ():
            self.ridge[span] = 0.0
        # Those that could run off for ever. Absorbed levels that would are set aside.
        self.watched = layout.numbers
        if not self.absorbs and self.ridge.any():
            self.watched = np.union1d(layout.numbers, np.flatnonzero(self.ridge == 0))
        self.x = np.zeros(layout.width + 1)
        self.explained = np.zeros(len(layout.numbers), bool)
        self.has_new_rows = True  # the rows that count are not those of the last step

    def run(self) -> Solution:
        fit, is_quadratic = self.fit, self.problem.loss.traits.quadratic
        if not is_quadratic:
            self._start()
        best, gap, drifts = (np.inf, self.x), np.inf, 0
        last = np.full(len(self.watched), np.inf)
        while is_quadratic or fit.passes_left > 0:
            if not is_quadratic or np.isfinite(best[0]):
                self._read(replace(self.function, coefficients=self.x))
                check_unchanged(self.problem, self.tables.n_read)
            value = self.tables.loss + 0.5 * float(self.ridge @ self.x[:-1] ** 2)
            allowed = self._allowed(min(value, best[0]))
            if not (value <= best[0] + allowed and np.isfinite(self.tables.dense).all()):
                self._record(best[0], gap)
                if is_quadratic:
                    break
                self._retreat(best[1] if np.isfinite(best[0]) else None, value - best[0], gap)
                continue
            best = value, self.x
            goal = Accuracy(1e-4 * allowed, 0.0 if is_quadratic else 1e-5)
            if is_quadratic:  # F after the step may be far smaller
                goal = Accuracy(max(_TRUSTED * 1e-2 * allowed, 1e-16 * value, 1e-300))
            step, self.x = self._step(goal, self.ridge)
            moves = self._moves(self.x - best[1])
            gap, after = max(step.gain, 0.0) + step.left, max(value - step.gain, 0.0)
            if is_quadratic and after >= _TRUSTED * value:
                gap = step.left + 1e-16 * value
            theta = None
            if self._set_aside():
                best, gap = (np.inf, self.x), np.inf
            elif self.tables.theta is not None:
                theta, gap = self._theta_step(best[1], gap, after)
            is_drifting = (moves > 0.5 * last) & (moves > 1e-4) & (not is_quadratic)
            is_near, last = gap <= self._allowed(after), moves
            drifts += is_near
            self._record(after if is_near or is_quadratic else value, gap)
            if is_near and not is_drifting.any():
                return self._solution(after)
            is_drifting &= self.ridge[self.watched] == 0
            if is_near and drifts >= _DRIFTS and is_drifting.any():
                return self._separated(after, is_drifting)
            if theta is not None and fit.passes_left > 0:
                self._take_theta(theta)
                best = np.inf, self.x  # losses at two thetas do not compare
            if is_quadratic and fit.passes_left < 1:
                best = after, self.x
                break
        value, self.x = best if np.isfinite(best[0]) else (np.nan, self.x)
        found = self._solution(value)
        short = out_of_passes(self.problem, found.point, found.objective, gap / self.problem.weight)
        return replace(short, details=found.details)

    def _null_loss(self) -> float | None:
        """Of least squares with an intercept alone, from the first read, where rounding allows."""
        total, dense = self.tables.loss, self.tables.dense
        left = total - 0.5 * dense[0, -1] ** 2 / dense[0, 0]
        is_known = self.problem.loss.traits.quadratic and left > 1e-10 * total
        return float(left / self.problem.weight) if is_known else None

    def _moves(self, change: Array) -> Array:
        """How far a `change` of the watched coefficients takes the margins of their rows."""
        sizes = np.sqrt(self.problem.survey.variance)
        for span in () if self.absorbs else self.layout.features:
            sizes[span] = 1.0
            if self.fit.options.fit_intercept and not self.ridge[span].any():
                # The intercept undoes what all the levels have in common.
                change[span] -= np.sort(change[span])[(span.stop - span.start) // 2]
        return np.abs(change[self.watched]) * sizes[self.watched]

    def _theta_step(self, before: Array, gap: float, value: float) -> tuple[float | None, float]:
        """A new theta if one is due, and the gap with what theta may gain."""
        assert self.tables.theta is not None
        if gap > _STEADY * value:
            return None, gap
        theta = theta_of(self.problem.loss)
        found, gain = self.profile.step(theta, self.tables.theta, self.x - before)
        gain *= self.problem.weight
        return found if gain > 0.1 * self._allowed(value) else None, gap + gain

    def _take_theta(self, theta: float) -> None:
        self.problem = with_theta(self.problem, theta)
        self.function = replace(self.function, loss=self.problem.loss)

    def _read(self, function: Tabulate) -> None:
        self.shards = self.connections = None  # the workers need the room
        self.tables: Tables
        self.tables, self.shards = tabulate(self.fit.data, function)
        self.last_read = function

    def _start(self) -> None:
        """From the warm start, or else from the first read's least-squares problem."""
        problem, layout, stops = self.problem, self.layout, self.tables.stops
        labels, survey = problem.labels, problem.survey
        start = self.fit.start
        start = start and replace(start, coefficients=self._finite(start.coefficients))
        if (point := problem.starting_point(start)) is not None:
            self.x = problem.coordinates.coefficients(point)[:, 0]
        elif labels is None:
            self.x = self._step(Accuracy(1e-300, 1e-9), self.ridge, is_start=True)[1]
        elif self.fit.options.fit_intercept or self.absorbs:
            share = survey.label_weights[labels.classes.tolist()[1]] / survey.weight
            bend = share * (1 - share)
            if labels.classes.dtype.kind in "fiub":
                goal = Accuracy(1e-300, 1e-5)
                self.x = self._step(goal, self.ridge / bend, is_start=True)[1]
                self.x /= np.diff(labels.classes.astype(float)) * bend
                for span in layout.features:  # a parabola overshoots towards the rarer class
                    self.x[span] = _within_odds(self.x[span], share)
            level = np.log(share / (1 - share))
            if problem.loss.link == "probit":  # with the same tangent at the mean
                level = ndtri(share)
                self.x *= bend * np.sqrt(2 * np.pi) * np.exp(0.5 * level**2)
            self.x[-1] = level - survey.mean @ self.x[:-1]
        self.has_new_rows = True
        if stops is not None:
            self._set_aside()
        self._record(np.nan, np.inf)

    def _step(self, goal: Accuracy, ridge: Array, is_start: bool = False) -> tuple[Step, Array]:
        try:
            return self._try_step(goal, ridge, is_start)
        except LostDataError:  # a worker died with tables that cannot be made again from its blocks
            self._read(self.last_read)
            return self._try_step(goal, ridge, is_start)

    def _try_step(self, goal: Accuracy, ridge: Array, is_start: bool) -> tuple[Step, Array]:
        """The step, and the coefficients after it."""
        layout, x, link = self.layout, self.x, self.problem.loss.link
        assert self.shards is not None
        penalty = None if self.absorbs else (ridge, x)
        system = System(layout, self.tables, self.shards, self.function.edges, penalty)
        own, slopes = ridge[layout.numbers], x[layout.numbers]
        if self.absorbs:
            projection = Projection(system, goal, self.memory)
            if self.has_new_rows:
                self.explained = projection.explained(is_free=own == 0)
            step = projection.step(own, slopes, self.explained)
            rest, self.connections = self._finite(layout.rest_of(x)), Connections.of(system)
            shares = layout.rest_of(self.problem.survey.mean)
            step = replace(step, rest=self.connections.centred(rest + step.rest, shares) - rest)
        else:
            intercept = bool(self.fit.options.fit_intercept)
            step = penalised_step(system, own, slopes, intercept, goal, self.memory)
        self.has_new_rows = False
        lead = system.lead_step(step.rest, step.dense)
        if link == "identity" or is_start:
            return step, x + layout.assembled(lead, step.rest, step.dense)
        lead += self._bent(steps := system.mean_steps()) - steps
        change = layout.assembled(lead, step.rest, step.dense)
        return step, x + change / max(np.abs(step.rest).max(initial=0) / _LONGEST, 1.0)

    def _bent(self, steps: Array) -> Array:
        """A level of little curvature would overshoot. For Poisson the exact step is known."""
        if self.absorbs and getattr(self.problem.loss, "power", None) == 1:
            return np.log1p(np.maximum(steps, -0.999))
        return np.clip(steps, -_LONGEST_OWN, _LONGEST_OWN)

    def _retreat(self, best: Array | None, rise: float, gain: float) -> None:
        """Back towards the best point, to the minimum of the parabola through what is known."""
        if best is None:  # the start itself overflowed
            self.x = self.x - self._finite(self.x)
            return
        share = gain / (rise + 2 * gain) if np.isfinite(rise + gain) else 0.0
        self.x = best + max(share, 0.1) * (self.x - best)

    def _set_aside(self) -> bool:
        stops = self.tables.stops
        if stops is None or not set_aside(self.x, stops, len(self.layout.columns)):
            return False
        for name, span in zip(self.layout.names, self.layout.features, strict=True):
            if not (stops[:, span] > 0).all(axis=0).any():
                raise InputError(
                    f"within each level of {name!r} the targets are all alike, so no effect is "
                    "finite and no row is left to fit"
                )
        self.has_new_rows = True
        return True

    def _finite(self, x: Array) -> Array:
        return np.where(is_infinite(x, self.problem.loss.link) & self.absorbs, 0.0, x)

    def _allowed(self, value: float) -> float:
        problem = self.problem
        point = problem.coordinates.point(self._finite(self.x)[:, None])
        return problem.weight * allowed_gap(problem, point, value / problem.weight)

    def _record(self, value: float, gap: float) -> None:
        relative = gap / value if value else 0.0
        self.fit.record(self.problem.survey.n_rows, value / self.problem.weight, relative)

    def _solution(self, value: float) -> Solution:
        problem, x = self.problem, self.x.copy()
        details: dict[str, Any] = {"cg_iterations": self.memory.iterations}
        if self.null_loss is not None:
            details["null_loss"] = self.null_loss
        if self.absorbs:
            details["absorbed"] = self._facts()
            lead, shares = x[self.layout.features[0]], problem.survey.mean[self.layout.features[0]]
            is_finite = ~is_infinite(lead, problem.loss.link)
            level = -x[-1]
            if self.fit.options.fit_intercept:
                level = np.average(lead[is_finite], weights=shares[is_finite] + 1e-300)
            lead[is_finite] -= level
            x[-1] += level
        point = problem.coordinates.point(x[:, None])
        found = Solution(problem, point, value / problem.weight, "converged", None, details)
        return replace(found, coefficients=x[:, None])

    def _facts(self) -> dict[str, Any]:
        layout, link, names = self.layout, self.problem.loss.link, self.fit.feature_names
        assert names is not None
        spans = dict(
            sorted(zip(layout.names, layout.features, strict=True), key=lambda p: p[1].start)
        )
        facts = {
            "levels": {name: span.stop - span.start for name, span in spans.items()},
            "levels_set_aside": {
                name: int(is_infinite(self.x[span], link).sum()) for name, span in spans.items()
            },
            "rows_set_aside": self.tables.aside,
            "explained": [names[j] for j in layout.numbers[self.explained].tolist()],
        }
        if self.connections and len(spans) > 1:
            facts["connected_sets"] = self.connections.n_sets(0, 1)
        return facts

    def _separated(self, value: float, is_drifting: Array) -> Solution:
        assert self.fit.feature_names is not None
        names = [self.fit.feature_names[j] for j in self.watched[is_drifting].tolist()]
        found = self._solution(value)
        warning = (
            f"the coefficients of {listed(names)} have no finite optimum, since they separate some "
            "rows' targets from the others: drop them, or set "
            f"{penalty_to_raise(self.problem)} above 0"
        )
        details = found.details | {"separated": {"features": names, "rest_settled": True}}
        return replace(found, status="approximate", warning=warning, details=details)


def _within_odds(steps: Array, share: float) -> Array:
    """Steps in log odds that change a probability `share` as its tangent says, but stay finite."""
    chance = np.clip(share + share * (1 - share) * steps, share / 5, 1 - (1 - share) / 5)
    exact = np.log(chance / (1 - chance)) - np.log(share / (1 - share))
    return np.where(np.abs(exact) < np.abs(steps), exact, steps)
