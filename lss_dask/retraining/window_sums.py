"""The cached sketches of a window's partitions, and their weighted sum."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import groupby
from operator import add
from typing import Any

from lss_dask.files.fingerprint import fingerprint
from lss_dask.model.registry import Registry
from lss_dask.objective.losses import traits_of
from lss_dask.retraining.cache import PartitionSketchCache
from lss_dask.retraining.expansion_file import ExpansionFile
from lss_dask.retraining.ledger import Ledger
from lss_dask.retraining.partition_statistics import PartitionStatistics
from lss_dask.retraining.reading import SPLIT_RULE, Examiner, PartitionReader
from lss_dask.retraining.window import DataPartition
from lss_dask.solvers.plan import Shape, sample_size
from lss_dask.statistics.partition import PartitionSketch

_BUNDLE = 8  # partitions, or bundles, in a bundle


class NoSketchError(Exception):
    """Sketches cannot give this window's optimum. The message says why."""


def loss_setting(options: dict[str, Any]) -> list[Any]:
    """Those of a model's options that shape a row's quadratic approximation."""
    own = traits_of(options["loss"]).option
    return [options["loss"], options["class_weight"], own and options[own]]


class WindowSums:
    """Sketches each partition once, and adds the sketches.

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
        assert by.expansion_point is not None and by.expand is not None
        self.reader, self.ledger, self.by = reader, ledger, by
        self.cache = PartitionSketchCache(registry, ExpansionFile)
        self.options, self.schema = reader.job.options, by.expansion_point.schema
        self._setting = fingerprint(
            encoding,
            self.schema.encoding,
            by.expansion_point.classes,
            loss_setting(self.options.to_json()),
            (self.options.sample_size, self.options.seed, by.share, SPLIT_RULE),
            *by.expand.setting,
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

    def read_again(self, partitions: list[DataPartition], by: Examiner) -> None:
        self.by = by
        self._bundles.clear()
        self.reader.each(self.examine, partitions)

    def total(self, partitions: Sequence[DataPartition]) -> PartitionSketch:
        """The last sum, if it was of these partitions, or else a new one."""
        if self._total is None or self._total[0] != self.ledger.with_rows(partitions):
            return self.summed(partitions, 1)
        return self._total[1]

    def summed(self, partitions: Sequence[DataPartition], closeness: int) -> PartitionSketch:
        """The sum of the sketches, thinned to a number of rows that does not grow with them."""
        partitions, entries = self.ledger.with_rows(partitions), self.ledger.entries
        self.reader.each(self.examine, [p for p in partitions if p.name not in self.names])
        n_rows = sum(p.weight * entries[p.name].statistics.rows for p in partitions)
        wanted = 2 * sample_size(self.options, Shape(self.schema.n_features))
        rate = closeness * _steady(wanted / n_rows)
        span = _BUNDLE ** int(math.log(len(partitions), _BUNDLE))
        total = reduce(add, self._pieces(partitions, span, rate, 0.0, (True, True)))
        self._total = partitions, total.widened(self.schema, in_order=True).compact()
        return self._total[1]

    def in_use(self) -> set[str]:
        """Enters each partition's sketch in the ledger. Returns the files worth keeping."""
        entries = self.ledger.entries
        for name in self.names.keys() & entries.keys():
            entries[name] = replace(entries[name], sketch=self.names[name])
        return {*self.names.values(), *self._bundles}

    def _pieces(
        self,
        partitions: list[DataPartition],
        span: int,
        rate: float,
        age: float,
        ends: tuple[bool, bool],
    ) -> Iterator[PartitionSketch]:
        """The sketches in order, in bundles of `span` where that saves loading them singly.

        A partition of this `age` has weight 1, and keeps the share `rate` of its rows. The groups
        at the window's `ends` change each night, so they are split further.
        """
        if span == 1 or len(partitions) == 1:
            for partition in partitions:
                part, weight = self._part(partition), 0.5 ** (partition.age - age)
                sizes = part.survey.n_rows, part.n_held / self.by.share
                yield part.thinned(*(rate * weight * size for size in sizes)).scaled(weight)
            return
        runs = groupby(partitions, lambda p: self.ledger.entries[p.name].serial // span)
        groups = [list(run) for _, run in runs]
        for index, group in enumerate(groups):
            own = ends[0] and index == 0, ends[1] and index == len(groups) - 1
            if any(own) or len(group) == 1:
                yield from self._pieces(group, span // _BUNDLE, rate, age, own)
            else:
                least = min(partition.age for partition in group)
                weight = 0.5 ** (least - age)
                yield self._bundle(group, span, rate * _steady(weight), least).scaled(weight)

    def _bundle(
        self, group: list[DataPartition], span: int, rate: float, age: float
    ) -> PartitionSketch:
        """Its weights are relative to its newest partition, so they hold as the nights go by."""
        ages = [round(partition.age - age, 9) for partition in group]

        def name() -> str:
            parts = repr([self.names.get(partition.name) for partition in group])
            return f"sum-{fingerprint(parts, rate, *filter(any, [ages]))}.zip"

        is_named = all(partition.name in self.names for partition in group)
        if not (stored := self.cache.load(name()) if is_named else None):
            total = reduce(add, self._pieces(group, span // _BUNDLE, rate, age, (False, False)))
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


def _steady(rate: float) -> float:
    """The nearest power of 2, which changes seldom, so that bundles last."""
    return 2.0 ** round(math.log2(rate))
