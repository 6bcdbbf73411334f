"""Actual against expected, by the levels or the values of each column that a model uses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, Place
from lss_dask.data.features import MISSING_NAME, Input, Term
from lss_dask.data.schema import Schema
from lss_dask.engine.dataset import Summaries
from lss_dask.inference.actuals import GROUPS, ActualSums, label_of_group
from lss_dask.inference.extra_columns import FirstFeatures
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import as_matrix, take_columns
from lss_dask.matrix.keyed import KeyedSums
from lss_dask.model.model import Model
from lss_dask.model.ranking import compared, equal_groups, has_exposure
from lss_dask.report.charts import Chart
from lss_dask.report.diagnostics import coarse_bin
from lss_dask.report.leading import largest_first

MOST_LEVELS = 24
_KINDS = ("number", "boolean", "category")


@dataclass(frozen=True, eq=False)
class Column:
    """A variable, and the features from `start` on that hold it. Bins are finest at `centre`."""

    name: str
    input: Input
    start: int
    centre: float

    @property
    def is_category(self) -> bool:
        return self.input.kind == "category"


def columns_of(model: Model, terms: Sequence[Term]) -> tuple[Schema, list[Column]]:
    """The terms' variables, and the schema to read them with: the model's, followed by those
    variables that a formula uses only in curves and products.
    """
    schema = model.reading_schema
    inputs = list(schema.named().inputs)
    held: dict[str, Any] = {}
    for column, own in schema.named().spans:
        first, *others = schema.factors_of(column)
        if not others and first.basis is None:
            held.setdefault(first.variable.name, (column, own.start))
    factors = (f for term in terms for column in term.inputs for f in schema.factors_of(column))
    found, end = [], schema.n_features
    for name, variable in {f.variable.name: f.variable for f in factors}.items():
        if variable.kind not in _KINDS or variable.is_set:
            continue
        if name not in held:
            inputs.append(variable)
            held[name], end = (variable, end), end + variable.width
        column, start = held[name]
        centre = model.means[start] if start < len(model.means) else variable.number_fill
        found.append(Column(name, column, start, float(centre)))
    return schema if end == schema.n_features else replace(schema, inputs=tuple(inputs)), found


@dataclass(frozen=True, eq=False)
class Groups:
    """A column's groups of rows, each with its volume and mean actual and expected values.

    `xs` are the groups' mean values, or the positions of their `names`.
    """

    column: str
    xs: Array
    volumes: Array
    actual: Array
    expected: Array
    names: Sequence[str] = ()
    span: tuple[float, float] = (0.0, 0.0)  # of a number's middle 99%
    n_levels: int = 0

    @staticmethod
    def of(sums: ActualSums) -> Groups:
        """Of a column that was asked for by name."""
        table = sums.table()
        shown = table.iloc[np.sort(largest_first(table["exposure"].to_numpy(), MOST_LEVELS))]
        volumes, actual, expected = shown[["exposure", "actual", "expected"]].to_numpy().T
        names = [label_of_group(label, 4) for label in shown.index]
        xs = np.arange(len(names))
        return Groups(sums.column, xs, volumes, actual, expected, names, n_levels=len(table))

    def chart(self, outcome: str) -> Chart:
        values = [*self.actual, *self.expected]
        if self.names and min(values) >= 0:
            values.append(0.0)
        chart = Chart(self.xs, values, self.column, outcome, names=self.names)
        if self.names:
            chart.shares(self.xs, self.volumes)
            for x, value in zip(self.xs, self.expected, strict=True):
                chart.line([x - 0.35, x + 0.35], [value, value], "line s1")
        else:
            chart.line(self.xs, self.expected, "line s1")
        for x, actual, expected in zip(self.xs, self.actual, self.expected, strict=True):
            chart.mark(x, actual, f"actual {actual:.4g}, expected {expected:.4g}", "")
        return chart


@dataclass(frozen=True, eq=False)
class ColumnSums(Additive):
    """For each column, by level or bin: volume, actual, expected, and a number times the volume.

    A category's key is its level, or -1 for the rows that have none of them.
    """

    by_column: Summaries  # of KeyedSums
    blocks_with_exposure: int

    def groups(self, columns: Sequence[Column]) -> list[Groups]:
        return [
            (_by_level if column.is_category else _by_value)(column, part)
            for column, part in zip(columns, self.by_column.parts, strict=True)
            if len(part.keys) > 1 and np.isfinite(part.sums).all()
        ]

    def outcome(self, model: Model) -> str:
        if model.classes is not None:
            return "share right" if len(model.classes) > 2 else "share in the second class"
        if model.traits.has_kink:
            return "share under the prediction"
        return "target for each unit of exposure" if self.blocks_with_exposure else "mean target"


@dataclass(frozen=True, eq=False)
class SumByColumn:
    """Block function, for rows read with the schema of `columns_of`."""

    model: Model
    spans: tuple[tuple[int, int | None, float], ...]  # start, a category's width, centre

    @staticmethod
    def of(model: Model, columns: Sequence[Column]) -> SumByColumn:
        spans = ((c.start, c.input.width if c.is_category else None, c.centre) for c in columns)
        return SumByColumn(model, tuple(spans))

    def __call__(self, block: Block, place: Place) -> ColumnSums:
        block, place = present(block, place)
        values = compared(self.model, FirstFeatures(len(self.model.means))(block), place)
        X, parts, by_feature = as_matrix(block.X), [], None
        for start, width, centre in self.spans:
            if width is None:
                x = take_columns(block.X, np.array([start])).dense()[:, 0].astype(float)
                sums = np.column_stack([values, values[:, 0] * x])
                parts.append(KeyedSums.of(coarse_bin(x - centre), sums))
                continue
            by_feature = X.transpose_matvec(values) if by_feature is None else by_feature
            own, total = by_feature[start : start + width], values.sum(axis=0)
            sums = np.vstack([total - own.sum(axis=0), own])
            used = np.flatnonzero(sums[:, 0] > 1e-10 * total[0])
            parts.append(KeyedSums(used - 1, sums[used]))
        return ColumnSums(Summaries(tuple(parts)), has_exposure(self.model, block))


def _by_level(column: Column, found: KeyedSums) -> Groups:
    chosen = largest_first(found.sums[:, 0], MOST_LEVELS)
    chosen, own = chosen[np.argsort(found.keys[chosen])], column.input
    rest = "(other)" if own.baseline is None else own.baseline
    names = [rest if key < 0 else own.levels[key].as_py() for key in found.keys[chosen].tolist()]
    volumes, actual, expected = found.sums[chosen].T
    means = np.arange(len(names)), volumes, actual / volumes, expected / volumes
    return Groups(column.name, *means, [n or MISSING_NAME for n in names], n_levels=len(found.keys))


def _by_value(column: Column, found: KeyedSums) -> Groups:
    sums = found.sums[found.sums[:, 0] > 0]
    sums = sums[np.argsort(sums[:, 3] / sums[:, 0])]
    reached = np.cumsum(sums[:, 0]) / sums[:, 0].sum()
    low, high = (sums[:, 3] / sums[:, 0])[np.searchsorted(reached, [0.005, 0.995])]
    groups = equal_groups(sums[:, 0], GROUPS) if len(sums) > GROUPS else np.arange(len(sums))
    volumes, *totals = (np.bincount(groups, values) for values in sums.T)
    actual, expected, xs = (total / volumes for total in totals)
    span = (low, high) if high > low else (xs[0], xs[-1])
    return Groups(column.name, xs, volumes, actual, expected, span=span)
