"""Losses of (prediction, target). They never see the features."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import xlogy

from lss_dask.block import Array
from lss_dask.errors import InputError
from lss_dask.matrix import kernels


class Loss(ABC):
    """A convex loss f(prediction, y) >= 0, applied row by row.

    To use your own, subclass this and give `value` and its first two derivatives by the
    prediction. Each takes two float arrays of shape (n,) and returns one. Set `link` to "log"
    if `predict` should return exp(prediction).
    """

    link: ClassVar[str] = "identity"

    @abstractmethod
    def value(self, prediction: Array, y: Array) -> Array: ...

    @abstractmethod
    def slope(self, prediction: Array, y: Array) -> Array: ...

    @abstractmethod
    def curvature(self, prediction: Array, y: Array) -> Array: ...

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        """Both at once. Override it where they share work: every pass calls it on every row."""
        return self.value(prediction, y), self.slope(prediction, y)

    def check_targets(self, lowest: float, highest: float) -> None:  # noqa: B027
        """Raise a ValueError if targets in this range lie outside the loss's domain."""


class FusedLoss(Loss):
    """A loss whose value and slope come from one computation."""

    @abstractmethod
    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]: ...

    def value(self, prediction: Array, y: Array) -> Array:
        return self.value_and_slope(prediction, y)[0]

    def slope(self, prediction: Array, y: Array) -> Array:
        return self.value_and_slope(prediction, y)[1]


@dataclass(frozen=True)
class Squared(FusedLoss):
    """r^2 / 2, with r = prediction - y."""

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        residual = prediction - y
        return 0.5 * residual * residual, residual

    def curvature(self, prediction: Array, y: Array) -> Array:
        return np.ones_like(prediction)


@dataclass(frozen=True)
class Huber(FusedLoss):
    """r^2 / (2 delta) for |r| <= delta, and |r| - delta / 2 beyond."""

    delta: float

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        residual = prediction - y
        slope = np.minimum(np.maximum(residual / self.delta, -1.0), 1.0)
        return slope * (residual - (0.5 * self.delta) * slope), slope

    def curvature(self, prediction: Array, y: Array) -> Array:
        return (np.abs(prediction - y) <= self.delta) / self.delta


@dataclass(frozen=True)
class Pinball(FusedLoss):
    """scale (sqrt(r^2 + width^2) / 2 + (1/2 - quantile) r).

    At width 0 this is `scale` times the pinball loss; quantile 1/2 with scale 2 gives |r|.
    A positive width rounds the corner, with curvature everywhere, so that Newton's method
    has a Hessian even when few residuals are small.
    """

    quantile: float = 0.5
    scale: float = 1.0
    width: float = 0.0

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        residual = prediction - y
        size = np.sqrt(residual * residual + self.width**2)
        sign = residual / size if self.width else np.sign(residual)
        half, tilt = 0.5 * self.scale, self.scale * (0.5 - self.quantile)
        return half * size + tilt * residual, half * sign + tilt

    def curvature(self, prediction: Array, y: Array) -> Array:
        if not self.width:
            return np.zeros_like(prediction)
        squared = ((prediction - y) / self.width) ** 2 + 1.0
        return (0.5 * self.scale / self.width) / (squared * np.sqrt(squared))

    def rounding_terms(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        """What the rounding adds to each row's loss, and each row's duality gap.

        The gap is the sharp loss less r f'(r). At the rounded problem's minimum, its mean
        bounds how far the sharp objective is above its own minimum.
        """
        distance = np.abs(prediction - y)
        size = np.sqrt(distance * distance + self.width**2)
        excess = (0.5 * self.scale * self.width**2) / (size + distance)
        return excess, excess * distance / size


@dataclass(frozen=True)
class Tweedie(FusedLoss):
    """Half the Tweedie deviance with a log link: Poisson at power 1, gamma at power 2."""

    power: float
    link: ClassVar[str] = "log"

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        if self.power == 1:
            slope = np.exp(prediction) - y
            return slope - y * prediction + xlogy(y, y), slope
        if self.power == 2:
            ratio = y * np.exp(-prediction)
            return ratio - 1.0 + prediction - np.log(y), 1.0 - ratio
        up, down = 2.0 - self.power, 1.0 - self.power
        rising, falling = np.exp(up * prediction), y * np.exp(down * prediction)
        return rising / up - falling / down + y**up / (up * down), rising - falling

    def curvature(self, prediction: Array, y: Array) -> Array:
        if self.power == 1:
            return np.exp(prediction)
        up, down = 2.0 - self.power, 1.0 - self.power
        return up * np.exp(up * prediction) - down * y * np.exp(down * prediction)

    def check_targets(self, lowest: float, highest: float) -> None:
        name = {1.0: "poisson", 2.0: "gamma"}.get(self.power, "tweedie")
        if self.power == 2 and lowest <= 0:
            raise InputError(f"the {name} loss needs positive targets, but one is {lowest:g}")
        if lowest < 0:
            raise InputError(f"the {name} loss cannot take negative targets, but one is {lowest:g}")


@dataclass(frozen=True)
class Logistic(FusedLoss):
    """log(1 + exp(prediction)) - y prediction, for y in {0, 1}."""

    link: ClassVar[str] = "logit"

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        value, slope = np.empty(len(y)), np.empty(len(y))
        kernels.logistic_terms(np.array(prediction, dtype=float), kernels.readable(y), value, slope)
        return value, slope

    def curvature(self, prediction: Array, y: Array) -> Array:
        decay = np.exp(-np.abs(prediction))
        return decay / (1.0 + decay) ** 2


@dataclass(frozen=True)
class Multinomial(FusedLoss):
    """log sum_k exp(prediction_k) - prediction_y, for predictions (n, K) and class numbers y.

    A row's Hessian is diag(p) - p p^T for its probabilities p; `curvature` is the diagonal.
    """

    link: ClassVar[str] = "softmax"

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        shifted = prediction - prediction.max(axis=1, keepdims=True)
        slope = np.exp(shifted)
        total = slope.sum(axis=1)
        slope /= total[:, None]
        labelled = np.arange(len(y)), y.astype(np.intp)
        slope[labelled] -= 1.0
        return np.log(total) - shifted[labelled], slope

    def curvature(self, prediction: Array, y: Array) -> Array:
        probabilities = self.probabilities(prediction)
        return probabilities * (1.0 - probabilities)

    @staticmethod
    def probabilities(prediction: Array) -> Array:
        odds = np.exp(prediction - prediction.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class SquaredHinge(FusedLoss):
    """max(0, 1 - s prediction)^2 with s = +-1; past two classes, summed one against the rest."""

    link: ClassVar[str] = "margin"

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        sign = self._signs(prediction, y)
        shortfall = np.maximum(1.0 - sign * prediction, 0.0)
        value = shortfall * shortfall
        return value if value.ndim == 1 else value.sum(axis=1), -2.0 * sign * shortfall

    def curvature(self, prediction: Array, y: Array) -> Array:
        return 2.0 * (self._signs(prediction, y) * prediction < 1.0)

    @staticmethod
    def _signs(prediction: Array, y: Array) -> Array:
        if prediction.ndim == 2:
            y = y[:, None] == np.arange(prediction.shape[1])
        return 2.0 * y - 1.0


def named_loss(
    name: str, n_classes: int = 2, delta: float = 1.0, quantile: float = 0.5, power: float = 1.5
) -> Loss:
    """The loss that an estimator's `loss` option names."""
    losses: dict[str, Loss] = {
        "squared": Squared(),
        "huber": Huber(delta),
        "absolute": Pinball(0.5, 2.0),
        "quantile": Pinball(quantile),
        "poisson": Tweedie(1.0),
        "gamma": Tweedie(2.0),
        "tweedie": Tweedie(power),
        "logistic": Logistic() if n_classes == 2 else Multinomial(),
        "squared_hinge": SquaredHinge(),
    }
    if name not in losses:
        raise InputError(f"loss must be one of {', '.join(losses)}, not {name!r}")
    return losses[name]
