"""The solver's coordinates. Columns are centred implicitly, so that sparse data stays sparse."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lss_dask.block import Array, Features
from lss_dask.matrix.forms import take_columns


def is_varying(means: Array, deviations: Array) -> Array:
    """Which columns have a standard deviation that is more than the rounding of their mean."""
    return deviations > 1e-14 * np.abs(means)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A point t stands for the prediction sum_j (a_j - centre_j) t_j / scale_j + t_last.

    Points are flat, the ravel of (d + 1, n_outputs). "Coefficients" are the same model in the
    user's units, of shape (d + 1, n_outputs) with the intercept last. `scale` is 1 unless the
    penalty is on standardised columns. `active`, of shape (d + 1,), is False for what cannot
    change the fit: constant columns beside an intercept, or an intercept that is not wanted.
    A value that is farther from the centre than its column's `outlier_limits` is an outlier.
    """

    centre: Array
    scale: Array
    active: Array
    n_outputs: int = 1
    outlier_limits: Array | None = None

    @classmethod
    def for_columns(
        cls, means: Array, deviations: Array, intercept: bool, standardize: bool, n_outputs: int = 1
    ) -> Coordinates:
        varies = is_varying(means, deviations)
        scale = np.where(varies & standardize, deviations, 1.0)
        if intercept:
            return cls(means, scale, np.append(varies, True), n_outputs)
        return cls(np.zeros(len(means)), scale, np.append(varies | (means != 0), False), n_outputs)

    def around(self, columns: Array, medians: Array, limits: Array | float) -> Coordinates:
        """These coordinates, with the `columns` that have outliers centred on their medians.

        Centring on a mean that outliers have moved would make all the other rows look alike.
        """
        if not len(columns):
            return self
        centre, widths = self.centre.copy(), np.full(len(self.centre), np.inf)
        centre[columns] = medians * self.active[-1]
        widths[columns] = limits + np.abs(medians - centre[columns])
        return replace(self, centre=centre, outlier_limits=widths)

    def on(self, columns: Array) -> Coordinates:
        """The coordinates of some columns and the intercept."""
        limits = None if self.outlier_limits is None else self.outlier_limits[columns]
        return Coordinates(
            self.centre[columns],
            self.scale[columns],
            self.active[np.append(columns, -1)],
            self.n_outputs,
            limits if limits is not None and np.isfinite(limits).any() else None,
        )

    @property
    def has_outliers(self) -> bool:
        return self.outlier_limits is not None

    def distances(self, X: Features) -> Array:
        """Each raw row's distance from the centre in outlier limits. An outlier's is over 1."""
        assert self.outlier_limits is not None
        columns = np.flatnonzero(np.isfinite(self.outlier_limits))
        part, shift = take_columns(X, columns).centred(self.centre[columns])
        limits = self.outlier_limits[columns] + np.abs(self.centre[columns] - shift)
        return np.sqrt(part.squared().matvec(limits**-2.0))

    @property
    def size(self) -> int:
        return len(self.active) * self.n_outputs

    @cached_property
    def _scales(self) -> Array:
        return np.append(self.scale, 1.0)

    def coefficients(self, point: Array) -> Array:
        """The model in the user's units. It is linear in the point, of any number of outputs."""
        table = point.reshape(len(self.active), -1)
        table = table / self._scales[:, None]
        table[-1] = table[-1] * self.active[-1] - self.centre @ table[:-1]
        return table

    def point(self, coefficients: Array) -> Array:
        slopes = coefficients[:-1]
        table = np.vstack([slopes * self.scale[:, None], coefficients[-1] + self.centre @ slopes])
        return (table * self.active[:, None]).ravel()

    def gradient(self, raw: Array) -> Array:
        """The gradient by the point, from that by the coefficients."""
        table = raw.astype(float)
        table[:-1] -= self.centre[:, None] * raw[-1]
        table *= (self.active / self._scales)[:, None]
        return table.ravel()

    def hessian_diagonal(self, sums: Array, squares: Array) -> Array:
        """The diagonal, from sum_i h_i [a_i, 1], (d + 1, K), and sum_i h_i a_i^2, (d, K)."""
        centre = self.centre[:, None]
        spread = squares - 2 * centre * sums[:-1] + centre**2 * sums[-1]
        spread = np.maximum(spread, 1e-15 * squares) / self.scale[:, None] ** 2
        return (np.vstack([spread, sums[-1]]) * self.active[:, None]).ravel()

    def hessian(self, raw: Array) -> Array:
        """The (d + 1, d + 1) Hessian by the point, from that by the coefficients of one output."""
        if not self.centre.any():
            units = self.active / self._scales
            return raw * units * units[:, None]
        half = self.gradient(raw).reshape(raw.shape)
        return self.gradient(half.T).reshape(raw.shape)
