"""The coefficients' covariance, of each kind, and which of their combinations the data fixes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.model.model import Model

PLAIN, ROBUST, CLUSTERED = "", "robust_", "cluster_"  # as the tables' columns start
LOOSE = 1e-5


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Under a penalty: each coefficient's effective degrees of freedom, and the loss's Hessian."""

    freedom: Array
    information: Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of m coefficients: each output's, for each of `features`, in which d is the intercept.

    `matrices` has one of side m for each kind. Row j of `loose` is the part of coefficient j that
    lies along directions that the data does not fix, as a share of its length in `lengths`.
    `reasons` says why a coefficient has no error, or is "". `facts` describe the clusters.
    """

    features: Array
    values: Array
    matrices: dict[str, Array]
    loose: Array
    lengths: Array
    reasons: Array
    n_coefficients: float
    shrinkage: Shrinkage | None = None
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        """That of the intervals and bands."""
        return CLUSTERED if self.facts else PLAIN

    def freedom(self, kind: str) -> float:
        """Of Student's t. Infinity stands for the normal distribution."""
        return min(self.facts["clusters"].values()) - 1 if kind == CLUSTERED else np.inf

    def quantile(self, kind: str, level: float) -> float:
        from scipy.special import ndtri, stdtrit

        freedom, share = self.freedom(kind), 0.5 + level / 2
        return float(ndtri(share) if np.isinf(freedom) else stdtrit(freedom, share))

    def errors(self, kind: str) -> Array:
        return _roots(np.diagonal(self.matrices[kind]), self.reasons == "", kind)

    def places(self, features: Array, output: int | None = None) -> Array:
        """Where the coefficients of these features are, if they are here: of one output, or all."""
        n_outputs = len(self.values) // len(self.features)
        outputs = np.arange(n_outputs) if output is None else output
        return (
            np.flatnonzero(np.isin(self.features, features))[:, None] * n_outputs + outputs
        ).ravel()

    def errors_of(self, contrasts: Array, places: Array) -> Array:
        """The standard error of each row of `contrasts` times the coefficients at `places`."""
        scaled = contrasts * self.lengths[places]
        outside = np.linalg.norm(scaled @ self.loose[places], axis=1)
        is_fixed = outside <= LOOSE * np.linalg.norm(scaled, axis=1)
        block = self.matrices[self.kind][np.ix_(places, places)]
        return _roots(np.einsum("ij,ij->i", contrasts @ block, contrasts), is_fixed, self.kind)


def ridge_diagonal(model: Model) -> Array:
    """The Hessian of the objective's ridge, in the coefficients' own units; shape (d,)."""
    weights = 1.0 if model.penalty_weights is None else model.penalty_weights
    is_scaled = (model.deviations > 1e-14 * np.abs(model.means)) & model.options["standardize"]
    strength = model.alpha * (1 - model.options["l1_ratio"])
    return strength * weights * np.where(is_scaled, model.deviations**2, 1.0)


def _roots(variances: Array, is_known: Array, kind: str) -> Array:
    """Only a difference of two ways of clustering is below 0 by more than rounding."""
    is_known = is_known & ~((variances < 0) & (kind == CLUSTERED))
    return np.where(is_known, np.sqrt(np.abs(variances)), np.nan)
