"""Steps in theta: from exact sums alone, or from a sample that such sums have corrected."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.negative_binomial import NegativeBinomial
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.problem import Problem
from lss_dask.statistics.theta import (
    CROSS,
    LOSS_SCORE,
    LOSS_SECOND,
    SCORE,
    SECOND,
    ThetaSums,
    row_terms,
    theta_of,
)

_LOWEST, _HIGHEST = 1e-12, 1e10
_LONGEST = 2.0  # of a step along the `ThetaAxis`
_LEAST_SHARE = 0.05  # of theta's curvature that the coefficients are taken to leave it
_MARGIN = 8.0  # the true gap is about a chi-square of one degree, with the noise as its mean


def with_theta(problem: Problem, theta: float) -> Problem:
    return replace(problem, loss=NegativeBinomial(float(theta)))


def highest_theta(problem: Problem) -> float:
    """Where no row's variance differs from Poisson's in the first ten digits."""
    return float(_HIGHEST * 10 ** np.ceil(np.log10(max(problem.survey.highest_target, 1.0))))


@dataclass(frozen=True)
class ThetaAxis:
    """u = log(1 + mean / theta), the log of a typical row's variance over its mean.

    Poisson is at u = 0, and the negative log-likelihood is near a exp(-u) + b u throughout.
    """

    mean: float
    highest: float

    def of(self, theta: float) -> float:
        return float(np.log1p(self.mean / theta))

    def theta(self, u: float) -> float:
        if u <= self.of(self.highest) * (1 + 1e-9):
            return self.highest
        return max(self.mean / float(np.expm1(u)), _LOWEST)

    def rate(self, theta: float) -> float:
        """The derivative of log(theta) by u."""
        return -1.0 - theta / self.mean

    def converted(self, theta: float, terms: Array) -> Array:
        """`row_terms`, or their sums, as derivatives by u."""
        rate = self.rate(theta)
        found = terms * rate
        for first, second in ((SCORE, SECOND), (LOSS_SCORE, LOSS_SECOND)):
            found[second] = rate * (found[second] + terms[first] * (1 + rate))
        return found

    def gain(self, theta: float, score: float, curvature: float) -> float:
        """What a Newton step would gain, if it stays where theta is positive."""
        room = self.of(theta) - self.of(self.highest) if score > 0 else np.inf
        gain = 0.5 * score**2 / curvature if curvature > 0 else np.inf
        return float(min(gain, abs(score) * room)) if np.isfinite(score) and score else abs(score)


class ProfileSearch:
    """The search along the coefficients' minimum for each theta.

    Its curvature is less than theta's own, by a share that the last two scores tell.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.share = problem, 1.0
        self._last: tuple[float, float, float] | None = None

    def step(
        self, theta: float, sums: ThetaSums, moved: Array | None = None
    ) -> tuple[float, float]:
        """The next theta, and the gain in F to come. The coefficients have `moved` since `sums`."""
        axis = ThetaAxis(sums.target / self.problem.weight, highest_theta(self.problem))
        terms = sums.terms / self.problem.weight
        u, (score, curvature) = axis.of(theta), axis.converted(theta, terms)[:2]
        if moved is not None:
            score += axis.rate(theta) * float(np.vdot(sums.cross, moved)) / self.problem.weight
        if self._last and abs(u - self._last[0]) > 1e-9 * u and curvature > 0:
            secant = (score - self._last[1]) / (u - self._last[0])
            own = np.sqrt(curvature * self._last[2]) if self._last[2] > 0 else 0.0
            is_local = 0.5 * curvature < own < 2 * curvature
            self.share = float(np.clip(secant / own, _LEAST_SHARE, 1.0)) if is_local else 1.0
        self._last, curvature = (u, score, curvature), curvature * self.share
        if not np.isfinite(score + curvature):
            return theta, np.inf
        if curvature > 0:
            step = -np.log1p(max(score / curvature, np.expm1(-_LONGEST)))
            found = axis.theta(u + max(step, -_LONGEST))
        else:
            found = min(theta * np.exp(np.sign(score)), axis.highest)
        return found, 2 * axis.gain(theta, score, curvature)


class SampledTheta:
    """The likelihood in theta, as weighted `rows` estimate it.

    `sums` of all rows, at a `point` and the problem's theta, make it exact there to second order.
    """

    def __init__(
        self, problem: Problem, rows: Rows, point: Array, sums: ThetaSums | None = None
    ) -> None:
        self.rows, self.anchor, theta = rows, point, theta_of(problem.loss)
        mean = float(rows.weight @ rows.y) or problem.survey.highest_target / problem.weight
        self.axis = ThetaAxis(mean, highest_theta(problem))
        self.origin, self.margins = self.axis.of(theta), rows.predict(point)[:, 0]
        self.known = np.zeros((CROSS + 1, len(rows)))  # the rows' terms whose sums are known
        self.missed, self.missed_cross = np.zeros(CROSS), np.zeros(len(point))
        if sums is not None:
            self.known = self._terms(theta, self.margins)
            exact = self.axis.converted(theta, sums.terms) / problem.weight
            self.missed = exact - self.known[:CROSS].sum(axis=1)
            cross = problem.coordinates.gradient(sums.cross) * self.axis.rate(theta)
            own = rows.design.gradient(self.known[CROSS, :, None])
            self.missed_cross = cross / problem.weight - own

    def best(self, point: Array, theta: float) -> float:
        """The minimum at `point` that is reached downhill from `theta`."""
        from scipy.optimize import brentq

        margins, ends = self.rows.predict(point)[:, 0], np.log([_LOWEST, self.axis.highest])

        def score(t: float) -> float:
            return self._derivatives(point, self._terms(np.exp(t), margins), np.exp(t))[0]

        near = float(np.clip(np.log(theta), *ends))
        if not np.isfinite(first := score(near)) or first == 0:
            return theta
        for length in 0.05 * 4.0 ** np.arange(7):
            far = float(np.clip(near + np.sign(first) * length, *ends))
            if score(far) * first <= 0:
                return float(np.exp(brentq(score, near, far, xtol=1e-7)))
            near = far
        return self.axis.highest if first > 0 else theta

    def gap(self, point: Array, theta: float, probabilities: Array) -> float:
        """What a better theta may gain: by its score, and by that score's sampling noise."""
        margins, step = self.rows.predict(point)[:, 0], self.axis.of(theta) - self.origin
        terms, known = self._terms(theta, margins), self.known
        score, curvature = self._derivatives(point, terms, theta)
        rest = terms[SCORE] - known[SCORE] - step * known[SECOND]
        rest -= known[CROSS] * (margins - self.margins)
        noise = np.sqrt(_MARGIN * (1.0 - probabilities) @ rest**2)
        gains = [self.axis.gain(theta, score + side * noise, curvature) for side in (1, -1)]
        return float(np.max(gains)) if np.isfinite(gains).all() else np.inf

    def loss_change(self, theta: float) -> tuple[tuple[Array, Array], float, Array]:
        """The known part of what `theta` changes in the loss, for `FoldObjective.refined`."""
        step, known, missed = self.axis.of(theta) - self.origin, self.known, self.missed
        values = step * (known[LOSS_SCORE] + 0.5 * step * known[LOSS_SECOND])
        value = step * (missed[LOSS_SCORE] + 0.5 * step * missed[LOSS_SECOND])
        return (values, step * known[CROSS, :, None]), value, step * self.missed_cross

    def _terms(self, theta: float, margins: Array) -> Array:
        with np.errstate(all="ignore"):
            terms = self.axis.converted(theta, row_terms(theta, margins, self.rows.y))
        return np.where(self.rows.weight > 0, terms, 0.0) * self.rows.weight

    def _derivatives(self, point: Array, terms: Array, theta: float) -> tuple[float, float]:
        score, curvature = terms[:2].sum(axis=1) + self.missed[:2]
        score += self.missed[SECOND] * (self.axis.of(theta) - self.origin)
        return float(score + self.missed_cross @ (point - self.anchor)), float(curvature)


def with_sampled_theta(problem: Problem, rows: Rows, point: Array) -> Problem:
    """With theta="auto", the theta that suits the rows at `point`."""
    if not problem.options.has_auto_theta:
        return problem
    return with_theta(
        problem, SampledTheta(problem, rows, point).best(point, theta_of(problem.loss))
    )
