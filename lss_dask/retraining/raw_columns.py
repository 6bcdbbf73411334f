"""A partition's raw columns: a sample of their values for the data checks, and their moments."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.data.columns.cells import only_chunk, to_floats
from lss_dask.data.columns.plan import ColumnPlan
from lss_dask.data.columns.profile import weight_of
from lss_dask.data.features import Input
from lss_dask.data.formula.computed import with_computed_columns
from lss_dask.data.schema import Schema
from lss_dask.data.unscanned import Batch
from lss_dask.matrix.forms import take_columns

FEWEST_VALUES = 30
_UNJUDGED = ("text", "time")  # the kinds of columns that have no size to keep from day to day
_MOST_ROWS, _FEWEST_ROWS, _SAMPLE_VALUES = 4096, 256, 2**21
_MOST_FEATURES = _SAMPLE_VALUES // _FEWEST_ROWS  # of a matrix, which may have millions


@dataclass(frozen=True)
class Moments:
    """Of the values that are present. `squares` sums their squared distances from the `mean`."""

    count: float = 0
    mean: float = 0.0
    squares: float = 0.0

    @staticmethod
    def of(values: Array) -> Moments:
        values = values[~np.isnan(values)].astype(float, copy=False)
        if not len(values):
            return Moments()
        return Moments(
            len(values), mean := float(values.mean()), float(np.sum((values - mean) ** 2))
        )

    @property
    def deviation(self) -> float:
        return math.sqrt(self.squares / (self.count or 1))

    def __add__(self, other: Moments) -> Moments:
        count, apart = self.count + other.count, other.mean - self.mean
        share = other.count / (count or 1)
        squares = self.squares + other.squares + self.count * share * apart * apart
        return Moments(count, self.mean + share * apart, squares)


@dataclass(frozen=True, eq=False)
class RawColumns:
    """A uniform sample of rows, those with the smallest `keys`, and the `moments` of all rows.

    `values` has each column's sample, with NaN for what is missing.
    """

    keys: Array
    values: dict[str, Array]
    moments: dict[str, Moments]

    @staticmethod
    def of_batch(batch: Batch, plan: ColumnPlan, schema: Schema, place: Place) -> RawColumns:
        """The numbers that are read, but the target; and the moments of the model's variables."""
        table = with_computed_columns(batch.table, plan.computed)
        inputs, target = {c.name: c for c in schema.plain.named().inputs}, plan.roles.get("target")
        names = [
            name for name, kind in plan.kinds.items() if kind not in _UNJUDGED and name != target
        ]
        names += [name for name, own in plan.computed.items() if name in inputs and not own.is_text]
        columns, weight = [inputs.get(name, Input(name)) for name in names], weight_of(table, plan)
        counted = slice(None) if weight is None else weight != 0
        n_rows = table.num_rows if weight is None else int(np.count_nonzero(weight))
        keys, rows = _sampled(n_rows, sum(column.width for column in columns), place)
        values, moments = dict[str, Array](), dict[str, Moments]()
        for column in columns:
            numbers = to_floats(only_chunk(table[column.name])).reshape(table.num_rows, -1)
            numbers = np.broadcast_to(numbers, (table.num_rows, column.width))[counted]
            for name, own in zip(column.feature_names(), numbers.T, strict=True):
                if column.name in plan.kinds:
                    values[name] = own[rows].astype(float)
                if column.name in inputs:
                    moments[name] = Moments.of(own)
        return RawColumns(keys, values, moments)

    @staticmethod
    def of_block(
        block: Block, schema: Schema, imputed: Collection[str], place: Place
    ) -> RawColumns:
        """Of rows that come encoded: the features that are numbers as they were read."""
        positions: list[int] = []
        fills: list[float] = []
        for column, own in schema.spans:
            width = min(column.width, _MOST_FEATURES - len(positions))
            if not (column.is_text or column.factors):
                positions += range(own.start, own.start + width)
                fill = column.fill if column.name in imputed and column.fill is not None else np.nan
                fills += np.broadcast_to(fill, column.width)[:width].tolist()
        keys, rows = _sampled(len(block), len(positions), place)
        values = take_columns(block.X[rows], np.array(positions, int)).dense()
        with np.errstate(all="ignore"):
            values = np.where(values == np.array(fills).astype(values.dtype), np.nan, values)
        names = (schema.feature_names[j] for j in positions)
        return RawColumns(keys, dict(zip(names, values.T, strict=True)), {})

    def __sizeof__(self) -> int:
        return self.keys.nbytes * len(self.values)

    def __add__(self, other: RawColumns) -> RawColumns:
        keys = np.append(self.keys, other.keys)
        chosen = np.argsort(keys)[: _sample_size(len(self.values))]
        values = {k: np.append(own, other.values[k])[chosen] for k, own in self.values.items()}
        moments = {name: own + other.moments[name] for name, own in self.moments.items()}
        return RawColumns(keys[chosen], values, moments)

    def described(self) -> dict[str, list[float]]:
        return {name: describe(own) for name, own in self.values.items()}


def describe(values: Array) -> list[float]:
    """A column's entry in `PartitionStatistics.columns`. Logarithms resist outliers."""
    values = values[np.isfinite(values)]
    if not len(values):
        return []
    varied = 1 - np.unique(values, return_counts=True)[1].max() / len(values)
    present = values[values != 0]
    distances = np.abs(np.diff(present))
    logs = [np.log(np.abs(present)), np.log(distances[distances > 0])]
    if len(logs[1]) < FEWEST_VALUES:
        return [round(float(varied), 5)]
    error = max(part.std() / math.sqrt(len(part)) for part in logs)
    return [round(float(x), 5) for x in (varied, logs[0].mean(), logs[1].mean(), error)]


def _sample_size(width: int) -> int:
    return min(max(_SAMPLE_VALUES // max(width, 1), _FEWEST_ROWS), _MOST_ROWS)


def _sampled(n_rows: int, width: int, place: Place) -> tuple[Array, Array]:
    """The keys and the numbers of the rows in a sample."""
    keys = place.rng(n_rows).random(n_rows)
    rows = np.argsort(keys)[: _sample_size(width)]
    return keys[rows], rows
