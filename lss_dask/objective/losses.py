"""Losses of (prediction, target). They never see the features."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from lss_dask.errors import InputError
from lss_dask.objective.compound_poisson import compound_poisson_peak
from lss_dask.objective.deferred import Array, np, special
from lss_dask.objective.loss import NAMED, FusedLoss, Loss, Traits
from lss_dask.tags import tagged

_LOGISTIC_THIRD_DERIVATIVE = 1 / (6 * 3**0.5)
LARGE_TARGET = 1e5
_LARGEST_EXPONENT = 200.0  # far past the point where a bound on sensitivity reaches 1


@tagged("squared-loss")
@dataclass(frozen=True)
class Squared(FusedLoss, name="squared"):
    """r^2 / 2, with r = prediction - y."""

    traits = Traits(of_residual=True, quadratic=True, has_curvature_range=True, likelihood=True)

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        residual = prediction - y
        return 0.5 * residual * residual, residual

    def curvature(self, prediction: Array, y: Array) -> Array:
        return np.ones_like(prediction)

    def _log_likelihood(self, prediction: Array, y: Array, dispersion: float = 1.0) -> Array:
        return -self.value(prediction, y) / dispersion - 0.5 * np.log(2 * np.pi * dispersion)


@tagged("huber-loss")
@dataclass(frozen=True)
class Huber(FusedLoss, name="huber"):
    """r^2 / (2 delta) for |r| <= delta, and |r| - delta / 2 beyond."""

    delta: float = 1.0
    traits = Traits(option="delta", of_residual=True, has_curvature_range=True)

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        residual = prediction - y
        slope = np.minimum(np.maximum(residual / self.delta, -1.0), 1.0)
        return slope * (residual - (0.5 * self.delta) * slope), slope

    def curvature(self, prediction: Array, y: Array) -> Array:
        return (np.abs(prediction - y) <= self.delta) / self.delta

    def _curvature_range(
        self, prediction: Array, y: Array, curvature: Array, max_change: Array
    ) -> tuple[Array, Array]:
        distance = np.abs(np.abs(prediction - y) - self.delta)
        return _range_across_a_jump(curvature, 1 / self.delta, distance, max_change)

    def _long_step_curvature(self, distance: Array, robust_scale: float) -> Array:
        return 1.0 / np.maximum(distance, max(self.delta, robust_scale))

    def _rounding_floor(self, error: float, highest_target: float) -> float:
        return error**2 / self.delta


@tagged("pinball-loss")
@dataclass(frozen=True)
class Pinball(FusedLoss, name="quantile"):
    """scale (sqrt(r^2 + width^2) / 2 + (1/2 - quantile) r).

    At width 0 this is `scale` times the pinball loss; quantile 1/2 with scale 2 gives |r|.
    A positive width smooths the kink, with curvature everywhere, so that Newton's method
    has a Hessian even when few residuals are small.
    """

    quantile: float = 0.5
    scale: float = 1.0
    width: float = 0.0
    traits = Traits(option="quantile", of_residual=True, has_kink=True, metric=("pinball", 1))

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

    def _long_step_curvature(self, distance: Array, robust_scale: float) -> Array:
        return 0.5 * self.scale / np.maximum(distance, max(self.width, robust_scale))

    def _rounding_floor(self, error: float, highest_target: float) -> float:
        return error

    @property
    def _smoothing(self) -> float:
        return self.width

    def _smoothed(self, width: float) -> Pinball:
        return replace(self, width=width)

    def _smoothing_terms(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        """What the smoothing adds, and the duality gap: the unsmoothed loss less r f'(r).

        At the smoothed problem's minimum, the mean gap bounds how far the unsmoothed objective is
        above its own minimum.
        """
        distance = np.abs(prediction - y)
        size = np.sqrt(distance * distance + self.width**2)
        excess = (0.5 * self.scale * self.width**2) / (size + distance)
        return excess, excess * distance / size


@tagged("absolute-loss")
@dataclass(frozen=True)
class Absolute(Pinball, name="absolute"):
    """|r|."""

    scale: float = 2.0
    traits = Traits(of_residual=True, has_kink=True)


@tagged("tweedie-loss")
@dataclass(frozen=True)
class Tweedie(FusedLoss, name="tweedie"):
    """Half the Tweedie deviance with a log link: Poisson at power 1, gamma at power 2."""

    power: float = 1.5
    link: ClassVar[str] = "log"
    traits = Traits(
        option="power",
        has_curvature_range=True,
        may_separate=True,
        likelihood=True,
        metric=("deviance", 2),
    )

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        value, slope = self._plain_terms(prediction, y)
        if self.power < 2 and np.max(y, initial=0) > LARGE_TARGET:
            large = np.flatnonzero(y > LARGE_TARGET)
            value[large] = self._uncancelled(prediction[large], y[large])
        return value, slope

    def _uncancelled(self, prediction: Array, y: Array) -> Array:
        """The loss of large targets, where the plain formula loses its digits by cancellation."""
        up, down, excess = 2.0 - self.power, 1.0 - self.power, prediction - np.log(y)
        falling = np.expm1(down * excess) / down if down else excess
        return y**up * (np.expm1(up * excess) / up - falling)

    def _falling(self, prediction: Array, y: Array) -> Array:
        """y exp((1 - power) prediction), which is 0 for y = 0 however low the prediction."""
        return y * np.exp(np.minimum((1.0 - self.power) * prediction, 700.0))

    def _plain_terms(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        if self.power == 1:
            slope = np.exp(prediction) - y
            return slope + y * (np.log(np.maximum(y, 1e-300)) - prediction), slope
        if self.power == 2:
            ratio = y * np.exp(-prediction)
            return ratio - 1.0 + prediction - np.log(y), 1.0 - ratio
        up, down = 2.0 - self.power, 1.0 - self.power
        rising, falling = np.exp(up * prediction), self._falling(prediction, y)
        return rising / up - falling / down + y**up / (up * down), rising - falling

    def curvature(self, prediction: Array, y: Array) -> Array:
        if self.power == 1:
            return np.exp(prediction)
        up, down = 2.0 - self.power, 1.0 - self.power
        return up * np.exp(up * prediction) - down * self._falling(prediction, y)

    def _free_sides(self, y: Array, n_outputs: int) -> Array | None:
        return None if y.all() else -1.0 * (y[:, None] == 0)

    def check_targets(self, lowest: float, highest: float) -> None:
        name = {1.0: "poisson", 2.0: "gamma"}.get(self.power, "tweedie")
        if self.power == 2 and lowest <= 0:
            raise InputError(f"the {name} loss needs positive targets, but one is {lowest:g}")
        if lowest < 0:
            raise InputError(f"the {name} loss cannot take negative targets, but one is {lowest:g}")

    def _expected_curvature(self, prediction: Array) -> Array | None:
        return None if self.power == 1 else np.exp((2 - self.power) * prediction)

    def _curvature_range(
        self, prediction: Array, y: Array, curvature: Array, max_change: Array
    ) -> tuple[Array, Array]:
        return exponential_range(curvature, max_change)

    def _log_likelihood(self, prediction: Array, y: Array, dispersion: float = 1.0) -> Array:
        """At power 1 this is the Poisson log-likelihood, which ignores the dispersion."""
        dispersion = 1.0 if self.power == 1 else dispersion
        return self._saturated(y, dispersion) - self.value(prediction, y) / dispersion

    def _saturated(self, y: Array, dispersion: float) -> Array:
        """The log-likelihood of a perfect prediction."""
        if self.power == 1:
            return special.xlogy(y, y) - y - special.gammaln(y + 1.0)
        if self.power == 2:
            shape = 1.0 / dispersion
            return shape * (np.log(shape) - 1.0) - special.gammaln(shape) - np.log(y)
        found, positive = np.zeros(len(y)), y[y > 0]
        found[y > 0] = compound_poisson_peak(positive, self.power, dispersion)
        return found

    def _rounding_floor(self, error: float, highest_target: float) -> float:
        return super()._rounding_floor(error, highest_target ** (2 - self.power))


@tagged("poisson-loss")
@dataclass(frozen=True)
class Poisson(Tweedie, name="poisson"):
    power: float = 1.0
    traits = replace(Tweedie.traits, option=None, unit_dispersion=True)


@tagged("gamma-loss")
@dataclass(frozen=True)
class Gamma(Tweedie, name="gamma"):
    power: float = 2.0
    traits = replace(Tweedie.traits, option=None)


@tagged("logistic-loss")
@dataclass(frozen=True)
class Logistic(FusedLoss, name="logistic"):
    """log(1 + exp(prediction)) - y prediction, for y in {0, 1}."""

    link: ClassVar[str] = "logit"
    traits = Traits(
        classify=True,
        many_classes=True,
        has_curvature_range=True,
        vanishes_at_infinity=True,
        may_separate=True,
        likelihood=True,
        unit_dispersion=True,
        metric=("log_loss", 1),
    )

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        from lss_dask.matrix import kernels

        value, slope = np.empty(len(y)), np.empty(len(y))
        kernels.logistic_terms(np.array(prediction, dtype=float), kernels.readable(y), value, slope)
        return value, slope

    def curvature(self, prediction: Array, y: Array) -> Array:
        decay = np.exp(-np.abs(prediction))
        return decay / (1.0 + decay) ** 2

    def _free_sides(self, y: Array, n_outputs: int) -> Array:
        return 2.0 * y[:, None] - 1.0

    def _for_classes(self, count: int) -> Loss:
        return Multinomial() if count > 2 else self

    def _curvature_range(
        self, prediction: Array, y: Array, curvature: Array, max_change: Array
    ) -> tuple[Array, Array]:
        change = _LOGISTIC_THIRD_DERIVATIVE * max_change / 3
        return curvature - change, np.minimum(curvature + change, 0.25)


@tagged("multinomial-loss")
@dataclass(frozen=True)
class Multinomial(FusedLoss):
    """log sum_k exp(prediction_k) - prediction_y, for predictions (n, K) and class numbers y.

    A row's Hessian is diag(p) - p p^T for its probabilities p; `curvature` is the diagonal.
    """

    link: ClassVar[str] = "softmax"
    traits = replace(Logistic.traits, has_curvature_range=False)

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        shifted = prediction - prediction.max(axis=1, keepdims=True)
        slope = np.exp(shifted)
        labelled = np.arange(len(y)), y.astype(np.intp)
        own, slope[labelled] = slope[labelled], 0.0
        others = slope.sum(axis=1)  # 1 - p would round to 0, which a row's size may magnify
        slope[labelled], total = -others, own + others
        slope /= total[:, None]
        return np.log(total) - shifted[labelled], slope

    def curvature(self, prediction: Array, y: Array) -> Array:
        probabilities = self.probabilities(prediction)
        return probabilities * (1.0 - probabilities)

    def _hessian_terms(
        self, prediction: Array, curvature: Array, weight: Array
    ) -> tuple[Array, Array]:
        probabilities = self.probabilities(prediction)
        if probabilities.max(initial=0) > 1 - 1e-6:
            # For a near-certain class, p - p^2 cancels. Capping its odds changes the terms by 1e-6.
            rest = np.where(probabilities > 0.5, 0.0, probabilities).sum(axis=1, keepdims=True)
            probabilities = np.minimum(probabilities, 1e6 * rest)
            total = np.maximum(probabilities.sum(axis=1, keepdims=True), 1e-300)
            return weight * probabilities, np.sqrt(weight) * (probabilities / np.sqrt(total))
        return weight * probabilities, np.sqrt(weight) * probabilities

    def _free_sides(self, y: Array, n_outputs: int) -> Array:
        """Directions are relative to the prediction for the row's own class."""
        return -1.0 * (y[:, None] != np.arange(n_outputs))

    @staticmethod
    def probabilities(prediction: Array) -> Array:
        odds = np.exp(prediction - prediction.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)


@tagged("squared-hinge-loss")
@dataclass(frozen=True)
class SquaredHinge(FusedLoss, name="squared_hinge"):
    """max(0, 1 - s prediction)^2 with s = +-1; past two classes, summed one against the rest."""

    link: ClassVar[str] = "margin"
    traits = Traits(classify=True, many_classes=True, has_curvature_range=True)

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        sign = self._signs(prediction, y)
        shortfall = np.maximum(1.0 - sign * prediction, 0.0)
        value = shortfall * shortfall
        return value if value.ndim == 1 else value.sum(axis=1), -2.0 * sign * shortfall

    def curvature(self, prediction: Array, y: Array) -> Array:
        return 2.0 * (self._signs(prediction, y) * prediction < 1.0 - 1e-14)

    def _free_sides(self, y: Array, n_outputs: int) -> Array:
        return 2.0 * (y[:, None] == (np.arange(n_outputs) if n_outputs > 1 else 1)) - 1.0

    def _curvature_range(
        self, prediction: Array, y: Array, curvature: Array, max_change: Array
    ) -> tuple[Array, Array]:
        distance = np.abs(1 - self._signs(prediction, y) * prediction)
        return _range_across_a_jump(curvature, 2.0, distance, max_change)

    @staticmethod
    def _signs(prediction: Array, y: Array) -> Array:
        if prediction.ndim == 2:
            y = y[:, None] == np.arange(prediction.shape[1])
        return 2.0 * y - 1.0


def loss_names(classify: bool | None = None) -> tuple[str, ...]:
    """The names of the classification losses, of the others, or of all."""
    wanted = (True, False) if classify is None else (classify,)
    return tuple(name for w in wanted for name, kind in NAMED.items() if kind.traits.classify == w)


def traits_of(loss: str | Loss) -> Traits:
    """The traits of a loss or its name. An unknown name, as of a user's loss, has the defaults."""
    return NAMED.get(loss, Loss).traits if isinstance(loss, str) else loss.traits


def named_loss(name: str, n_classes: int = 2, **options: Any) -> Loss:
    """The loss that an estimator's `loss` names. It takes its own option, unless that is "auto"."""
    if name not in NAMED:
        raise InputError(f"loss must be one of {', '.join(NAMED)}, not {name!r}")
    kind: Any = NAMED[name]
    value = options.get(kind.traits.option)
    return (kind() if value in (None, "auto") else kind(value))._for_classes(n_classes)


def exponential_range(curvature: Array, max_change: Array) -> tuple[Array, Array]:
    """The curvature's range for a loss with |f'''| <= f'', so that f'' grows by at most e^|u|."""
    change = curvature * np.exp(np.minimum(max_change, _LARGEST_EXPONENT)) * max_change / 3
    return curvature - change, curvature + change


def _range_across_a_jump(
    curvature: Array, peak: float, distance: Array, max_change: Array
) -> tuple[Array, Array]:
    """The curvature's range if it jumps between 0 and `peak`, `distance` from the prediction."""
    change = peak * np.square(np.fmax(1 - distance / max_change, 0.0))
    return curvature - change, np.minimum(curvature + change, peak)
