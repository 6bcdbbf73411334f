"""The solver's coordinates: centred columns, by algebra, so that sparse data stays sparse."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Features
from lss_dask.matrix.forms import as_matrix


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A point t stands for the prediction sum_j (a_j - centre_j) t_j / scale_j + t_last.

    Points are flat, the ravel of (d + 1, n_outputs). "Coefficients" are the same model in the
    user's units, of shape (d + 1, n_outputs) with the intercept last. `scale` is 1 unless the
    penalty is on standardised columns. `active`, of shape (d + 1,), is False for what cannot
    change the fit: constant columns beside an intercept, or an intercept that is not wanted.
    Where a few rows dominate a column, values over its `reach` from the centre are far out.
    """

    centre: Array
    scale: Array
    active: Array
    n_outputs: int = 1
    reach: Array | None = None

    @classmethod
    def for_columns(
        cls, means: Array, deviations: Array, intercept: bool, standardize: bool, n_outputs: int = 1
    ) -> Coordinates:
        varies = deviations > 1e-14 * np.abs(means)
        scale = np.where(varies & standardize, deviations, 1.0)
        if intercept:
            return cls(means, scale, np.append(varies, True), n_outputs)
        return cls(np.zeros(len(means)), scale, np.append(varies | (means != 0), False), n_outputs)

    def around(self, columns: Array, medians: Array, reach: Array | float) -> Coordinates:
        """Centred on the medians of columns with extreme values.

        Less a mean that those have dragged away, the other rows would all look alike.
        """
        if not len(columns):
            return self
        centre, reaches = self.centre.copy(), np.full(len(self.centre), np.inf)
        centre[columns] = medians * self.active[-1]
        reaches[columns] = reach + np.abs(medians - centre[columns])
        return replace(self, centre=centre, reach=reaches)

    def on(self, columns: Array) -> Coordinates:
        """Of some columns and the intercept."""
        reach = None if self.reach is None else self.reach[columns]
        return Coordinates(
            self.centre[columns],
            self.scale[columns],
            self.active[np.append(columns, -1)],
            self.n_outputs,
            reach if reach is not None and np.isfinite(reach).any() else None,
        )

    @property
    def has_outliers(self) -> bool:
        return self.reach is not None

    def distances(self, X: Features) -> Array:
        """How far out each raw row lies. Over 1 is beyond the `reach` of some column."""
        assert self.reach is not None
        columns = np.flatnonzero(np.isfinite(self.reach))
        places = np.full(len(self.reach), -1)
        places[columns] = np.arange(len(columns))
        part = as_matrix(as_matrix(X).moved(places, len(columns)))
        part, shift = part.centred(self.centre[columns])
        reach = self.reach[columns] + np.abs(self.centre[columns] - shift)
        return np.sqrt(part.squared().matvec(reach**-2.0))

    @property
    def size(self) -> int:
        return len(self.active) * self.n_outputs

    def coefficients(self, point: Array) -> Array:
        """Linear in the point, which may have any number of outputs."""
        table = point.reshape(len(self.active), -1)
        table = table / np.append(self.scale, 1.0)[:, None]
        table[-1] = table[-1] * self.active[-1] - self.centre @ table[:-1]
        return table

    def point(self, coefficients: Array) -> Array:
        slopes = coefficients[:-1]
        table = np.vstack([slopes * self.scale[:, None], coefficients[-1] + self.centre @ slopes])
        return (table * self.active[:, None]).ravel()

    def gradient(self, raw: Array) -> Array:
        """The gradient by the point, from that by the coefficients."""
        table = np.append(-self.centre, 0.0)[:, None] * raw[-1]
        table += raw
        table *= (self.active / np.append(self.scale, 1.0))[:, None]
        return table.ravel()

    def hessian_diagonal(self, sums: Array, squares: Array) -> Array:
        """From sum_i h_i [a_i, 1], of shape (d + 1, K), and sum_i h_i a_i^2, of shape (d, K)."""
        centre = self.centre[:, None]
        spread = squares - 2 * centre * sums[:-1] + centre**2 * sums[-1]
        spread = np.maximum(spread, 1e-15 * squares) / self.scale[:, None] ** 2
        return (np.vstack([spread, sums[-1]]) * self.active[:, None]).ravel()

    def hessian(self, raw: Array) -> Array:
        """The (d + 1, d + 1) Hessian by the point, from that by the coefficients of one output."""
        if not self.centre.any():
            units = self.active / np.append(self.scale, 1.0)
            return raw * units * units[:, None]
        half = self.gradient(raw).reshape(raw.shape)
        return self.gradient(half.T).reshape(raw.shape)
