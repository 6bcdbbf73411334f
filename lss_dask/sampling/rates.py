"""The default solver's sampling rule: local sensitivities from a few random probes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block
from lss_dask.matrix import kernels
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.sampling.sample import scale_for_size

# Shares of the sample for: local leverage f'' q, the gradient column |f'| sqrt(q), q, all rows.
MIXTURES = {
    "local": (0.6, 0.25, 0.1, 0.05),
    "leverage": (0.0, 0.0, 0.95, 0.05),
    "uniform": (0.0, 0.0, 0.0, 1.0),
}
_CERTAIN = 1e12


@dataclass(frozen=True, eq=False)
class Scorer:
    """Turns a row's derivatives into the rate at which it is sampled.

    `probes`, of shape (d + 1, k) in the user's units, make |[a, 1] probes|^2 an estimate of
    q = a^T H^-1 a. `output_scales` put outputs with little curvature, such as rare classes,
    on a par with the others.
    """

    probes: Array
    output_scales: Array
    seeds: tuple[int, ...]
    limit: int
    factors: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)
    outlier_coordinates: Coordinates | None = None  # given only if they have outlier limits

    def with_outliers(self, rates: Array, block: Block) -> Array:
        """The rates, with the farthest outliers made certain, as they mask each other's scores."""
        rates = np.minimum(rates, _CERTAIN)
        if self.outlier_coordinates is not None:
            with np.errstate(all="ignore"):
                distances = self.outlier_coordinates.distances(block.X)
            found = np.flatnonzero((distances > 1) & (block.weight is None or block.weight > 0))
            room = 20 + int(0.1 * np.fmin(rates, 1.0).sum())
            rates[found[np.argsort(-distances[found], kind="stable")[:room]]] = _CERTAIN
        return rates

    def rates(self, slope: Array, curvature: Array, q: Array, weight: Array | None) -> Array:
        """Each row's sampling rate, from derivatives of shape (n, outputs)."""
        if slope.shape[1] > 1:
            slope, curvature = (
                np.sqrt(slope**2 @ self.output_scales),
                curvature @ self.output_scales,
            )
        rates = kernels.mixed_rates(slope.ravel(), curvature.ravel(), q, np.array(self.factors))
        return rates if weight is None else rates * weight

    def calibrated(
        self,
        sampling: str,
        derivatives: tuple[Array, Array, Array],
        weight: Array,
        probabilities: Array,
        size: int,
    ) -> Scorer:
        """This scorer with factors that give about `size` rows, judged on a sample of the data.

        `weight` holds the sampled rows' own weights, not divided by their probabilities.
        """
        multiplicity = 1.0 / probabilities
        parts = [
            replace(self, factors=tuple(unit)).rates(*derivatives, weight) for unit in np.eye(4)
        ]
        factors = np.zeros(len(parts))
        for index, (share, part) in enumerate(zip(MIXTURES[sampling], parts, strict=True)):
            if share and part.sum() > 0:
                factors[index] = scale_for_size(part, multiplicity, share * size)
        factors *= scale_for_size(factors @ parts, multiplicity, size)
        return replace(self, factors=tuple(factors.tolist()))
