"""The Tweedie density between powers 1 and 2: a Poisson number of gamma amounts."""

from __future__ import annotations

from lss_dask.objective.deferred import Array, np, special

_DEVIATIONS = 9.0  # of the count, on each side of the likeliest


def compound_poisson_peak(y: Array, power: float, dispersion: float) -> Array:
    """The log density at y > 0 where the mean is y, by summing over the number of amounts.

    Where many counts matter, their terms are smooth, and every few of them stand for the rest.
    """
    shape, count = (2 - power) / (power - 1), y ** (2 - power) / (dispersion * (2 - power))
    spread = np.sqrt(count * (power - 1))
    stride = np.maximum(np.floor(spread / 1.5), 1.0)
    first = np.maximum(np.floor(count - _DEVIATIONS * spread) - 1, 1.0)
    rate = np.log(count) + shape * np.log(shape * count)
    total = np.full(len(y), -np.inf)
    for step in range(int(6 * _DEVIATIONS) + 6):
        n = first + step * stride
        total = np.logaddexp(total, n * rate - special.gammaln(n + 1) - special.gammaln(n * shape))
    return total + np.log(stride / y) - count * (1 + shape)
