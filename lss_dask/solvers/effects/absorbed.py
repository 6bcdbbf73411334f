"""Absorbed effects: their columns, their number, and which of their many solutions is given."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from lss_dask.block import Array
from lss_dask.data.names import Names
from lss_dask.data.options import Columns
from lss_dask.data.request import counted, listed
from lss_dask.data.schema import MISSING_LEVEL, Schema
from lss_dask.errors import InputError
from lss_dask.matrix.pair_tables import linked
from lss_dask.model.model import Model
from lss_dask.solvers.effects.layout import Layout
from lss_dask.solvers.effects.system import System, inverted
from lss_dask.solvers.effects.tables import INFINITE
from lss_dask.solvers.newton.curvature import MAX_DENSE_SIDE

_MOST_SUMS = 2**29  # levels times other features: 4 GB


def with_absorbed(columns: Columns, absorb: Sequence[str] | None) -> Columns:
    """An absorbed column is read as a category, whatever it looks like."""
    if not absorb:
        return columns
    for name in set(absorb) & {*columns.drop, *columns.hashed, columns.target}:
        raise InputError(f"{name!r} cannot be absorbed: it is the target, or in --drop or --hash")
    features = columns.features and (*columns.features, *absorb)
    return replace(columns, categorical=(*columns.categorical, *absorb), features=features)


def absorbed_layout(schema: Schema, absorb: Sequence[str]) -> Layout:
    inputs = {column.name: column for column in schema.inputs}
    names = [Names(list(inputs), "the data").require(name, "--absorb") for name in absorb]
    for name in names:
        if inputs[name].kind != "category":
            raise InputError(f"{name!r} must be in --categorical to be absorbed")
        if inputs[name].baseline is not None:
            raise InputError(f"{name!r} was encoded with --drop-first, and cannot be absorbed")
    layout = Layout.of(schema, names)
    p, levels = len(layout.numbers), layout.n_lead + layout.n_rest
    if p >= MAX_DENSE_SIDE or p * levels > _MOST_SUMS:
        widest = max((c for c in schema.inputs if c.name not in names), key=lambda c: c.width)
        raise InputError(
            f"{p:,} features are too many beside {levels:,} absorbed levels: absorb or drop "
            f"{widest.name!r}, which gives {widest.width:,}"
        )
    return layout


@dataclass(frozen=True, eq=False)
class Connections:
    """For each pair of columns, the sets of levels that rows connect; the lead is column 0.

    `labels[a, b]`, with a < b, gives each level of b its set.
    """

    system: System
    labels: dict[tuple[int, int], Array]
    n_lead_used: int

    @staticmethod
    def of(system: System) -> Connections:
        spans = system.layout.spans
        labels = {(0, b): found for b, found in enumerate(system.sets(), 1)}
        for a, b in combinations(range(len(spans)), 2):
            labels[a + 1, b + 1] = linked(system.tables.pairs[spans[a]], spans[b])
        return Connections(system, labels, system.n_lead_used())

    def n_sets(self, a: int, b: int) -> int:
        return len(np.unique(self.labels[a, b][self._is_used(b)]))

    def rank(self, columns: Collection[int]) -> int:
        """Their levels, less one for each set that a column forms with the best earlier one.

        It is exact for two columns, and an upper bound for more.
        """
        total = 0
        for b in columns:
            total += int(self._is_used(b).sum()) if b else self.n_lead_used
            total -= max((self.n_sets(a, b) for a in columns if a < b), default=0)
        return total

    def centred(self, rest: Array, shares: Array) -> Array:
        """The rest's effects with a mean of 0 in each set. The lead must then make up for it."""
        rest, spans = rest.copy(), self.system.layout.spans
        for b in range(len(spans), 0, -1):
            a, span = max(range(b), key=lambda a: self.n_sets(a, b)), spans[b - 1]
            labels, weight = self.labels[a, b], shares[span] * self._is_used(b)
            means = np.bincount(labels, weight * rest[span]) * inverted(np.bincount(labels, weight))
            rest[span] -= means[labels]
            if a:
                table = self.system.tables.pairs[spans[a - 1]][:, span]
                rest[spans[a - 1]] += (table @ means[labels]) * inverted(table.sum(axis=1))
        return rest

    def _is_used(self, column: int) -> Array:
        return self.system.tables.sums[self.system.layout.spans[column - 1], 0] > 0


def set_aside(coefficients: Array, stops: Array, n_columns: int) -> bool:
    """Mark the levels that no row stops. Returns whether there are any.

    Levels that were marked before grow, so that they still decide the rows that they share.
    """
    sides = (stops[0] > 0).astype(int) - (stops[1] > 0)
    if not sides.any():
        return False
    effects = coefficients[:-1]
    earlier = (np.abs(effects) >= INFINITE) & (stops.sum(axis=0) == 0)
    effects[earlier] = np.clip(effects[earlier] * n_columns, -1e100, 1e100)
    effects[sides != 0] = INFINITE * sides[sides != 0]
    return True


def is_infinite(effects: Array, link: str) -> Array:
    return (np.abs(effects) >= INFINITE) & (link != "identity")


def effects_of(model: Model) -> dict[str, pd.Series]:
    """Each absorbed column's effects by level; infinite for a level that was set aside."""
    names = list(model.details["absorbed"]["levels"])
    layout, found = Layout.of(model.schema, names), {}
    inputs = {column.name: column for column in model.schema.inputs}
    for name, span in zip(layout.names, layout.features, strict=True):
        values = model.coefficients[span, 0]
        values = np.where(is_infinite(values, model.link), np.copysign(np.inf, values), values)
        found[name] = pd.Series(values, _index(inputs[name].levels, name), name=name)
    return {name: found[name] for name in names}


def own_coefficients(model: Model) -> tuple[list[str], Array]:
    """The names and slopes of the features that are not absorbed; NaN for those explained."""
    facts = model.details["absorbed"]
    numbers = Layout.of(model.schema, facts["levels"]).numbers
    names = [model.schema.feature_names[j] for j in numbers.tolist()]
    return names, np.where(
        np.isin(names, facts["explained"]), np.nan, model.coefficients[numbers, 0]
    )


def notes_on(model: Model) -> list[str]:
    """What a user must be told of a fit with absorbed effects."""
    facts, notes = model.details.get("absorbed", {}), []
    if facts.get("rows_set_aside"):
        counts = facts["levels_set_aside"].items()
        levels = listed(f"{counted(count, 'level')} of {name!r}" for name, count in counts if count)
        notes.append(
            f"set aside {counted(facts['rows_set_aside'], 'row')}, in levels whose targets are all "
            f"alike and that have no finite effect: {levels}"
        )
    if facts.get("explained"):
        notes.append(
            "the absorbed effects, with the features before, explain these wholly, so they get no "
            f"coefficient: {listed(facts['explained'])}"
        )
    return notes


def _index(levels: object, name: str) -> pd.Index:
    """Whole numbers if every level is the plain text of one, and else texts."""
    import pyarrow as pa
    import pyarrow.compute as pc

    levels = pc.if_else(pc.equal(levels, MISSING_LEVEL), None, levels)
    if pc.all(pc.match_substring_regex(levels, r"^(0|-?[1-9]\d{0,17})$")).as_py():
        numbers = pc.cast(levels, pa.int64())
        kind = {pa.int64(): pd.Int64Dtype()}.get if numbers.null_count else None
        return pd.Index(numbers.to_pandas(types_mapper=kind), name=name)
    return pd.Index(pc.cast(levels, pa.string()).to_pandas(), name=name)
