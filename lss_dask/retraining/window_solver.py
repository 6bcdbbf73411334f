"""The model of a window of partitions, from the sum of their cached expansion sketches."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import groupby
from operator import add
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.request import counted, listed
from lss_dask.engine.dataset import Dataset
from lss_dask.files.fingerprint import fingerprint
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
from lss_dask.solvers.expansion.parts import Attempt, sample_rows_for, solve_sum, why_unsketchable
from lss_dask.solvers.fit import build_model, new_fit
from lss_dask.solvers.problem import Progress
from lss_dask.statistics.partition import PartitionSketch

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
        partitions, closeness, lost = self._with_rows(partitions), 1, False
        history: list[dict[str, Any]] = []
        for passes in range(1, min(_ROUNDS, self.options.max_passes) + 1):
            attempt, model = self._attempt(partitions, closeness, passes)
            if attempt.excess is not None and closeness == 1:
                closeness = _CLOSER
                attempt, model = self._attempt(partitions, closeness, passes)
            for entry in model.history[-1:]:
                history.append(entry)
                show(entry)
            if attempt.is_exact:
                model = replace(model, history=history)
                return model.with_source(self._counts(partitions), 0)
            if attempt.excess is None:
                raise NoSketchError(attempt.obstacle)
            if passes == min(_ROUNDS, self.options.max_passes):
                break
            if lost and not np.isfinite(attempt.excess).all():
                break
            lost = not np.isfinite(attempt.excess).all()
            self._read_again(partitions, attempt.excess, model)
        raise NoSketchError("the sketches' estimate of the gap stays above tol")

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

    def _attempt(
        self, partitions: list[DataPartition], closeness: int, passes: int
    ) -> tuple[Attempt, Model]:
        total = self._sum(partitions, closeness)
        self._total = partitions, total
        expansion_point = self.by.expansion_point
        assert expansion_point is not None and self.by.expand is not None
        if reason := why_unsketchable(self.options, in_schema(expansion_point, total.schema)):
            raise NoSketchError(reason)
        nothing = Dataset([], None, total.schema.n_features)
        nothing.count_passes(passes)
        fit = new_fit(nothing, self.options, total.schema)
        attempt = solve_sum(total, fit)
        labels = attempt.solution.problem.labels
        if labels and labels.class_weights is not None:
            expand = replace(self.by.expand, factors=labels.class_weights.tolist())
            self.by = replace(self.by, expand=expand)
        model = build_model(attempt.solution, total.schema, passes, fit.history)
        if model.classes != expansion_point.classes:
            raise NoSketchError("the classes have changed")
        return attempt, model

    def _read_again(self, partitions: list[DataPartition], excess: Array, model: Model) -> None:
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
        wanted = 2 * sample_rows_for(self.options, self.schema.n_features)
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
