"""The route for id columns in a nightly retrain, whose partitions have stored their pair tables."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lss_dask.block import Array
from lss_dask.solvers.hessians.pair_tables.tables import PairTables, read_tables
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.models.pair_tables import PairTablesModel
from lss_dask.solvers.plan import Plan
from lss_dask.solvers.problem import Fit
from lss_dask.statistics.pair_tables import Tabulate, shard_edges

_NO_WORSE = 1.02  # a sample cannot tell objectives apart that are closer


class StoredTablesModel(PairTablesModel):
    """Its first tables are at `origin`: 0 for least squares, and else the last model.

    For least squares the stored sums are exact. For another loss each partition's were made at the
    model of its own night, so they give one Newton step, which passes must then confirm. Tables
    that were too large to store are read, and are exact for any loss.
    """

    origin: Array

    @staticmethod
    def of(fit: Fit, plan: Plan) -> StoredTablesModel:
        """`fit.first` has the survey and the `SparseQuadratic`, if any."""
        assert fit.first is not None and fit.layout is not None
        layout, survey, sums = fit.layout, fit.first.survey, fit.first.sketch
        problem = fit.problem(survey)
        coordinates, origin = problem.on_tables(layout).coordinates, np.zeros(layout.width + 1)
        if not problem.loss.traits.quadratic:
            origin = coordinates.point(fit.start.coefficients) if fit.start else origin
            origin = problem.penalty.project(origin)
        if fit.dataset is None:
            request = Tabulate(layout, problem.loss, (0, layout.columns[0].size))
        else:
            fit.data.keep_in_memory(survey.nbytes)
            request = Tabulate(layout, problem.loss, shard_edges(layout, fit.data))
        if sums is None or len(request.edges) > 2:
            sums, scale = None, np.append(coordinates.scale, 1.0)
            at_origin = replace(request, coefficients=origin / scale)
            (first,), _ = read_tables(problem.encoded(fit.data), [at_origin])
            problem.check_unchanged(first.common.n_read)
        else:
            totals = problem.weight, survey.n_rows - survey.absent_rows, survey.n_rows
            first = PairTables.of_quadratic(
                request, sums.at(coordinates.coefficients(origin)), totals
            )
        model = StoredTablesModel(fit, plan, problem, request, first)
        model.origin = origin
        return model

    def record(self, iterate: Iterate) -> None:
        if self.fit.passes:
            super().record(iterate)

    def _start(self, iterate: Iterate) -> None:
        first = self._tables.get(None) if self._is_first_usable else None
        if self.loss.traits.quadratic:
            super()._start(iterate)
            return
        start = iterate.candidate if iterate.is_warm else self.null
        iterate.candidate = start
        if first is None or not iterate.is_warm:
            return
        self.steps.check_rank(first, iterate)
        iterate.candidate = self.origin
        self._evaluate(iterate, first)
        self._step(iterate, first)
        is_sound = self.estimate(iterate.candidate) <= _NO_WORSE * self.estimate(start)
        iterate.restart(iterate.candidate if is_sound else start)
