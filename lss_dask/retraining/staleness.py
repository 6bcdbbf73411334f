"""What a schema took from the data on an earlier night, against what the window says now.

Fills and knots come from the data, so a fresh fit would choose them anew. But the cached sketches
hold only for the old ones. So those stay until the data has moved by more than chance would.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from lss_dask.data.features import Input
from lss_dask.data.schema import Schema
from lss_dask.retraining.partition_statistics import PartitionStatistics
from lss_dask.retraining.raw_columns import Moments

_NEGLIGIBLE = 0.02  # of a column's standard deviation
_STANDARD_ERRORS = 4.0
_NOTICEABLE_SPREAD = 0.1  # a change by this share; heavy tails move a deviation by chance


@dataclass(frozen=True)
class WindowMoments:
    """The `moments` of each number over a window, and the columns that have `missing` values."""

    moments: Mapping[str, Moments]
    missing: frozenset[str]

    @staticmethod
    def of(partitions: Sequence[PartitionStatistics]) -> WindowMoments:
        """There are no moments while any partition lacks them, as those of older records do."""
        filled = [own for own in partitions if own.rows]
        moments = {
            name: sum((Moments(*own.moments[name]) for own in filled), Moments())
            for name in filled[0].moments
            if all(name in own.moments for own in filled)
        }
        present = {name: found for name, found in moments.items() if found.count}
        return WindowMoments(present, frozenset(name for own in filled for name in own.missing))

    def moved_fills(self, schema: Schema) -> list[str]:
        """The columns with missing values whose mean is no longer their fill."""
        filled = (column for column in schema.plain.inputs if column.name in self.missing)
        return [column.name for column in filled if self._has_moved(column)]

    def moved_curves(self, schema: Schema, deviations: Mapping[str, float]) -> list[str]:
        """The variables of splines that have moved since their knots were placed.

        Their means were then their fills, and their standard deviations `deviations`.
        """
        return [
            name
            for name, variable in _curved(schema).items()
            if self._has_moved(variable) or self._has_spread(name, deviations.get(name))
        ]

    def deviations(self, schema: Schema) -> dict[str, float]:
        """The standard deviations of the splines' variables."""
        return {n: self.moments[n].deviation for n in _curved(schema) if n in self.moments}

    def refilled(self, schema: Schema, keep: Collection[str] = ()) -> Schema:
        """The schema with the window's means as its fills, except for the columns to `keep`."""
        means = {name: found.mean for name, found in self.moments.items()}
        return with_fills(schema, means, keep)

    def _has_moved(self, column: Input) -> bool:
        for name, fill in _fills_of(column).items():
            if found := self.moments.get(name):
                chance = _STANDARD_ERRORS * math.sqrt(2 / found.count)
                allowed = max(_NEGLIGIBLE, chance) * found.deviation + 1e-12 * abs(fill)
                if abs(found.mean - fill) > allowed:
                    return True
        return False

    def _has_spread(self, name: str, before: float | None) -> bool:
        if not (before and (found := self.moments.get(name))):
            return False
        chance = _STANDARD_ERRORS / math.sqrt(found.count)
        return abs(found.deviation / before - 1) > max(_NOTICEABLE_SPREAD, chance)


def fills_of(schema: Schema) -> dict[str, float]:
    """What stands for a missing value of each number, by its name as a feature."""
    return {k: v for column in schema.plain.inputs for k, v in _fills_of(column).items()}


def with_fills(schema: Schema, fills: Mapping[str, float], keep: Collection[str] = ()) -> Schema:
    def refilled(column: Input) -> Input:
        own = [fills.get(name, fill) for name, fill in _fills_of(column).items()]
        if not own or column.name in keep:
            return column
        return replace(column, fill=tuple(own) if column.kind == "vector" else own[0])

    plain = schema.plain
    return schema.with_plain(replace(plain, inputs=tuple(map(refilled, plain.inputs))))


def _fills_of(column: Input) -> dict[str, float]:
    if column.fill is None:
        return {}
    fills = column.fill if isinstance(column.fill, tuple) else [column.fill]
    return dict(zip(column.feature_names(), fills, strict=True))


def _curved(schema: Schema) -> dict[str, Input]:
    factors = (factor for column in schema.inputs for factor in column.factors or ())
    return {factor.variable.name: factor.variable for factor in factors if factor.basis}
