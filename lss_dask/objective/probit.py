"""The probit loss, with all its digits in both tails."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import pi
from typing import ClassVar

from lss_dask.errors import InputError
from lss_dask.objective.deferred import Array, np, special
from lss_dask.objective.loss import Loss
from lss_dask.objective.losses import Logistic
from lss_dask.tags import tagged

_THIRD_DERIVATIVE = 0.3  # its largest size is 0.2958
_SERIES_FROM = 200.0


@tagged("probit-loss")
@dataclass(frozen=True)
class Probit(Loss, name="probit"):
    """-log Phi(s prediction), with Phi the normal distribution function and s = 2 y - 1."""

    link: ClassVar[str] = "probit"
    traits = replace(Logistic.traits, many_classes=False)

    def value(self, prediction: Array, y: Array) -> Array:
        return -special.log_ndtr((2.0 * y - 1.0) * prediction)

    def slope(self, prediction: Array, y: Array) -> Array:
        sign = 2.0 * y - 1.0
        return -sign * _hazard(sign * prediction)

    def curvature(self, prediction: Array, y: Array) -> Array:
        margin = (2.0 * y - 1.0) * prediction
        near = np.clip(margin, -_SERIES_FROM, _SERIES_FROM)
        hazard = _hazard(near)
        # Far on the wrong side the hazard cancels the margin, and a series takes over.
        small = np.minimum(margin, -_SERIES_FROM) ** -2.0
        return np.where(
            margin < -_SERIES_FROM, 1.0 - small + 6.0 * small * small, hazard * (hazard + near)
        )

    def _for_classes(self, count: int) -> Loss:
        if count > 2:
            raise InputError(
                f"the probit loss takes two classes, and the target has {count}; "
                "or use loss='logistic'. Only binary classification is supported."
            )
        return self

    def _free_sides(self, y: Array, n_outputs: int) -> Array:
        return 2.0 * y[:, None] - 1.0

    def _expected_curvature(self, prediction: Array) -> Array:
        return _hazard(prediction) * _hazard(-prediction)

    def _curvature_range(
        self, prediction: Array, y: Array, curvature: Array, max_change: Array
    ) -> tuple[Array, Array]:
        change = _THIRD_DERIVATIVE * max_change / 3
        return curvature - change, np.minimum(curvature + change, 1.0)


def _hazard(margin: Array) -> Array:
    """The normal density over Phi."""
    return (2 / pi) ** 0.5 / special.erfcx(-(0.5**0.5) * margin)
