"""The paper's lambda, radius and tolerance, and the minimum of a sample within the ball."""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array, Block, row_weights
from lss_dask.sampling.sensitivity import Ball, Centre
from lss_dask.solvers.newton.newton import Newton, ProximalTerm

# Lemma 23 holds for any c > 1, m > 0 and delta under 1/2.
_C, _M, _DELTA = 1.25, 1.0, 0.25
_FAILURE = 0.5  # the chance that Theorem 16 allows a step to fail with


def proximal_ball(centre: Centre) -> Ball:
    """Algorithm 2: lambda = sqrt(|grad F|)."""
    return _ball(centre, float(np.sqrt(np.linalg.norm(centre.gradient))))


def trust_region_ball(centre: Centre, sample: Block) -> Ball:
    """Algorithm 4, with Lemma 23's lambda. A weighted sample estimates the cubic constant C.

    C is taken over the ball that it determines, so the two are iterated.
    """
    steepness, mu = float(np.linalg.norm(centre.gradient)), centre.penalty.ridge
    room = steepness**2 / (4 * _C**2) + 4 * _DELTA * mu * centre.objective / (3 * _M)
    terms, shares = centre.expansion.terms(sample), row_weights(sample) / centre.totals.weight

    def asked_for(lam: float) -> float:
        ball = _ball(centre, lam)
        cubic = shares @ ball.remainders(centre.expansion.loss, sample, terms)[0] / ball.radius
        return max(float(np.sqrt(4 * cubic * steepness**3 / room)) - mu, mu) / 2

    low = max(mu / 2, 1e-12 * np.sqrt(steepness))  # without a ridge, the radius stays finite
    if asked_for(low) <= low:
        return _ball(centre, low)
    high = max(low, np.sqrt(steepness))
    while asked_for(high) > high:
        low, high = high, 16 * high
    while high > 1.05 * low:
        middle = np.sqrt(low * high)
        low, high = (middle, high) if asked_for(middle) > middle else (low, middle)
    return _ball(centre, float(high))


def step_tolerance(ball: Ball, mu: float) -> float:
    """Algorithm 4, line 6: the relative error allowed to the sampled parabolas over the ball."""
    return _DELTA * mu / (2 * ball.lam + mu)


def rows_needed(tolerance: float, sensitivity: float, n_coefficients: int) -> float:
    """Theorem 6, with its constant at 1, for bounds that sum to `sensitivity`.

    Without a ridge the tolerance is 0, and no sample is large enough.
    """
    total = max(sensitivity, 1.0)  # an estimate may fall under 1, where the logarithm turns
    rows = total * ((n_coefficients + 1) * np.log(total) - np.log(_FAILURE))
    with np.errstate(divide="ignore", over="ignore"):
        return float(np.ceil(rows / np.square(tolerance)))


def minimise_within(newton: Newton, centre: Array, ball: Ball, tolerance: float) -> Array:
    """argmin of the rows' objective + lambda |x - centre|^2 over the ball.

    On the boundary that is the free minimum for a larger lambda (Lemma 11). The inverse of its
    distance is nearly linear in lambda, so the secant method finds it in a few solves.
    """
    point, stiffness, known = centre, 2 * ball.lam, None
    for _ in range(20):
        newton.curvature = None
        point = newton.minimise(
            point, tolerance, ProximalTerm(centre, stiffness=stiffness), 1e-8
        ).point
        distance = float(np.linalg.norm(point - centre))
        if distance <= 1.001 * ball.radius and (known is None or distance >= 0.999 * ball.radius):
            break
        if distance == 0 or (known and known[1] == 1 / distance):
            break
        if known is None:
            following = stiffness * distance / ball.radius
        else:
            slope = (stiffness - known[0]) / (1 / distance - known[1])
            following = stiffness + slope * (1 / ball.radius - 1 / distance)
        known, stiffness = (stiffness, 1 / distance), max(following, ball.lam + stiffness / 2)
    return (
        point if distance <= ball.radius else centre + (point - centre) * (ball.radius / distance)
    )


def _ball(centre: Centre, lam: float) -> Ball:
    """Lemma 12: the minimum of F + lambda |x - y|^2 lies within |grad F| / (2 lambda + mu)."""
    radius = float(np.linalg.norm(centre.gradient)) / (2 * lam + centre.penalty.ridge)
    return Ball(centre.coordinates, float(radius), float(lam))
