"""The base class of losses, and the registry of those that have names."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from lss_dask.objective.deferred import Array, np

NAMED: dict[str, type[Loss]] = {}


@dataclass(frozen=True)
class Traits:
    """What code may need to know about a loss before there is any data."""

    classify: bool = False
    many_classes: bool = False  # it takes more than two
    option: str | None = None  # the option that is its constructor's argument
    of_residual: bool = False  # it depends on prediction - y alone
    quadratic: bool = False
    has_kink: bool = False  # so it is solved smoothed, and has no standard errors
    has_curvature_range: bool = False
    vanishes_at_infinity: bool = False  # so separable rows leave it no minimum
    may_separate: bool = False  # some rows' losses keep falling along `Loss._free_sides`
    likelihood: bool = False  # it is half a distribution's unit deviance
    unit_dispersion: bool = False  # that distribution has no dispersion to estimate
    metric: tuple[str, float] | None = None  # a usual name for this multiple of its mean


class Loss(ABC):
    """A convex loss f(prediction, y) >= 0, applied row by row.

    To use your own, subclass this and give `value` and its first two derivatives by the
    prediction. Each takes two float arrays of shape (n,) and returns one. Set `link` to "log"
    if `predict` should return exp(prediction), or for a classifier to "logit" if the prediction
    is the log-odds. A classifier's y is 0 or 1.
    """

    link: ClassVar[str] = "identity"
    traits: ClassVar[Traits] = Traits()

    def __init_subclass__(cls, name: str | None = None, **keywords: Any) -> None:
        """Registers a subclass that gives a name, as in `class LogCosh(Loss, name="logcosh")`."""
        super().__init_subclass__(**keywords)
        if name is not None:
            NAMED[name] = cls

    @abstractmethod
    def value(self, prediction: Array, y: Array) -> Array:
        """Each row's loss."""

    @abstractmethod
    def slope(self, prediction: Array, y: Array) -> Array:
        """The loss's derivative by the linear prediction."""

    @abstractmethod
    def curvature(self, prediction: Array, y: Array) -> Array:
        """Its second derivative."""

    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        """Both at once. Every pass calls this, so override it if the two share work."""
        return self.value(prediction, y), self.slope(prediction, y)

    def check_targets(self, lowest: float, highest: float) -> None:  # noqa: B027
        """Raise a ValueError if targets in this range lie outside the loss's domain."""

    # The rest serves the solvers, and is no part of the public interface.

    def _for_classes(self, count: int) -> Loss:
        return self

    def _hessian_terms(
        self, prediction: Array, curvature: Array, weight: Array
    ) -> tuple[Array, Array | None]:
        """D and C, both (n, K): a row's weighted Hessian is diag(D_i) - C_i C_i^T."""
        return weight * curvature, None

    def _free_sides(self, y: Array, n_outputs: int) -> Array | None:
        """The direction, 1 or -1, in which each prediction can grow without raising the loss.

        The shape is (n, K), with 0 where there is no such direction. None stands for all zeros.
        """
        return None

    def _expected_curvature(self, prediction: Array) -> Array | None:
        """The Fisher information, or None if it equals the curvature."""
        return None

    def _log_likelihood(self, prediction: Array, y: Array, dispersion: float = 1.0) -> Array:
        """Each row's log-likelihood, with all its constants. This default is a classifier's."""
        return -self.value(prediction, y)

    def _curvature_range(
        self, prediction: Array, y: Array, curvature: Array, max_change: Array
    ) -> tuple[Array, Array]:
        """Bounds on 2 (f(p + u) - f(p) - f'(p) u) / u^2 for |u| <= max_change.

        A loss with `has_curvature_range` defines this, unless it is `quadratic`.
        """
        raise NotImplementedError

    def _long_step_curvature(self, distance: Array, robust_scale: float) -> Array | None:
        """For a loss with linear tails, the curvature of a quadratic with the same slope."""
        return None

    def _rounding_floor(self, error: float, highest_target: float) -> float:
        """The mean loss of a perfect fit whose predictions are off by `error`."""
        if self.link == "log":  # a deviance is a difference of large terms
            return 1e-15 * highest_target
        return error**2

    @property
    def _smoothing(self) -> float:
        return 0.0

    def _smoothed(self, width: float) -> Loss:
        """This loss with its kink, if it has one, smoothed over `width`."""
        return self

    def _smoothing_terms(self, prediction: Array, y: Array) -> tuple[Array, Array]:
        """What the smoothing adds to each row's loss, and each row's duality gap."""
        return np.zeros(prediction.shape), np.zeros(prediction.shape)


class FusedLoss(Loss):
    """A loss whose value and slope come from one computation."""

    @abstractmethod
    def value_and_slope(self, prediction: Array, y: Array) -> tuple[Array, Array]: ...

    def value(self, prediction: Array, y: Array) -> Array:
        return self.value_and_slope(prediction, y)[0]

    def slope(self, prediction: Array, y: Array) -> Array:
        return self.value_and_slope(prediction, y)[1]
