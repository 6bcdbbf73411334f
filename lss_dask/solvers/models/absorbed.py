"""What a fit with absorbed effects keeps beside its point: the levels that are set aside."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.factors import FactorLayout
from lss_dask.errors import InputError
from lss_dask.solvers.hessians.pair_tables.basis import CovariateBasis
from lss_dask.solvers.hessians.pair_tables.connections import Connections
from lss_dask.solvers.hessians.pair_tables.tables import PairTables
from lss_dask.solvers.problem import Problem
from lss_dask.statistics.pair_tables import INFINITE, SetAside


class AbsorbedLevels:
    """`marks` has, for each feature, 0 or the huge effect that stands for an infinite one."""

    def __init__(self, problem: Problem, layout: FactorLayout, first: PairTables) -> None:
        self.problem, self.layout, self.columns = (
            problem,
            layout,
            layout.columns[: layout.n_absorbed],
        )
        self.is_absorbed, self.marks = layout.mask(self.columns), np.zeros(layout.width)
        self._n_rows = self._n_checked = first.common.n_used

    @property
    def transform(self) -> SetAside | None:
        return SetAside(self.marks != 0) if self.marks.any() else None

    def has_new_rows(self, tables: PairTables) -> bool:
        """Whether rows have been set aside since this was last asked."""
        before, self._n_checked = self._n_checked, tables.common.n_used
        return before != self._n_checked

    def set_aside(self, signs: Array, counts: Array) -> bool:
        """Mark the levels whose rows all gain by an effect of one sign. Returns whether any do.

        `counts` has the number of rows that each feature still has. Earlier marks grow, so that
        they still decide the predictions of the rows that they share with the new ones.
        """
        is_new = self.is_absorbed & (signs != 0) & (counts > 0)
        if not is_new.any():
            return False
        for column in self.columns:
            if not ((counts > 0) & ~is_new)[column.features].any():
                raise InputError(
                    f"within each level of {column.name!r} the targets are all alike, so no effect "
                    "is finite and no row is left to fit"
                )
        self.marks = np.clip(self.marks * len(self.columns), -1e100, 1e100)
        self.marks[is_new] = INFINITE * signs[is_new]
        return True

    def concluded(
        self, point: Array, tables: PairTables, basis: CovariateBasis, names: Sequence[str]
    ) -> tuple[Array, dict[str, Any]]:
        """The coefficients that are reported, of shape (d + 1, 1), and the facts for the model."""
        problem, connections, is_marked = self.problem, Connections(tables), self.marks != 0
        shares, first = problem.survey.mean, self.columns[0].features
        found = connections.centred(problem.coordinates.coefficients(point)[:, 0], shares)
        level = -found[-1]
        if problem.options.fit_intercept:
            level = np.average(found[first], weights=(shares[first] + 1e-300) * ~is_marked[first])
        found[first] -= level
        found[-1] += level
        found[:-1][self.is_absorbed & (shares == 0)] = 0.0  # as for a level that is not known
        found[:-1][is_marked] = self.marks[is_marked]
        columns = sorted(self.columns, key=lambda column: column.start)
        facts = {
            "levels": {column.name: column.size for column in columns},
            "levels_set_aside": {c.name: int(is_marked[c.features].sum()) for c in columns},
            "rows_set_aside": self._n_rows - tables.common.n_used,
            "explained": [names[j] for j in np.flatnonzero(basis.is_explained).tolist()],
        }
        if len(columns) > 1:
            facts["connected_sets"] = connections.n_sets(0, 1)
        return found[:, None], facts
