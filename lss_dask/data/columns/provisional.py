"""Encoding a table's batches before all its levels and means are known, and correcting that later.

A provisional schema has the levels seen so far, and fills that may yet change. A column with
missing values gets one more feature, an indicator of them. The features of any later schema are
then a linear map of these, so sums over the rows can be corrected without another read.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from lss_dask.block import Array, Block, Features
from lss_dask.data.columns.cells import LazyTable, only_chunk, to_floats
from lss_dask.data.columns.encode import Encoder, Table
from lss_dask.data.columns.inference import unusable
from lss_dask.data.columns.plan import ColumnPlan
from lss_dask.data.columns.profile import ColumnProfile
from lss_dask.data.features import Input
from lss_dask.data.formula.design import FormulaDesign
from lss_dask.data.levels.order import sorted_levels
from lss_dask.data.levels.search import positions
from lss_dask.data.schema import INDICATOR, MISSING_LEVEL, Schema
from lss_dask.data.unscanned import Batch
from lss_dask.matrix.forms import as_matrix
from lss_dask.matrix.mixed import Coded, MixedMatrix, code_type
from lss_dask.tags import tagged


@tagged("provisional-schema")
@dataclass(frozen=True)
class Provisional:
    """`omitted` columns looked like ids or dates, and were not encoded."""

    schema: Schema
    omitted: frozenset[str] = frozenset()

    def __or__(self, other: Provisional) -> Provisional:
        """All the columns, levels and classes of both, with the other's fills."""
        if self == other:
            return self
        if self.schema.formula:
            both = Provisional(self.schema.plain) | Provisional(other.schema.plain)
            return Provisional(self.schema.with_plain(both.schema))
        inputs = {column.name: column for column in self.schema.inputs}
        for column in other.schema.inputs:
            mine = inputs.get(column.name, column)
            is_shared = mine is not column and mine.kind == column.kind == "category"
            inputs[column.name] = mine.with_levels(column.levels) if is_shared else column
        labels = [self.schema.classes, other.schema.classes]
        classes = None if labels == [None, None] else sorted({c for cs in labels for c in cs or ()})
        schema = replace(self.schema, inputs=tuple(inputs.values()), classes=classes)
        return Provisional(schema, self.omitted | other.omitted)

    def settled(self, means: Array, drop_first: bool) -> Schema:
        """What the schema would be if no more rows came. `means` are those of its features."""
        starts, inputs = self.schema.starts, []
        for column in self.schema.inputs:
            if column.name.startswith(INDICATOR) or column.name in self.omitted:
                continue
            indicator = starts.get(INDICATOR + column.name)
            if column.kind == "category":
                column = replace(column, levels=sorted_levels(column.levels))
                has_baseline = drop_first and not column.is_set
                column = column.without_first_level() if has_baseline else column
            elif indicator is not None and means[indicator] < 1:
                present = means[starts[column.name]] - means[indicator] * column.number_fill
                column = replace(column, fill=float(present / (1 - means[indicator])))
            inputs.append(column)
        return replace(self.schema, inputs=tuple(inputs))

    def can_become(self, schema: Schema) -> bool:
        mine = {column.name: column for column in self.schema.inputs}
        return not any(
            column.name in self.omitted or mine.get(column.name, column).kind != column.kind
            for column in schema.inputs
        )


@dataclass(frozen=True)
class ProvisionalEncoder:
    """Encodes a batch with its own levels, unless it would be wider than `most_features`."""

    plan: ColumnPlan
    classify: bool
    most_features: int

    def __call__(self, batch: Batch, known: Schema | None) -> tuple[Provisional, Block] | None:
        """`known` has the columns of earlier batches, whose order and fills are kept."""
        seen, inputs, omitted = batch.profile.columns, [], set()
        earlier = {column.name: column for column in known.inputs} if known else {}
        for name in self.plan.features:
            column = seen[name]
            if column.kind == "vector" and column.missing:
                return None
            if name in self.plan.tokens and not (column.is_set and column.count):
                return None  # which a later batch may show to be a set
            if column.kind == "text" and column.count and unusable(name, column, self.plan):
                omitted.add(name)
                continue
            if column.found and column.found.at_least > self.most_features:
                return None
            if column.kind != "unknown":
                inputs.append(self._input(name, column, earlier.get(name)))
            if column.kind != "text" and column.missing:
                inputs.append(Input(INDICATOR + name, "boolean"))
        schema = Schema(tuple(inputs), classes=self._classes(seen, known))
        if not 0 < schema.n_features <= self.most_features:
            return None
        has_indicators = any(column.name.startswith(INDICATOR) for column in inputs)
        if schema.has_sets and has_indicators:  # sparse rows cannot be filled again
            return None
        imputed = frozenset(name for name, column in seen.items() if column.missing)
        single = all(column.name in seen and seen[column.name].single for column in inputs)
        encoder = Encoder(schema, imputed, self.plan.roles, np.float32 if single else np.float64)
        encoder = replace(encoder, design=FormulaDesign.of(schema) if schema.has_sets else None)
        block = encoder.block([_with_indicators(batch.table) if has_indicators else batch.table])
        return Provisional(schema, frozenset(omitted)), batch.given.onto(block)

    def _input(self, name: str, column: ColumnProfile, earlier: Input | None) -> Input:
        tokens = self.plan.tokens.get(name)
        if name in self.plan.hashed:
            return Input(name, "hashed", self.plan.hashed[name], tokens=tokens)
        if column.kind == "text":
            if earlier is None or earlier.kind != "category":
                found = Input.category(name, sorted_levels(column.levels_seen))
            else:
                found = Input.category(name, earlier.known_levels).with_levels(column.levels_seen)
            return replace(found, tokens=tokens)
        if column.kind == "vector":
            return Input(name, "vector", len(column.total))
        if earlier is not None and earlier.kind == column.kind:
            return earlier
        return Input(name, column.kind, fill=float(column.total / max(column.count, 1)))

    def _classes(self, seen: Any, known: Schema | None) -> list[Any] | None:
        target = seen.get(self.plan.roles.get("target"))
        if not self.classify or target is None or target.kind not in ("text", "boolean"):
            return None
        if target.kind == "boolean":
            return [False, True]
        return sorted({*target.levels.to_pylist(), *((known and known.classes) or ())})


def _with_indicators(table: Table) -> Table:
    def column(name: str) -> pa.ChunkedArray:
        own = table[name.removeprefix(INDICATOR)]
        is_indicator = name.startswith(INDICATOR)
        return pa.chunked_array([np.isnan(to_floats(only_chunk(own)))]) if is_indicator else own

    return LazyTable(table.num_rows, column)


class Recoding:
    """The linear map from the features of one schema to those of another, matched by name.

    What the new one lacks is dropped. `places` has each old feature's new position, or -1. Each of
    `refills` is (old indicator, new number, old fill, new fill).
    """

    def __init__(self, old: Schema, new: Schema) -> None:
        self.old, self.new = old, new
        self.refills: list[tuple[int, int, float, float]] = []
        if old.inputs == new.inputs and not any(c.name.startswith(INDICATOR) for c in old.inputs):
            self.places = np.arange(old.n_features)
            return
        before, after = old.starts, new.starts
        olds, news = ({column.name: column for column in s.inputs} for s in (old, new))
        self.places = np.full(old.n_features, -1)
        for name, column in olds.items():
            own, home = slice(before[name], before[name] + column.width), news.get(name)
            if home is not None and home.kind == column.kind:
                within = column.positions_in(home).astype(np.int64)
                self.places[own] = np.where(within >= 0, after[name] + within, -1)
            if name.startswith(INDICATOR) and (marked := news.get(name.removeprefix(INDICATOR))):
                if marked.kind == "category" and home is None:
                    within = positions(pa.array([MISSING_LEVEL]), marked.levels)[0]
                    self.places[own] = -1 if within < 0 else after[marked.name] + within
                elif not marked.is_text:
                    fills = (olds.get(marked.name, column).number_fill, marked.number_fill)
                    self.refills.append((own.start, after[marked.name], *fills))

    @cached_property
    def is_identity(self) -> bool:
        same_fills = all(old == new for _, _, old, new in self.refills)
        in_place = np.array_equal(self.places, np.arange(self.new.n_features))
        return same_fills and in_place and self.old.classes == self.new.classes

    @cached_property
    def matrix(self) -> Any:
        """T, sparse, with new features = T old features."""
        kept = np.flatnonzero(self.places >= 0)
        values = np.append(np.ones(len(kept)), [new - old for _, _, old, new in self.refills])
        rows = np.append(self.places[kept], [refill[1] for refill in self.refills]).astype(int)
        columns = np.append(kept, [refill[0] for refill in self.refills]).astype(int)
        shape = self.new.n_features, self.old.n_features
        return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)

    def coefficients(self, old: Array) -> Array:
        """Coefficients of shape (d + 1, k), moved to their new places. New levels get 0."""
        new = np.zeros((self.new.n_features + 1, old.shape[1]))
        kept = np.flatnonzero(self.places >= 0)
        new[self.places[kept]], new[-1] = old[kept], old[-1]
        return new

    def pulled_back(self, new: Array) -> Array:
        """The coefficients that give the old features the margins that `new` gives the new."""
        return np.vstack([self.matrix.T @ new[:-1], new[-1]])

    def moments(self, mean: Array, spread: Array, weight: float) -> tuple[Array, Array]:
        """The columns' means, and their sums of squared deviations."""
        kept, d = self.places >= 0, self.new.n_features
        means, spreads = (np.bincount(self.places[kept], v[kept], d) for v in (mean, spread))
        # Two old features have one place where an indicator joined the missing level.
        joined = np.bincount(self.places[kept], minlength=d) > 1
        spreads[joined] = weight * means[joined] * (1 - means[joined])
        for indicator, number, old, new in self.refills:
            share, change = mean[indicator], new - old
            cross = 2 * (old - means[number]) + change * (1 - share)
            spreads[number] = max(spreads[number] + weight * share * change * cross, 0.0)
            means[number] += share * change
        return means, spreads

    def labels(self, weights: dict[Any, float]) -> dict[Any, float]:
        if self._codes is None:
            return weights
        return {int(self._codes[int(code)]): total for code, total in weights.items()}

    def rows(self, block: Block) -> Block:
        """The block as the new schema would have encoded it."""
        y = block.y
        if self._codes is not None and y is not None:
            y = self._codes[y.astype(np.intp)]
        return Block(self._features(block.X), y, block.weight, block.offset)

    @cached_property
    def _codes(self) -> Array | None:
        old, new = self.old.classes, self.new.classes
        if old is None or new is None or old == new:
            return None
        return np.array([*map(new.index, old), -1])

    @cached_property
    def strangers(self) -> Array:
        """The old features that the new schema lacks, apart from indicators and baselines."""
        is_strange, starts = self.places < 0, self.old.starts
        baselines = {c.name: c.baseline for c in self.new.inputs if c.baseline is not None}
        for column in self.old.inputs:
            if column.name.startswith(INDICATOR):
                is_strange[starts[column.name]] = False
            elif column.name in baselines and column.kind == "category":
                within = positions(pa.array([baselines[column.name]]), column.levels)
                is_strange[starts[column.name] + within[within >= 0]] = False
        return np.flatnonzero(is_strange)

    def _features(self, X: Features) -> Features:
        if scipy.sparse.issparse(X) or (self.new.formula and FormulaDesign.of(self.new).is_sparse):
            return as_matrix(X).moved(self.places, self.new.n_features)
        if not isinstance(X, MixedMatrix):
            X = MixedMatrix(X, np.arange(X.shape[1]), (), X.shape[1])
        n, d = X.shape[0], self.new.n_features
        spans = [(own.start, c.width) for c, own in self.new.spans if c.is_text]
        is_number = np.ones(d, bool)
        for start, size in spans:
            is_number[start : start + size] = False
        slots, homes = np.cumsum(is_number) - 1, self.places[X.positions]
        moves = (homes >= 0) & is_number[homes]
        numbers = np.zeros((n, int(is_number.sum())))
        numbers[:, slots[homes[moves]]] = X.numbers[:, moves]
        for indicator, number, _, new in self.refills:
            numbers[X.numbers[:, np.searchsorted(X.positions, indicator)] != 0, slots[number]] = new
        # Each old category, or indicator that became a level, gives a row's new feature or -1.
        found = [np.append(self.places[c.span], -1)[c.codes] for c in X.categories]
        indicators = np.flatnonzero((homes >= 0) & ~moves)
        found += [np.where(X.numbers[:, j] != 0, homes[j], -1) for j in indicators]
        categories = tuple(_coded(found, start, size, n) for start, size in spans)
        return MixedMatrix(numbers, np.flatnonzero(is_number), categories, d) if spans else numbers


def _coded(found: Sequence[Array], start: int, size: int, n: int) -> Coded:
    codes: Array = np.full(n, -1, code_type(size))
    for features in found:
        inside = (features >= start) & (features < start + size)
        codes[inside] = features[inside] - start
    return Coded(codes, start, size)
