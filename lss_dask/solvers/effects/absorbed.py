"""Absorbed effects: their columns, their number, and which of their many solutions is given."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lss_dask.block import Array
from lss_dask.data.factors import FactorLayout
from lss_dask.data.names import Names
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError, option
from lss_dask.matrix.pair_tables import linked
from lss_dask.solvers.effects.system import System, inverted
from lss_dask.solvers.newton.curvature import MAX_DENSE_SIDE
from lss_dask.statistics.pair_tables import INFINITE

_MOST_SUMS = 2**29  # levels times other features: 4 GB


def absorbed_layout(schema: Schema, absorb: Sequence[str]) -> FactorLayout:
    inputs = {column.name: column for column in schema.inputs}
    names = [Names(list(inputs), "the data").require(name, option("absorb")) for name in absorb]
    for name in names:
        if inputs[name].kind != "category":
            raise InputError(f"{name!r} must be in {option('categorical')} to be absorbed")
        if inputs[name].baseline is not None:
            raise InputError(
                f"{name!r} was encoded with {option('drop_first')}, and cannot be absorbed"
            )
    layout = FactorLayout.of(schema, names)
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
