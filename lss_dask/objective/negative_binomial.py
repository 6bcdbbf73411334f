"""The negative binomial loss, and its likelihood's derivatives by theta."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import log
from typing import ClassVar

from lss_dask.errors import InputError
from lss_dask.objective.deferred import Array, np, special
from lss_dask.objective.loss import FusedLoss
from lss_dask.objective.losses import LARGE_TARGET, Poisson, exponential_range
from lss_dask.tags import tagged

_STIRLING = ((1, 1 / 12), (3, -1 / 360), (5, 1 / 1260), (7, -1 / 1680))  # powers of 1 / x
_SERIES_FROM = 30.0


@tagged("negative-binomial-loss")
@dataclass(frozen=True)
class NegativeBinomial(FusedLoss, name="negative_binomial"):
    """Half the deviance of counts with mean mu = exp(prediction) and variance mu + mu^2 / theta."""

    theta: float = 1.0
    link: ClassVar[str] = "log"
    traits = replace(Poisson.traits, option="theta")

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        theta, odds = self.theta, prediction - log(self.theta)
        decay = np.exp(-np.abs(odds))
        tail = np.log1p(decay)
        value = theta * (np.maximum(odds, 0.0) + tail - np.log1p(y / theta))
        value += y * (np.maximum(-odds, 0.0) + tail - np.log1p(theta / np.maximum(y, 1e-200)))
        if np.max(y, initial=0) > LARGE_TARGET:  # the rounding above grows with y
            large = np.flatnonzero(y > LARGE_TARGET)
            large = large[np.abs(prediction[large] - np.log(y[large])) < 1]
            value[large] = self._uncancelled(prediction[large], y[large])
        return value, np.where(odds > 0, theta - y * decay, theta * decay - y) / (1.0 + decay)

    def _uncancelled(self, prediction: Array, y: Array) -> Array:
        theta, excess = self.theta, prediction - np.log(y)
        rising, falling = y * np.expm1(excess), theta * np.expm1(-excess)
        return theta * np.log1p(rising / (y + theta)) + y * np.log1p(falling / (y + theta))

    def curvature(self, prediction: Array, y: Array) -> Array:
        decay = np.exp(-np.abs(prediction - log(self.theta)))
        return (y + self.theta) * decay / (1.0 + decay) ** 2

    def check_targets(self, lowest: float, highest: float) -> None:
        if lowest < 0:
            raise InputError(
                f"the negative_binomial loss cannot take negative targets, but one is {lowest:g}"
            )

    def _free_sides(self, y: Array, n_outputs: int) -> Array | None:
        return Poisson()._free_sides(y, n_outputs)

    def _expected_curvature(self, prediction: Array) -> Array:
        return self.theta * special.expit(prediction - log(self.theta))

    def _log_likelihood(self, prediction: Array, y: Array, dispersion: float = 1.0) -> Array:
        return Poisson()._saturated(y, 1.0) + self.widening(y, 0) - self.value(prediction, y)

    def _curvature_range(
        self, prediction: Array, y: Array, curvature: Array, max_change: Array
    ) -> tuple[Array, Array]:
        return exponential_range(curvature, max_change)

    def widening(self, y: Array, order: int) -> Array:
        """The saturated log-likelihood less Poisson's, or its derivative of an `order` by theta."""
        top = int(min(np.max(y, initial=0), len(y)))
        if top < len(y) // 4 and ((whole := y.astype(np.intp)) == y).all():  # few values
            return self.widening(np.arange(top + 1.0), order)[whole]
        theta = self.theta
        share = y / (theta + y)
        if order == 0:
            leading = -0.5 * np.log1p(y / theta)
        else:
            leading = 0.5 * share / theta if order == 1 else -0.5 * share * (2 - share) / theta**2
        return leading + _stirling_rest(theta + y, order) - _stirling_rest(np.array([theta]), order)

    def theta_terms(self, prediction: Array, y: Array) -> Array:
        """Three derivatives of the negative log-likelihood, of shape (3, n).

        With t = log(theta), they are by t, twice by t, and by t and the prediction.
        """
        theta, mean = self.theta, np.exp(np.minimum(prediction, 300.0))
        apart = (y - mean) / (theta + mean)
        short = np.log((theta + y) / (theta + mean)) - apart
        series = apart**2 * (-1 / 2 + apart * (1 / 3 + apart * (-1 / 4 + apart * (1 / 5))))
        score = theta * (np.where(np.abs(apart) < 1e-3, series, short) + self.widening(y, 1))
        second = theta**2 * (apart**2 / (theta + y) + self.widening(y, 2)) + score
        return -np.array([score, second, apart * theta * (mean / (theta + mean))])


def _stirling_rest(x: Array, order: int) -> Array:
    """log Gamma(x) less Stirling's formula, or its first or second derivative."""
    large = np.maximum(x, _SERIES_FROM)
    rest = sum((1, -k, k * (k + 1))[order] * c * large ** (-k - order) for k, c in _STIRLING)
    assert isinstance(rest, np.ndarray)
    near = x[is_near := x < _SERIES_FROM]
    if order == 0:
        formula = (near - 0.5) * np.log(near) - near + 0.5 * np.log(2 * np.pi)
        rest[is_near] = special.gammaln(near) - formula
    elif order == 1:
        rest[is_near] = special.digamma(near) - np.log(near) + 0.5 / near
    else:
        rest[is_near] = special.zeta(2, near) - 1 / near - 0.5 / near**2
    return rest
