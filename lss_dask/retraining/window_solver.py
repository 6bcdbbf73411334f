"""The model of a window of partitions, from the sum of their cached expansion sketches."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import groupby
from operator import add
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.request import counted, listed
from lss_dask.files.fingerprint import fingerprint
from lss_dask.matrix.kernels import PROBES
from lss_dask.model.change import in_schema
from lss_dask.model.model import Model
from lss_dask.model.registry import Registry
from lss_dask.objective.losses import traits_of
from lss_dask.retraining.cache import PartitionSketchCache
from lss_dask.retraining.expansion_file import ExpansionFile
from lss_dask.retraining.ledger import Ledger
from lss_dask.retraining.partition_statistics import PartitionStatistics
from lss_dask.retraining.reading import SPLIT_RULE, Examiner, PartitionReader
from lss_dask.retraining.window import DataPartition
from lss_dask.solvers.fit import build_model, new_fit
from lss_dask.solvers.hyperparameters.variances import Variances
from lss_dask.solvers.inner.surrogate_gap import GapEstimator
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.minimize import concluded, minimize
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.expansion import ExpansionModel
from lss_dask.solvers.plan import Shape, sample_size
from lss_dask.solvers.problem import Fit, Progress
from lss_dask.solvers.routes import blas_threads, checks, local_model
from lss_dask.solvers.steering import class_labels
from lss_dask.solvers.stored import use_sketch
from lss_dask.solvers.waves.partitions import why_unsketchable
from lss_dask.statistics.partition import PartitionSketch
from lss_dask.statistics.statistics import Statistics, unit_probes

_BUNDLE = 8  # partitions, or bundles, in a bundle
_CLOSER = 4  # times as many kept rows, before any partition is read again
_ROUNDS = 4
_LEFT = 0.5  # of the allowed gap, for the partitions that are not read again


class NoSketchError(Exception):
    """Sketches cannot give this window's optimum. The message says why."""


def loss_setting(options: dict[str, Any]) -> list[Any]:
    """Those of a model's options that shape a row's quadratic approximation."""
    own = traits_of(options["loss"]).option
    return [options["loss"], options["class_weight"], own and options[own]]


class WindowSolver:
    """Sketches each partition once, and solves the sum of the sketches.

    `by` has the expansion point, which moves when partitions have to be read again. `names` has
    the file of each partition's sketch. A bundle is the stored sum of several sketches.
    """

    def __init__(
        self,
        registry: Registry,
        reader: PartitionReader,
        ledger: Ledger,
        by: Examiner,
        encoding: str,
    ) -> None:
        assert by.expansion_point is not None
        self.reader, self.ledger, self.by = reader, ledger, by
        self.cache = PartitionSketchCache(registry, ExpansionFile)
        self.options, self.schema = reader.job.options, by.expansion_point.schema
        self._setting = fingerprint(
            encoding,
            self.schema.encoding,
            by.expansion_point.classes,
            loss_setting(self.options.to_json()),
            (self.options.sample_size, self.options.seed, by.share, SPLIT_RULE),
        )
        self.names = {
            partition.name: entry.sketch
            for partition in ledger.window.partitions
            if (entry := ledger.entries.get(partition.name))
            and entry.sketch
            and entry.sketch.startswith(self._prefix(partition))
        }
        self._bundles: set[str] = set()
        self._total: tuple[list[DataPartition], PartitionSketch] | None = None

    def examine(self, partition: DataPartition) -> PartitionStatistics:
        """Read and sketch it, unless an interrupted run has already done so."""
        return self._expand(partition)[0]

    def solve(self, partitions: list[DataPartition], show: Progress) -> Model:
        """The optimum to within `tol`, after reading again the partitions that prevent it."""
        partitions = self._with_rows(partitions)
        first = self.local_model(partitions, 1, None, show)
        with blas_threads(first.fit):
            iterate = Iterate(first.problem.alpha, first.problem.penalty)
            callbacks = checks([iterate])
            if self.options.estimates_penalties:
                callbacks.insert(0, Variances(first))
            model = minimize(first, [iterate], callbacks)
        found = build_model(concluded(model, iterate, callbacks), model.fit)
        if found.status != "converged":
            raise NoSketchError("the fit does not converge")
        return found.with_source(self._counts(partitions), 0)

    def total(self, partitions: list[DataPartition]) -> PartitionSketch:
        partitions = self._with_rows(partitions)
        if self._total is None or self._total[0] != partitions:
            self._total = partitions, self._sum(partitions, 1)
        return self._total[1]

    def in_use(self) -> set[str]:
        """Enters each partition's sketch in the ledger. Returns the files worth keeping."""
        entries = self.ledger.entries
        for name in self.names.keys() & entries.keys():
            entries[name] = replace(entries[name], sketch=self.names[name])
        return {*self.names.values(), *self._bundles}

    def local_model(
        self,
        partitions: list[DataPartition],
        closeness: int,
        earlier: Fit | None,
        show: Progress | None,
    ) -> LocalModel:
        """Of the sum of the sketches. It goes on with the history of an `earlier` fit."""
        total = self._sum(partitions, closeness)
        self._total, point = (partitions, total), self.by.expansion_point
        assert point is not None and self.by.expand is not None
        if reason := why_unsketchable(self.options, in_schema(point, total.schema)):
            raise NoSketchError(reason)
        previous = point if point.covariances else None  # a sketch needs no other start
        fit = new_fit(None, self.options, total.schema, previous, show)
        if earlier:
            fit.history, fit.reads, fit.began = earlier.history, earlier.reads, earlier.began
        use_sketch(fit, Statistics(total.survey, total.training))
        model = local_model(
            fit, None, partial(WindowModel, self, partitions, closeness, total.counts)
        )
        labels = model.problem.labels
        if labels and labels.class_weights is not None:
            expand = replace(self.by.expand, factors=labels.class_weights.tolist())
            self.by = replace(self.by, expand=expand)
        if list(class_labels(model.problem, total.schema)) != (point.classes or []):
            raise NoSketchError("the classes have changed")
        return model

    def read_again(self, partitions: list[DataPartition], excess: Array, model: Model) -> None:
        """Those with the most of the gap for their size, until the rest may stand."""
        rows = np.array([self.ledger.entries[p.name].statistics.rows for p in partitions])
        order = np.argsort(excess / rows, kind="stable")
        chosen = [partitions[i] for i in sorted(order[np.cumsum(excess[order]) > _LEFT])]
        self.reader.say(
            f"reading {counted(len(chosen), 'partition')} again, since the model has moved: "
            + listed((partition.name for partition in chosen), 5)
        )
        self.by = replace(self.by, expansion_point=model)
        self._bundles.clear()
        self.reader.each(self.examine, chosen)

    def _sum(self, partitions: list[DataPartition], closeness: int) -> PartitionSketch:
        """The sum of the sketches, thinned to a number of rows that does not grow with them."""
        entries = self.ledger.entries
        self.reader.each(self.examine, [p for p in partitions if p.name not in self.names])
        n_rows = sum(entries[partition.name].statistics.rows for partition in partitions)
        wanted = 2 * sample_size(self.options, Shape(self.schema.n_features))
        rate = closeness * 2.0 ** round(math.log2(wanted / n_rows))  # steady, so bundles last
        span = _BUNDLE ** int(math.log(len(partitions), _BUNDLE))
        total = reduce(add, self._pieces(partitions, span, rate, True, True))
        return total.widened(self.schema, in_order=True).compact()

    def _pieces(
        self, partitions: list[DataPartition], span: int, rate: float, is_first: bool, is_last: bool
    ) -> Iterator[PartitionSketch]:
        """The sketches in order, in bundles of `span` where that saves loading them singly.

        The groups at the window's ends change each night, so they are split further.
        """
        if span == 1 or len(partitions) == 1:
            for partition in partitions:
                part = self._part(partition)
                yield part.thinned(rate * part.survey.n_rows, rate * part.n_held / self.by.share)
            return
        runs = groupby(partitions, lambda p: self.ledger.entries[p.name].serial // span)
        groups = [list(run) for _, run in runs]
        for index, group in enumerate(groups):
            ends = is_first and index == 0, is_last and index == len(groups) - 1
            if any(ends) or len(group) == 1:
                yield from self._pieces(group, span // _BUNDLE, rate, *ends)
            else:
                yield self._bundle(group, span, rate)

    def _bundle(self, group: list[DataPartition], span: int, rate: float) -> PartitionSketch:
        def name() -> str:
            return f"sum-{fingerprint(repr([self.names.get(p.name) for p in group]), rate)}.zip"

        is_named = all(partition.name in self.names for partition in group)
        if not (stored := self.cache.load(name()) if is_named else None):
            total = reduce(add, self._pieces(group, span // _BUNDLE, rate, False, False))
            self.cache.save(name(), stored := ExpansionFile(None, total.compact()))
        self._bundles.add(name())
        return stored.sketch

    def _part(self, partition: DataPartition) -> PartitionSketch:
        if name := self.names.get(partition.name):
            if stored := self.cache.load(name):
                return stored.sketch
            self.reader.say(f"warning: the sketch of {partition.name} is lost: reading it again")
        if part := self._expand(partition)[1]:
            return part
        raise NoSketchError(f"{partition.name} has a new class, or too many new levels")

    def _expand(
        self, partition: DataPartition
    ) -> tuple[PartitionStatistics, PartitionSketch | None]:
        by, point = self.by, self.by.expansion_point
        assert point is not None and by.expand is not None
        where = fingerprint(point.coefficients, by.judge.coefficients, by.expand.n_parts)
        name = f"{self._prefix(partition)}{where[:12]}.zip"
        statistics, part = self.cache.load(name) or (None, None)
        if not (statistics and part):
            statistics, part = self.reader.examine(partition, by)
            if part:
                self.cache.save(name, ExpansionFile(statistics, part))
        self.names.pop(partition.name, None)
        if part:
            self.names[partition.name] = name
        return statistics, part

    def _prefix(self, partition: DataPartition) -> str:
        return f"{partition.stamp[:16]}-{self._setting[:12]}-"

    def _with_rows(self, partitions: Sequence[DataPartition]) -> list[DataPartition]:
        return [p for p in partitions if self.ledger.entries[p.name].statistics.rows]

    def _counts(self, partitions: Sequence[DataPartition]) -> dict[str, Any]:
        seen = [self.ledger.entries[partition.name].statistics for partition in partitions]
        filled = Counter[str]()
        for own in seen:
            filled.update({name: round(share * own.rows) for name, share in own.missing.items()})
        return {
            "files": sum(len(partition.files) for partition in partitions),
            "rows": sum(statistics.rows for statistics in seen),
            "dropped_rows": sum(statistics.unlabelled for statistics in seen),
            "filled": dict(filled),
        }


class WindowModel(ExpansionModel):
    """The sum of the partitions' sketches. A further read takes only the partitions that need it.

    `counts` has the number of rows that each partition keeps.
    """

    passes_left = 1  # `successor` says when reading again cannot help

    def __init__(
        self,
        solver: WindowSolver,
        partitions: list[DataPartition],
        closeness: int,
        counts: Sequence[int],
        *arguments: Any,
    ) -> None:
        super().__init__(*arguments)
        self.solver, self.partitions, self.closeness, self.counts = (
            solver,
            partitions,
            closeness,
            counts,
        )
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
            self.solver.read_again(self.partitions, self._excess(iterate), so_far)
            fit.reads += 1
        model = self.solver.local_model(self.partitions, _CLOSER, fit, fit.progress)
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
