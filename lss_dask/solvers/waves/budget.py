"""How many rows a wave of tangents must draw and keep, so that the fit ends within `tol`.

Let a wave hold a share s of the rows, and the waves before it a share b. Its rows are expanded
about sqrt(1 / b - 1) standard errors from the final minimum. If it draws m rows by their local
sensitivity, it adds about s^2 (1 / b - 1) d^2 dispersion / (2 m) to the summed objective's gap. So
the larger the data, the fewer rows are needed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array
from lss_dask.sampling.tangents import Chances
from lss_dask.solvers.inner.surrogate_gap import MARGIN, few_degrees_margin
from lss_dask.statistics.statistics import RowScales

_FOR_CURVATURE, _FOR_REMAINDER = 0.45, 0.08  # shares of `tol` at which the two noises are aimed
_WASTE = 1.2  # of a draw whose scores have floors, and come from a few probes
_REMAINDER_SCORE = 0.026  # squared, a remainder over its score at 2.5 standard deviations
_ALL_ROWS = 0.75  # from this share of a wave on, drawing saves too little
_MOST_ROWS = 0.6  # and from this share of a whole read
_READ_COST = 0.1  # of a row in a read of memory, as a share of a drawn row's
_CONTRACTION = 3.0  # times d / m is what a further read leaves of the gap
MOST_CONTRACTION = 0.1  # a read that leaves more of the gap is not worth repeating
_FEWEST_KEPT, _FEWEST_KEPT_PER_COEFFICIENT = 4000, 12
_NOISY = 3e-4  # of the objective, what fitting the noise gains: about d over the effective rows
_KEPT_COST = 2.5  # the rows kept times d, over all the rows
_CHEAP_RATE, _CHEAP_VALUES, _DRIFT_MARGIN = 0.05, 2**20, 4.0
_FEWEST_DRAWN, _DRAWN_PER_COEFFICIENT = 8000, 80


@dataclass(frozen=True)
class WaveBudget:
    """`chances` draw the rows whose curvature is summed. `Expand` explains `demand`.

    There are no chances where tangents would save little. Every row then gives its quadratic.
    """

    chances: Chances | None
    kept: int = 0  # the fewest rows to keep, over all waves
    demand: float = 0.0
    keeps_all: bool = False  # of the drawn rows


@dataclass(frozen=True)
class Schedule:
    """The waves of a read of `n_rows`, seen from number `wave`.

    `ends` has the share of the rows that the first wave's point comes from, and then the share read
    by the end of each wave. Data that `is_stored` gets enough drawn rows for one read. In memory a
    further read may cost less.
    """

    ends: tuple[float, ...]
    wave: int
    n_rows: float
    tol: float
    is_stored: bool

    def budget(self, scales: RowScales) -> WaveBudget:
        d, n_rows, wave, tol = scales.n_coefficients, self.n_rows, self.wave, max(self.tol, 1e-15)
        before, shares = np.array(self.ends[:-1]), np.diff([0.0, *self.ends[1:]])
        drift, noise = scales.drift or 1.0, scales.noise * before[wave]
        if self.is_stored:  # the distance to come is a chi-square, and a drift may grow
            drift *= min(max(drift / 2, 1.0), _DRIFT_MARGIN) * max(0.65 + 2.8 / np.sqrt(d), 1.0)
        distances = np.sqrt(drift * np.maximum(1 / before - 1, 1e-3) + scales.error / before)
        spread = float(shares @ distances)
        for_one = (
            MARGIN
            * few_degrees_margin(d)
            * _WASTE
            * (d * spread) ** 2
            * noise
            / (2 * _FOR_CURVATURE * tol)
        )
        size = for_one if self.is_stored else _cheapest(for_one, d, n_rows)
        if size < for_one:  # further reads need a good Hessian of all the rows, near or far
            return _in_memory(scales, noise, size, n_rows, max(distances[wave] / spread, 1.0))
        rates = _rates(shares, distances, spread**2 * n_rows / for_one)
        rate = max(rates[wave], _fewest_drawn(d) / n_rows)
        variance = (drift + scales.error) / scales.dispersion
        of_score = MARGIN / 2 * _REMAINDER_SCORE * variance**2 * before[wave] * noise
        demand = float(of_score * n_rows * shares[wave] / (_FOR_REMAINDER * tol / len(shares)))
        if not self.is_stored:
            return WaveBudget(chances_for(scales, rate), _fewest_kept(d), demand)
        # A second read is dear, so these take what costs little beside the first.
        is_worthwhile = shares @ rates < _MOST_ROWS and d * noise <= _NOISY
        is_blind = wave == 0 or scales.drift is None  # nothing has shown yet whether the rows drift
        chances = chances_for(scales, 1.0 if is_blind else max(rate, _CHEAP_RATE))
        kept = max(_fewest_kept(d), _CHEAP_VALUES // d)
        return WaveBudget(chances if is_worthwhile else None, kept, demand)


def _rates(shares: Array, distances: Array, allowed: float) -> Array:
    """The least rates r for which the sum of share distance^2 (1 / r - 1) is as `allowed`."""
    is_whole = np.zeros(len(shares), bool)
    for _ in shares:
        parts = shares * distances * ~is_whole
        rates = distances * parts.sum() / (allowed + parts @ distances)
        is_whole |= rates >= 1
    return np.where(is_whole, 1.0, rates)


def _fewest_kept(n_coefficients: int) -> int:
    """The rows that a whole read keeps at least, for the estimate of the gap and the checks."""
    return max(_FEWEST_KEPT, _FEWEST_KEPT_PER_COEFFICIENT * n_coefficients)


def _fewest_drawn(d: int) -> int:
    """So many that a further read of the gradient always gains much."""
    return max(_FEWEST_DRAWN, _DRAWN_PER_COEFFICIENT * d)


def reread_budget(scales: RowScales, excess: float, n_rows: int, is_stored: bool) -> WaveBudget:
    """For a read at one point, whose gap is `excess` times what `tol` allows."""
    d = scales.n_coefficients
    for_one = max(_WASTE * d * excess / _FOR_CURVATURE, _fewest_drawn(d))
    if not is_stored:
        return _in_memory(scales, scales.noise, _cheapest(for_one, d, n_rows), n_rows)
    # The gap may be a poor estimate, and another read of storage would be dear.
    return WaveBudget(chances_for(scales, max(4 * for_one / n_rows, _CHEAP_RATE)))


def _in_memory(
    scales: RowScales, noise: float, size: float, n_rows: float, boost: float = 1.0
) -> WaveBudget:
    """For a read that draws `size` rows, of which this wave draws `boost` times its share.

    A noisy minimum moves far, and then the rows' own losses serve much better than their
    quadratics, so all are kept. But the driver forms several Hessians of the kept rows.
    """
    d, affordable = scales.n_coefficients, _KEPT_COST * n_rows / scales.n_coefficients
    keeps_all = bool(d * noise > _NOISY and affordable >= _fewest_drawn(d))
    rate = boost * (min(size, affordable) if keeps_all else size) / n_rows
    return WaveBudget(chances_for(scales, rate), _fewest_kept(d), 0.0, keeps_all)


def gradients_suffice(contraction: float, excess: float, d: int, n_rows: int) -> bool:
    """Whether reads of the gradient alone, in memory, cost less than new curvature would.

    Each leaves the share `contraction` of a gap that is `excess` times what `tol` allows.
    """
    reads = 2 + round(_fewest_drawn(d) / (_READ_COST * n_rows))
    return contraction < MOST_CONTRACTION and (
        contraction**reads * excess < 1 or contraction < 0.01
    )


def chances_for(scales: RowScales, rate: float) -> Chances:
    """Those that draw about this share of the rows."""
    scale = rate / scales.score if rate < _ALL_ROWS else np.inf
    return Chances(scale, scales.least_curvature, scales.least_variance)


def _cheapest(for_one: float, d: int, n_rows: float) -> float:
    """The rows to draw, for the number of reads that costs least. One read needs `for_one`."""
    reads = np.arange(1, 9)
    sizes = _CONTRACTION * d * (for_one / (_CONTRACTION * d)) ** (1 / reads)
    sizes = np.maximum(sizes, _fewest_drawn(d))
    return float(sizes[np.argmin(sizes + reads * _READ_COST * n_rows)])
