"""The coefficients' covariance of each kind, and which of their combinations are estimable."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lss_dask.block import Array, Features, row_slices
from lss_dask.matrix.coordinates import is_varying
from lss_dask.model.model import Model
from lss_dask.tags import tagged

PLAIN, ROBUST, CLUSTERED = "", "robust_", "cluster_"  # the prefixes of the tables' columns
NOT_ESTIMABLE = 1e-5  # from this share of its length in the null space, a contrast has no error
_TILE_VALUES = 2**22


@tagged("shrinkage")
@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Under a penalty: each coefficient's effective degrees of freedom, and the loss's Hessian."""

    edf: Array
    information: Array


@tagged("marginal-likelihood")
@dataclass(frozen=True)
class Marginal:
    """What integrating random effects out adds to the log-likelihood, with its standard `error`.

    `n_parameters` counts the fixed coefficients, the covariances' entries and the dispersion.
    """

    added: float
    error: float
    n_parameters: int


@tagged("covariance")
@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of m coefficients: one for each of `features` (d is the intercept) and output.

    The covariance of each kind is B M B^T, with B the `basis` and M among `matrices`. Unlike that
    product, M is well conditioned. Row j of `null_parts` is the part of coefficient j in the
    Hessian's null space, as a share of its length in `lengths`. `reasons` says why a coefficient
    has no error, or is "". `shortfall` is how far the summed loss could still fall, in units of the
    dispersion. `clustering` describes the clusters, if there are any. `cautions` are warnings.
    Intervals and bands use the covariance of one `kind`. The kinds that have `t_degrees` are
    referred to Student's t, and the others to the normal distribution.
    """

    features: Array
    values: Array
    basis: Array
    matrices: dict[str, Array]
    null_parts: Array
    lengths: Array
    reasons: Array
    n_coefficients: float
    shortfall: float
    shrinkage: Shrinkage | None = None
    clustering: dict[str, Any] = field(default_factory=dict)
    n_doubtful: int = 0  # the most of `n_coefficients` that may be redundant
    is_perfect_fit: bool = False
    cautions: tuple[str, ...] = ()
    marginal: Marginal | None = None
    kind: str = PLAIN
    t_degrees: dict[str, float] = field(default_factory=dict)

    @property
    def n_clusters(self) -> float:
        """Of two ways, the fewer. It is infinite without clusters."""
        return min(self.clustering["clusters"].values()) if self.clustering else np.inf

    def degrees_of_freedom(self, kind: str) -> float:
        """The degrees of freedom of Student's t. Infinity stands for the normal distribution."""
        return self.t_degrees.get(kind, np.inf)

    def quantile(self, kind: str, level: float) -> float:
        from scipy.special import ndtri, stdtrit

        df, share = self.degrees_of_freedom(kind), 0.5 + level / 2
        return float(ndtri(share) if np.isinf(df) else stdtrit(df, share))

    def errors(self, kind: str) -> Array:
        return np.sqrt(np.where(self.failures(kind) == "", np.abs(self._variances[kind]), np.nan))

    def failures(self, kind: str) -> Array:
        """Why each coefficient has no error of this kind, or ""."""
        own = self.failures_of(self._variances[kind], self._variances[PLAIN])
        return np.where(self.reasons == "", own, self.reasons)

    def failures_of(self, variances: Array, plain: Array | float) -> Array:
        """Why each of `variances` gives no error, or "". `plain` are the classical variances."""
        # Where a sandwich is truly 0, the scores that a fit leaves give it up to 2 `shortfall`
        # times the plain variance. That bound is loose for many rows, so it is capped.
        floor = np.clip(10 * self.shortfall, 1e-12, 1e-4) * np.abs(plain)
        found = [np.isnan(variances), variances < -floor, variances < floor]
        return np.select(found, ["saturated", "negative_variance", "singular"], "")

    @cached_property
    def _variances(self) -> dict[str, Array]:
        return {kind: _diagonal(self.basis, matrix) for kind, matrix in self.matrices.items()}

    def among(self, kind: str, places: Array, contrasts: Array | None = None) -> Array:
        """The covariance of the coefficients at `places`, or of `contrasts` times those."""
        rows = self.basis[places] if contrasts is None else contrasts @ self.basis[places]
        return rows @ self.matrices[kind] @ rows.T

    def places(self, features: Array, output: int | None = None) -> Array:
        """The positions of these features' coefficients, for one output or for all."""
        n_outputs = len(self.values) // len(self.features)
        outputs = np.arange(n_outputs) if output is None else output
        found = np.flatnonzero(np.isin(self.features, features))
        return (found[:, None] * n_outputs + outputs).ravel()

    def errors_of(self, contrasts: Features, places: Array) -> Array:
        """The standard error of each row of `contrasts` times the coefficients at `places`."""
        if contrasts.shape[0] > (size := max(_TILE_VALUES // self.basis.shape[1], 1)):
            tiles = row_slices(contrasts.shape[0], size)
            return np.concatenate([self.errors_of(contrasts[rows], places) for rows in tiles])
        rows = contrasts @ self.basis[places]
        own, plain = (_diagonal(rows, self.matrices[kind]) for kind in (self.kind, PLAIN))
        is_known = self.is_estimable(contrasts, places) & (self.failures_of(own, plain) == "")
        return np.sqrt(np.where(is_known, np.abs(own), np.nan))

    def is_estimable(self, contrasts: Features, places: Array) -> Array:
        """Whether the data fixes each row of `contrasts`, which may be sparse."""
        lengths = self.lengths[places]
        outside = np.linalg.norm(contrasts @ (lengths[:, None] * self.null_parts[places]), axis=1)
        return outside <= NOT_ESTIMABLE * np.sqrt((contrasts * contrasts) @ lengths**2)


def ridge_diagonal(model: Model) -> Array:
    """The Hessian of the objective's ridge, in the coefficients' own units; shape (d,)."""
    weights = 1.0 if model.penalty_weights is None else model.penalty_weights
    is_scaled = is_varying(model.means, model.deviations) & model.options["standardize"]
    strength = model.alpha * (1 - model.options["l1_ratio"])
    return strength * weights * np.where(is_scaled, model.deviations**2, 1.0)


def _diagonal(rows: Array, matrix: Array) -> Array:
    return np.einsum("ij,ij->i", rows @ matrix, rows)
