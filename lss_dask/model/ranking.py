"""How well a model puts rows in order: the Lorenz curve, Gini, AUC and lift, in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.errors import InputError
from lss_dask.matrix.keyed import KeyedSums
from lss_dask.model.effects import finite_coefficients
from lss_dask.model.model import Model

DECILES, MOST_GROUPS = 10, 1000
_BITS = 11  # so two margins tie if they differ by under 0.05% of their distance from the centre


def bin_of(values: Array, bits: int) -> Array:
    """The top of each value's float32: the sign, the exponent and so many `bits` more."""
    return np.clip(values, -1e38, 1e38).astype(np.float32).view(np.uint32) >> (23 - bits)


def start_of(bins: Array, bits: int) -> Array:
    """Each bin's end that is nearer to 0."""
    return (bins.astype(np.uint32) << (23 - bits)).view(np.float32).astype(float)


def equal_groups(weights: Array, count: int) -> Array:
    """A group's number for each of some ordered bins, such that groups weigh about the same."""
    middles = (np.cumsum(weights) - weights / 2) / weights.sum()
    return np.unique((middles * count).astype(int), return_inverse=True)[1]


def mean_margin(model: Model) -> float:
    """Of the first output over the training rows, without an offset or infinite effects."""
    slopes = finite_coefficients(model)[:-1, 0]
    return float(model.means @ slopes + model.coefficients[-1, 0])


def has_exposure(model: Model, block: Block) -> bool:
    return block.offset is not None and model.link == "log"


def outcomes(model: Model, block: Block, margins: Array, y: Array) -> Array:
    """Each row's exposure, actual and expected value, times its weight; shape (n, 3).

    Two classes compare the second one with its probability. More compare a right prediction with
    the highest probability.
    """
    if model.classes is None:
        expected = model.predictions(margins)
    elif margins.shape[1] > 1:
        y, expected = model.class_numbers(margins) == y, model.probabilities(margins).max(axis=1)
    elif model.has_probabilities:
        expected = model.probabilities(margins)[:, 1]
    else:
        expected = margins[:, 0] > 0
    exposure = np.exp(np.asarray(block.offset)) if has_exposure(model, block) else np.ones(len(y))
    return row_weights(block)[:, None] * np.column_stack([exposure, y, expected])


def compared(model: Model, block: Block, place: Place) -> Array:
    """The `outcomes`; but a quantile says nothing of the mean, so it compares shares under it."""
    margins, y = model.margins(block, place), model.targets(block, place)
    if model.classes is not None or not model.traits.has_kink:
        return outcomes(model, block, margins, y)
    share = model.options["quantile"] if model.options["loss"] == "quantile" else 0.5
    ones = np.ones(len(y))
    return row_weights(block)[:, None] * np.column_stack([ones, y <= margins[:, 0], share * ones])


def comparison(sums: Array, index: pd.Index) -> pd.DataFrame:
    """From sums of `outcomes`: exposure, actual and expected for each unit of it, and ratio."""
    exposure, actual, expected = sums.T[:3]
    with np.errstate(all="ignore"):
        rates = {"actual": actual / exposure, "expected": expected / exposure}
        return pd.DataFrame({"exposure": exposure, **rates, "ratio": actual / expected}, index)


def checked_groups(groups: object) -> int:
    if not (isinstance(groups, int | np.integer) and 2 <= groups <= MOST_GROUPS):
        raise InputError(
            f"groups must be a whole number from 2 to {MOST_GROUPS}, not {groups!r:.40}"
        )
    return int(groups)


@dataclass(frozen=True, eq=False)
class Ranking:
    """Sums of `outcomes` in fine bins of the predicted rate. Rows in one bin count as ties."""

    bins: KeyedSums
    has_negative: bool = False  # a target under 0, which leaves shares of the total no meaning

    @staticmethod
    def of(model: Model, block: Block, margins: Array, y: Array) -> Ranking:
        rates = margins
        if has_exposure(model, block):  # computed so, equal rates stay equal to the last bit
            rates = model.margins(Block(block.X), Place())
        keys = bin_of(rates[:, 0] - mean_margin(model), _BITS)
        bins = KeyedSums.of(keys, outcomes(model, block, margins, y))
        return Ranking(bins, bool((y < 0).any()))

    def __sizeof__(self) -> int:
        return self.bins.__sizeof__()

    def __add__(self, other: Ranking) -> Ranking:
        return Ranking(self.bins + other.bins, self.has_negative or other.has_negative)

    def metrics(self, is_classifier: bool) -> dict[str, float | None]:
        """gini and lift, and a classifier's auc. None where the rows do not define one."""
        exposure, actual, _ = self._ordered.T
        area = _area(exposure - actual if is_classifier else exposure, actual)
        found = {"auc": area} if is_classifier else {}
        if area is None or self.has_negative:
            return found | {"gini": None, "lift": None}
        return found | {"gini": 2 * area - 1, "lift": float(self.table()["lift"].iloc[-1])}

    def table(self, groups: int = DECILES) -> pd.DataFrame:
        """Groups of equal exposure, from the lowest predictions up. Ties are shared pro rata."""
        reached = np.cumsum(np.vstack([np.zeros(3), self._ordered]), axis=0)
        exposure, actual, _ = reached[-1]
        if not exposure:
            raise InputError("there are no rows with any weight to evaluate")
        ends = np.linspace(0, exposure, groups + 1)
        sums = np.diff([np.interp(ends, reached[:, 0], own) for own in reached.T]).T
        table = comparison(sums, pd.RangeIndex(1, groups + 1, name="group"))
        shares = sums[:, 1] / (np.nan if self.has_negative or not actual else actual)
        return table.assign(lift=groups * shares, cumulative_share=np.cumsum(shares))

    @cached_property
    def _ordered(self) -> Array:
        keys, sums = self.bins.keys, self.bins.sums
        sums = sums[np.argsort(start_of(keys, _BITS) + start_of(keys + 1, _BITS))]
        return sums[sums[:, 0] > 0]


def _area(first: Array, second: Array) -> float | None:
    """The chance that a unit of `second` lies in a later bin than one of `first`; a tie is half."""
    pairs = first.sum() * second.sum()
    return float(second @ (np.cumsum(first) - first / 2) / pairs) if 0 < pairs < np.inf else None
