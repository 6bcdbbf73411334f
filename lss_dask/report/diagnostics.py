"""What a report says about rows: calibration, residuals, and why a row stands out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.inference.actuals import GROUPS
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import as_matrix
from lss_dask.model.model import Model
from lss_dask.model.ranking import Ranking, bin_of, equal_groups, mean_margin, start_of
from lss_dask.report.leading import largest_first

_BITS = 6  # so a bin is 1.6% wide
_BINS = 2 ** (9 + _BITS)
_BARS, _UNUSUAL, _LORENZ_POINTS = 41, 3, 50


@dataclass(frozen=True, eq=False)
class Diagnostics(Additive):
    """Weighted sums over rows, in fine bins.

    For each bin of predictions, `by_prediction` has the sums of w, w prediction, w outcome and
    w residual^2. `residuals` has the weight in each bin of residuals.
    """

    by_prediction: Array
    residuals: Array

    def figures(self, model: Model, ranking: Ranking | None) -> dict[str, Any]:
        """Plain values: means over groups of equal weight, the lift, and residuals' histogram."""
        sums = self.by_prediction[:, _ordered(self.by_prediction[0])]
        if not (sums.size and np.isfinite(sums).all()):
            return {}
        groups = equal_groups(sums[0], GROUPS)
        weight, *totals = (np.bincount(groups, row) for row in sums)
        predicted, observed, squares = (total / weight for total in totals)
        deviation = np.sqrt(np.maximum(squares - (observed - predicted) ** 2, 0))
        found = {"predicted": predicted, "observed": observed, "deviation": deviation}
        if model.classes is None:
            found |= self._histogram()
        if ranking:
            lift, lorenz = ranking.table(), ranking.table(_LORENZ_POINTS)["cumulative_share"]
            more = {"lift_actual": lift["actual"], "lift_expected": lift["expected"]}
            found |= {k: v for k, v in (more | {"lorenz": lorenz}).items() if np.isfinite(v).all()}
        return {name: values.tolist() for name, values in found.items()}

    def _histogram(self) -> dict[str, Array]:
        """The histogram of the middle 99% of the residuals."""
        bins = _ordered(self.residuals)
        shares = self.residuals[bins] / self.residuals.sum()
        ends = np.sort([_value(bins), _value(bins + 1)], axis=0).T.ravel()
        below = np.repeat(np.append(0, np.cumsum(shares)), 2)[1:-1]
        low, high = np.interp([0.005, 0.995], below, ends)
        edges = np.linspace(low, high, _BARS + 1)
        found = {"edges": edges, "shares": np.diff(np.interp(edges, ends, below))}
        return found if np.isfinite(edges).all() else {}


@dataclass(frozen=True, eq=False)
class Diagnose:
    """Block function.

    Two classes: the second one's probability against whether it is the label. More: the highest
    probability against whether that class is right. The margin stands in where there is none.
    """

    model: Model

    def __call__(self, block: Block, place: Place) -> Diagnostics:
        model = self.model
        block, place = present(block, place)
        margins, outcome = model.margins(block, place), model.targets(block, place)
        weight = row_weights(block)
        order = margins[:, 0] - mean_margin(model)  # bins are finest near 0
        if model.classes is None:
            predicted = model.predictions(margins)
        else:
            scores = model.probabilities(margins) if model.has_probabilities else margins
            predicted = scores[:, -1]
            if margins.shape[1] > 1:
                order = predicted = scores.max(axis=1)
                outcome = (model.class_numbers(margins) == outcome).astype(float)
        residual, bins = outcome - predicted, coarse_bin(order)
        sums = [np.bincount(bins, weight * v, _BINS) for v in (1, predicted, outcome, residual**2)]
        return Diagnostics(np.array(sums), np.bincount(coarse_bin(residual), weight, _BINS))


@dataclass(frozen=True, eq=False)
class DescribeRows:
    """Block function: the target, prediction and least usual features of a few rows, in order.

    `numbers` count from the first row of all, and `starts` has that of each block's first row.
    """

    model: Model
    numbers: list[int]
    starts: list[int]

    def __call__(self, block: Block, place: Place) -> list[tuple[int, dict[str, Any]]]:
        start = self.starts[place.index]
        mine = [number for number in self.numbers if 0 <= number - start < len(block)]
        return [(n, self._describe(block.take(np.array([n - start])), place)) for n in mine]

    def _describe(self, row: Block, place: Place) -> dict[str, Any]:
        model = self.model
        target = model.targets(row, place).item()
        values = as_matrix(row.X).dense()[0]
        distances = np.abs(values - model.means) / np.where(model.deviations, model.deviations, 1)
        order = largest_first(distances, _UNUSUAL)
        names = model.schema.feature_names
        prediction = model.predictions(model.margins(row, place)).item()
        return {
            "least usual features": ", ".join(f"{names[j]}: {values[j]:.6g}" for j in order),
            "target": str(model.classes[int(target)]) if model.classes else target,
            "prediction": str(prediction) if model.classes else prediction,
        }


def coarse_bin(values: Array) -> Array:
    return bin_of(values, _BITS)


def _value(bins: Array) -> Array:
    return start_of(bins, _BITS)


def _ordered(weights: Array) -> Array:
    """The bins that hold any weight, from the lowest value to the highest."""
    bins = np.flatnonzero(weights)
    return bins[np.argsort(_value(bins) + _value(bins + 1))]
