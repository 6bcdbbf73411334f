"""Actual against expected, by any column of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lss_dask.block import Array, Block, Place
from lss_dask.data.features import MISSING_NAME
from lss_dask.data.request import Carried
from lss_dask.engine.dataset import Summaries
from lss_dask.errors import InputError, option
from lss_dask.inference.cells import CellSums
from lss_dask.inference.means import check_means
from lss_dask.inference.relativities import label_text
from lss_dask.matrix.absent import present
from lss_dask.matrix.keyed import KeyedSums
from lss_dask.matrix.validation import check_vectors
from lss_dask.model.model import Model
from lss_dask.model.ranking import compared, comparison, equal_groups

GROUPS = 20
_MOST_LEVELS = 100_000


@dataclass(frozen=True, eq=False)
class ActualSums:
    """By each value of a `column`: the exposure, the actual and expected totals, and the rows."""

    column: str
    found: CellSums | KeyedSums

    def __post_init__(self) -> None:
        if len(self.found.sums) > _MOST_LEVELS:
            raise InputError(
                f"{option('by', self.column)} has over {_MOST_LEVELS:,} levels, too many for a "
                "table: write the predictions with that column, and group them there"
            )

    def __sizeof__(self) -> int:
        return self.found.__sizeof__()

    def __add__(self, other: ActualSums) -> ActualSums:
        return ActualSums(self.column, self.found + other.found)  # type: ignore[operator]

    def table(self, groups: int = GROUPS) -> pd.DataFrame:
        """A row for each level or number; for more numbers than `groups`, for each interval."""
        found = self.found
        if not len(found.sums):
            raise InputError("there are no rows with any weight to evaluate")
        labels, sums = (
            _by_number(found, groups) if isinstance(found, CellSums) else _by_level(found)
        )
        if any(isinstance(label, float) and abs(label) >= 2**53 for label in labels):
            raise InputError(
                f"{option('by', self.column)} has numbers so large that different ones may read "
                "alike: store the column as text"
            )
        table = comparison(sums, pd.Index(labels, name=self.column))
        table.insert(0, "rows", sums[:, 3].astype(int))
        return table


@dataclass(frozen=True, eq=False)
class SumActuals:
    """Block function: the `ActualSums` of each of `columns`, which the blocks must carry."""

    model: Model
    columns: Sequence[str]

    def __post_init__(self) -> None:
        if not all(isinstance(column, str) for column in self.columns):
            raise InputError(f"{option('by')} must be the name of a column of the data")
        if len(set(self.columns)) < len(self.columns):
            raise InputError(f"{option('by')} names a column twice")
        if self.columns:
            check_means(self.model, "expected values")

    @property
    def carried(self) -> list[Carried]:
        return [Carried(column, "by") for column in self.columns]

    def __call__(self, block: Block, place: Place) -> Summaries:
        if not self.columns:
            return Summaries(())
        block, place = present(block, place)
        check_vectors(block, place, numeric_target=self.model.classes is None)
        sums = np.column_stack([compared(self.model, block, place), np.ones(len(block))])
        parts = (
            KeyedSums.of(own, sums)
            if own.dtype == object
            else CellSums.of(own[:, None], sums, (True,))
            for own in block.carried
        )
        return Summaries(tuple(map(ActualSums, self.columns, parts)))


def label_of_group(label: object, digits: int = 10) -> str:
    if isinstance(label, pd.Interval):
        return f"[{label.left:.{digits}g}, {label.right:.{digits}g})"
    return label_text(label)


def _by_level(found: KeyedSums) -> tuple[list[object], Array]:
    """Levels that are numbers come first, in their own order, and missing values last."""
    numbers = pd.to_numeric(found.keys, errors="coerce").astype(float)
    order = np.lexsort([found.keys.astype(str), numbers, found.keys == ""])
    return [level or MISSING_NAME for level in found.keys[order]], found.sums[order]


def _by_number(found: CellSums, groups: int) -> tuple[list[object], Array]:
    order = np.argsort(found.values[:, 0])
    values, sums = found.values[order, 0], found.sums[order]
    count = int((~np.isnan(values)).sum())
    labels, missing = list[object](values[:count].tolist()), sums[count:]
    if count > groups:
        own = equal_groups(sums[:count, 0], groups)
        firsts = np.flatnonzero(np.diff(own, prepend=-1))
        edges = values[firsts[1:]]
        if found.shift:  # a negative number was rounded up, so its cell starts lower
            edges = np.where(edges > 0, edges, np.nextafter(values[firsts[1:] - 1], np.inf))
        labels = list(pd.IntervalIndex.from_breaks([-np.inf, *edges, np.inf], "left"))
        sums = np.vstack([np.add.reduceat(sums[:count], firsts), missing])
    return labels + [MISSING_NAME] * len(missing), sums
