"""A sketch of a column's distribution, which is the same however its rows are cut and ordered."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array
from lss_dask.tags import tagged

MOST_BINS = 100_000


@tagged("histogram")
@dataclass(frozen=True, eq=False)
class Histogram:
    """Bins in order, each with its least and greatest value and its count.

    Numbers share a bin if they differ only in their last `shift` bits, and `shift` is the least
    that leaves MOST_BINS bins. So up to that many distinct values, it is exact.
    """

    lows: Array
    highs: Array
    counts: Array
    shift: int = 0

    @staticmethod
    def of(values: Array) -> Histogram:
        values = values.astype(float) + 0.0  # -0.0 has other bits
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        return Histogram(distinct, distinct, counts)._binned()

    def __add__(self, other: Histogram) -> Histogram:
        order = np.argsort(lows := np.append(self.lows, other.lows), kind="stable")
        highs, counts = np.append(self.highs, other.highs), np.append(self.counts, other.counts)
        shift = max(self.shift, other.shift)
        return Histogram(lows[order], highs[order], counts[order], shift)._binned()

    @property
    def middles(self) -> Array:
        return self.lows + (self.highs - self.lows) / 2

    @property
    def shares(self) -> Array:
        return self.counts / self.counts.sum()

    def distinct(self) -> Histogram:
        """The histogram with each value counted once, as far as the bins tell values apart."""
        return replace(self, counts=np.where(self.lows == self.highs, 1, self.counts))

    def between(self, low: float, high: float) -> Histogram:
        inside = (self.highs >= low) & (self.lows <= high)
        return Histogram(self.lows[inside], self.highs[inside], self.counts[inside], self.shift)

    def quantiles(self, shares: Array) -> Array:
        """As `numpy.quantile` gives them. Values are taken to spread evenly over their bin."""
        ends = np.cumsum(self.counts)
        ranks = np.column_stack([ends - self.counts, ends - 1]).ravel()
        values = np.column_stack([self.lows, self.highs]).ravel()
        return np.interp(shares * (ends[-1] - 1), ranks, values)

    def _binned(self) -> Histogram:
        if len(self.lows) < 2:
            return self
        bits, shift = self.lows.view(np.uint64), self.shift
        changes = bits[1:] ^ bits[:-1]
        if len(changes) >= MOST_BINS:
            shift = max(shift, int(np.partition(changes, -MOST_BINS)[-MOST_BINS]).bit_length())
        starts = np.append(0, np.flatnonzero(changes >> np.uint64(shift)) + 1)
        highs = np.maximum.reduceat(self.highs, starts)
        return Histogram(self.lows[starts], highs, np.add.reduceat(self.counts, starts), shift)
