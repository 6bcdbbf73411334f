"""Calibration and residuals, from histograms that merge without knowing the values' range."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.model.model import Model

# A value's bin is the top of its float32: the sign, the exponent and 6 bits, so 1.6% wide.
_SHIFT = 17
_BINS = 2 ** (32 - _SHIFT)
_GROUPS, _BARS = 20, 41


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """`by_prediction` (4, bins) sums w, w prediction, w outcome and w residual^2."""

    by_prediction: Array
    residuals: Array

    def __add__(self, other: Diagnostics) -> Diagnostics:
        return Diagnostics(
            self.by_prediction + other.by_prediction, self.residuals + other.residuals
        )

    def figures(self, model: Model) -> dict[str, Any]:
        """Plain values: means over groups of equal weight and, for regression, a histogram."""
        sums = self.by_prediction[:, _ordered(self.by_prediction[0])]
        if not (sums.size and np.isfinite(sums).all()):
            return {}
        middles = (np.cumsum(sums[0]) - sums[0] / 2) / sums[0].sum()
        groups = np.unique((middles * _GROUPS).astype(int), return_inverse=True)[1]
        weight, *totals = (np.bincount(groups, row) for row in sums)
        predicted, observed, squares = (total / weight for total in totals)
        deviation = np.sqrt(np.maximum(squares - (observed - predicted) ** 2, 0))
        found = {"predicted": predicted, "observed": observed, "deviation": deviation}
        if model.classes is None:
            found |= self._histogram()
        return {name: values.tolist() for name, values in found.items()}

    def _histogram(self) -> dict[str, Array]:
        """Of the middle 99% of the residuals."""
        bins = _ordered(self.residuals)
        shares = self.residuals[bins] / self.residuals.sum()
        ends = np.sort([_value(bins), _value(bins + 1)], axis=0).T.ravel()
        below = np.repeat(np.append(0, np.cumsum(shares)), 2)[1:-1]
        edges = np.linspace(*np.interp([0.005, 0.995], below, ends), _BARS + 1)
        found = {"edges": edges, "shares": np.diff(np.interp(edges, ends, below))}
        return found if np.isfinite(edges).all() else {}


@dataclass(frozen=True, eq=False)
class Diagnose:
    """Block function, for rows whose y holds positions in the schema's classes.

    Two classes: the second one's probability against whether it is the label. More: the highest
    probability against whether that class is right. The margin stands in where there is none.
    """

    model: Model

    def __call__(self, block: Block, place: Place) -> Diagnostics:
        model = self.model
        margins, outcome = model.margins(block, place), model.targets(block, place, coded=True)
        weight = np.ones(len(block)) if block.weight is None else block.weight
        centre = model.means @ model.coefficients[:-1, 0] + model.coefficients[-1, 0]
        order = margins[:, 0] - centre  # bins are finest near 0
        if model.classes is None:
            predicted = model.predictions(margins)
        else:
            scores = model.probabilities(margins) if model.has_probabilities else margins
            predicted = scores[:, -1]
            if margins.shape[1] > 1:
                order = predicted = scores.max(axis=1)
                outcome = (model.class_numbers(margins) == outcome).astype(float)
        residual, bins = outcome - predicted, _bin(order)
        sums = [np.bincount(bins, weight * v, _BINS) for v in (1, predicted, outcome, residual**2)]
        return Diagnostics(np.array(sums), np.bincount(_bin(residual), weight, _BINS))


def _bin(values: Array) -> Array:
    return np.clip(values, -1e38, 1e38).astype(np.float32).view(np.uint32) >> _SHIFT


def _value(bins: Array) -> Array:
    return (bins.astype(np.uint32) << _SHIFT).view(np.float32).astype(float)


def _ordered(weights: Array) -> Array:
    """The bins that hold any weight, from the lowest value to the highest."""
    bins = np.flatnonzero(weights)
    return bins[np.argsort(_value(bins) + _value(bins + 1))]
