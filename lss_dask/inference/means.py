"""A model's expected values and their derivatives, and intervals for them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from lss_dask.block import Array, Block, Place, row_slices
from lss_dask.errors import InputError, option
from lss_dask.inference.covariance import Covariance
from lss_dask.matrix.forms import as_matrix
from lss_dask.model.model import Model

FIGURES = ("prediction", "std_error", "lower", "upper")
_TILE_VALUES = 2**22


def check_means(model: Model, what: str) -> None:
    if model.coefficients.shape[1] > 1 and not model.has_probabilities:
        raise InputError(f"{what} need probabilities, if there are more than two classes")


def means_and_slopes(model: Model, margins: Array) -> tuple[Array, Array]:
    """Expected values (n, C), and their derivatives by the margins (n, C, K).

    They are a regressor's predictions, the second of two classes' probabilities, or those of each
    of more. A classifier without probabilities gives its margins.
    """
    if model.link == "softmax":
        p = model.probabilities(margins)
        return p, p[:, :, None] * (np.eye(p.shape[1]) - p[:, None])
    if model.link == "log":
        return (means := np.exp(margins)), means[:, :, None]
    if not model.has_probabilities:
        return margins, np.ones((len(margins), 1, 1))
    p = model.probabilities(margins)
    density = np.exp(-0.5 * margins**2) / math.sqrt(2 * math.pi)
    return p[:, 1:], (density if model.link == "probit" else p[:, :1] * p[:, 1:])[:, :, None]


@dataclass(frozen=True, eq=False)
class PredictIntervals:
    """Block function: for each row and each of its expected values, the FIGURES; shape (n, 4 C).

    The error is by the delta method. The interval is made for the margin, or with more than two
    classes for the log odds, and then transformed. `noise` is a variance to add to the margin's.
    """

    model: Model
    found: Covariance
    quantile: float
    noise: float = 0.0

    @staticmethod
    def of(
        model: Model, found: Covariance, level: float, interval: str, dispersion: float
    ) -> PredictIntervals:
        check_means(model, "intervals for predictions")
        if interval not in ("mean", "observation"):
            raise InputError(f"{option('interval')} must be mean or observation, not {interval!r}")
        if interval == "observation" and not model.traits.quadratic:
            raise InputError(f"{option('interval', interval)} needs the squared loss")
        if len(found.features) < len(model.coefficients):
            kind = "absorbed" if model.absorbed else "random"
            raise InputError(
                f"there are no intervals for predictions with {kind} effects, since the summary "
                "lacks those effects' covariance: make them ordinary categories"
            )
        noise = dispersion * (interval == "observation")
        return PredictIntervals(model, found, found.quantile(found.kind, level), noise)

    @property
    def names(self) -> list[str]:
        if self.model.link != "softmax":
            return list(FIGURES)
        return [f"{name}_{label}" for label in self.model.classes or () for name in FIGURES]

    def __call__(self, block: Block, place: Place) -> Array:
        model, margins = self.model, self.model.margins(block, place)
        means, slopes = means_and_slopes(model, margins)
        is_softmax, errors = model.link == "softmax", np.empty(means.shape)
        size = max(_TILE_VALUES // (model.coefficients.size * means.shape[1]), 1)
        for rows in row_slices(len(block), size):
            errors[rows] = self._errors(block.X[rows], slopes[rows] if is_softmax else None)
        errors = np.sqrt(errors**2 + self.noise)
        with np.errstate(all="ignore"):
            if is_softmax:
                half = self.quantile * errors / (means * (1 - means))
                ends = [expit(logit(means) + side * half) for side in (-1, 1)]
            else:
                moved = (margins + side * self.quantile * errors for side in (-1, 1))
                ends = [means_and_slopes(model, each)[0] for each in moved]
                errors = errors * slopes[:, 0]
        return np.stack([means, errors, *ends], axis=2).reshape(len(block), 4 * means.shape[1])

    def _errors(self, X: Array, slopes: Array | None) -> Array:
        """Of the margin, or with `slopes` of each class's probability."""
        n, (side, K) = X.shape[0], self.model.coefficients.shape
        rows = np.column_stack([as_matrix(X).dense(), np.ones(n)])
        if slopes is not None:
            rows = np.einsum("ij,ick->icjk", rows, slopes).reshape(-1, side * K)
        return self.found.errors_of(rows, np.arange(side * K)).reshape(n, -1)
