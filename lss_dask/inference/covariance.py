"""The coefficients' covariance of each kind, and which of their combinations are estimable."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.coordinates import is_varying
from lss_dask.model.model import Model

PLAIN, ROBUST, CLUSTERED = "", "robust_", "cluster_"  # the prefixes of the tables' columns
NOT_ESTIMABLE = 1e-5  # from this share of its length in the null space, a contrast has no error


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Under a penalty: each coefficient's effective degrees of freedom, and the loss's Hessian."""

    edf: Array
    information: Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of m coefficients: one for each of `features` (d is the intercept) and output.

    `matrices` has one of side m for each kind. Row j of `null_parts` is the part of coefficient j
    in the Hessian's null space, as a share of its length in `lengths`. `reasons` says why a
    coefficient has no error, or is "". `clustering` describes the clusters, if there are any.
    """

    features: Array
    values: Array
    matrices: dict[str, Array]
    null_parts: Array
    lengths: Array
    reasons: Array
    n_coefficients: float
    shrinkage: Shrinkage | None = None
    clustering: dict[str, Any] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        """The kind of covariance that intervals and bands use."""
        return CLUSTERED if self.clustering else PLAIN

    def degrees_of_freedom(self, kind: str) -> float:
        """The degrees of freedom of Student's t. Infinity stands for the normal distribution."""
        return min(self.clustering["clusters"].values()) - 1 if kind == CLUSTERED else np.inf

    def quantile(self, kind: str, level: float) -> float:
        from scipy.special import ndtri, stdtrit

        df, share = self.degrees_of_freedom(kind), 0.5 + level / 2
        return float(ndtri(share) if np.isinf(df) else stdtrit(df, share))

    def errors(self, kind: str) -> Array:
        return _roots(np.diagonal(self.matrices[kind]), self.reasons == "", kind)

    def places(self, features: Array, output: int | None = None) -> Array:
        """The positions of these features' coefficients, for one output or for all."""
        n_outputs = len(self.values) // len(self.features)
        outputs = np.arange(n_outputs) if output is None else output
        found = np.flatnonzero(np.isin(self.features, features))
        return (found[:, None] * n_outputs + outputs).ravel()

    def errors_of(self, contrasts: Array, places: Array) -> Array:
        """The standard error of each row of `contrasts` times the coefficients at `places`."""
        scaled = contrasts * self.lengths[places]
        outside = np.linalg.norm(scaled @ self.null_parts[places], axis=1)
        is_estimable = outside <= NOT_ESTIMABLE * np.linalg.norm(scaled, axis=1)
        block = self.matrices[self.kind][np.ix_(places, places)]
        return _roots(np.einsum("ij,ij->i", contrasts @ block, contrasts), is_estimable, self.kind)


def ridge_diagonal(model: Model) -> Array:
    """The Hessian of the objective's ridge, in the coefficients' own units; shape (d,)."""
    weights = 1.0 if model.penalty_weights is None else model.penalty_weights
    is_scaled = is_varying(model.means, model.deviations) & model.options["standardize"]
    strength = model.alpha * (1 - model.options["l1_ratio"])
    return strength * weights * np.where(is_scaled, model.deviations**2, 1.0)


def _roots(variances: Array, is_known: Array, kind: str) -> Array:
    """Standard errors, or NaN. Only two-way clustering gives truly negative variances."""
    is_known = is_known & ~((variances < 0) & (kind == CLUSTERED))
    return np.where(is_known, np.sqrt(np.abs(variances)), np.nan)
