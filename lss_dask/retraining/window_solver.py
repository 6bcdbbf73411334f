"""The model of a window of partitions, from the sum of their cached expansion sketches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.request import counted, listed
from lss_dask.matrix.kernels import PROBES
from lss_dask.model.change import in_schema
from lss_dask.model.model import Model
from lss_dask.retraining.window import DataPartition
from lss_dask.retraining.window_sums import NoSketchError, WindowSums
from lss_dask.solvers.fit import build_model, new_fit
from lss_dask.solvers.hyperparameters.variances import Variances
from lss_dask.solvers.inner.surrogate_gap import GapEstimator
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.minimize import concluded, minimize
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.expansion import ExpansionModel
from lss_dask.solvers.problem import Fit, Progress
from lss_dask.solvers.routes import blas_threads, checks, local_model
from lss_dask.solvers.steering import class_labels
from lss_dask.solvers.stored import use_sketch, use_tables
from lss_dask.statistics.statistics import Statistics, unit_probes

_CLOSER = 4  # times as many kept rows, before any partition is read again
_ROUNDS = 4
_LEFT = 0.5  # of the allowed gap, for the partitions that are not read again


class WindowSolver:
    """Solves the sum of the `partitions`' sketches, without reading the whole window."""

    def __init__(self, sums: WindowSums, partitions: Sequence[DataPartition]) -> None:
        self.sums, self.options = sums, sums.options
        self.partitions = sums.ledger.with_rows(partitions)

    def solve(self, show: Progress) -> Model:
        """The optimum to within `tol`, after reading again the partitions that prevent it."""
        first = self.local_model(1, None, show)
        with blas_threads(first.fit):
            iterate = Iterate(first.problem.alpha, first.problem.penalty)
            callbacks = checks([iterate])
            if self.options.estimates_penalties:
                callbacks.insert(0, Variances(first))
            model = minimize(first, [iterate], callbacks)
        found = build_model(concluded(model, iterate, callbacks), model.fit)
        if found.status != "converged":
            raise NoSketchError("the fit does not converge")
        return found.with_source(self.sums.ledger.counts(self.partitions), 0)

    def local_model(self, closeness: int, earlier: Fit | None, show: Progress | None) -> LocalModel:
        """Of the sum of the sketches. It goes on with the history of an `earlier` fit."""
        sums = self.sums
        total = sums.summed(self.partitions, closeness)
        point, expand = sums.by.expansion_point, sums.by.expand
        assert point is not None and expand is not None
        if reason := expand.obstacle(in_schema(point, total.schema)):
            raise NoSketchError(reason)
        previous = point if point.covariances else None  # a sketch needs no other start
        fit = new_fit(None, self.options, total.schema, previous, show)
        if earlier:
            fit.history, fit.reads, fit.began = earlier.history, earlier.reads, earlier.began
        use = use_tables if expand.has_tables else use_sketch
        use(fit, Statistics(total.survey, total.training))
        model = local_model(fit, None, partial(WindowModel, self, closeness, total.counts))
        labels = model.problem.labels
        if labels and labels.class_weights is not None:
            expand = replace(expand, factors=labels.class_weights.tolist())
            sums.by = replace(sums.by, expand=expand)
        if list(class_labels(model.problem, total.schema)) != (point.classes or []):
            raise NoSketchError("the classes have changed")
        return model

    def read_again(self, excess: Array, model: Model) -> None:
        """The partitions with the most of the gap for their size, until the rest may stand."""
        sums, partitions = self.sums, self.partitions
        rows = np.array([sums.ledger.entries[p.name].statistics.rows for p in partitions])
        order = np.argsort(excess / rows, kind="stable")
        chosen = [partitions[i] for i in sorted(order[np.cumsum(excess[order]) > _LEFT])]
        sums.reader.say(
            f"reading {counted(len(chosen), 'partition')} again, since the model has moved: "
            + listed((partition.name for partition in chosen), 5)
        )
        sums.read_again(chosen, replace(sums.by, expansion_point=model))


class WindowModel(ExpansionModel):
    """The sum of the partitions' sketches. A further read takes only the partitions that need it.

    `counts` has the number of rows that each partition keeps.
    """

    passes_left = 1  # `successor` says when reading again cannot help

    def __init__(
        self, solver: WindowSolver, closeness: int, counts: Sequence[int], *arguments: Any
    ) -> None:
        super().__init__(*arguments)
        self.solver, self.closeness, self.counts = solver, closeness, counts
        self.was_lost = False  # the sketches before these said nothing of the gap

    def record(self, iterate: Iterate) -> None:
        if self.closeness > 1 or iterate.is_converged:  # or more rows are tried in the same pass
            super().record(iterate)

    def successor(self, iterates: list[Iterate]) -> LocalModel:
        (iterate,), fit, is_lost = iterates, self.fit, False
        if self.sketch.quadratic is None:
            raise NoSketchError("the classes have changed")
        if iterate.is_doubted:
            raise NoSketchError("some rows are extreme, or may be separable")
        if self.closeness > 1:
            is_lost = not np.isfinite(iterate.gap)
            if fit.reads >= min(_ROUNDS, fit.options.max_passes) or (is_lost and self.was_lost):
                raise NoSketchError("the sketches' estimate of the gap stays above tol")
            so_far = build_model(self.solution(iterate), fit)
            self.solver.read_again(self._excess(iterate), so_far)
            fit.reads += 1
        model = self.solver.local_model(_CLOSER, fit, fit.progress)
        if isinstance(model, WindowModel):
            model.was_lost = is_lost
        iterate.alpha, iterate.penalty = model.problem.alpha, model.problem.penalty
        return model

    def _excess(self, iterate: Iterate) -> Array:
        """Each partition's share of the gap, in units of the gap that `tol` allows."""
        if not np.isfinite(iterate.gap):
            return np.full(len(self.counts), np.inf)
        estimate, directions = self.estimates[iterate], unit_probes(len(iterate.point), PROBES)
        noise = GapEstimator(self.surrogate.over(), iterate.penalty).row_noise(estimate, directions)
        owners = np.repeat(np.arange(len(self.counts)), self.counts)
        shares = np.bincount(owners, noise, len(self.counts)) + 1e-300
        return shares / shares.sum() * iterate.gap / self.allowed(iterate)
