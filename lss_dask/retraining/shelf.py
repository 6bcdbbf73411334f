"""The expansion sketches under a registry's `expansions/`, and the window's model from their sum.

A file is named by all that it depends on. One that is absent or damaged is made again.
"""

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
from lss_dask.engine import codec
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError
from lss_dask.files.atomic import read_archive, write_archive
from lss_dask.files.fingerprint import fingerprint
from lss_dask.model.change import in_schema
from lss_dask.model.model import Model
from lss_dask.model.registry import Registry
from lss_dask.objective.losses import traits_of
from lss_dask.retraining.figures import Figures
from lss_dask.retraining.ledger import Ledger
from lss_dask.retraining.reading import LOTS, Examiner, Reader
from lss_dask.retraining.window import Partition
from lss_dask.solvers.expansion.parts import (
    Attempt,
    PartitionSketch,
    sample_rows_for,
    solve_sum,
    why_unsketchable,
)
from lss_dask.solvers.fit import build_model, new_fit
from lss_dask.solvers.problem import Progress

FORMAT, VERSION, FOLDER = "lss-dask-expansion", 2, "expansions"
_BUNDLE = 8  # partitions, or bundles, in a bundle
_CLOSER = 4  # times as many kept rows, before any partition is read again
_ROUNDS = 4
_LEFT = 0.5  # of the allowed gap, for the partitions that are not read again
_ALIGNMENT = 16


class NoSketchError(Exception):
    """Sketches cannot give this window's optimum. The message says why."""


def loss_setting(options: dict[str, Any]) -> list[Any]:
    """Those of a model's options that shape a row's parabola."""
    own = traits_of(options["loss"]).option
    return [options["loss"], options["class_weight"], own and options[own]]


class Shelf:
    """`by` says where partitions are expanded; it moves on as the window is solved."""

    def __init__(
        self, registry: Registry, reader: Reader, ledger: Ledger, by: Examiner, encoding: str
    ) -> None:
        assert by.guide is not None
        self.registry, self.reader, self.ledger, self.by = registry, reader, ledger, by
        self.options, self.schema = reader.job.options, by.guide.schema
        self._setting = fingerprint(
            encoding,
            self.schema.encoding,
            by.guide.classes,
            loss_setting(self.options.to_json()),
            (self.options.sample_size, self.options.seed, by.share, LOTS),
        )
        self.names = {
            partition.name: entry.sketch
            for partition in ledger.window.partitions
            if (entry := ledger.entries.get(partition.name))
            and entry.sketch
            and entry.sketch.startswith(self._prefix(partition))
        }
        self._bundles: set[str] = set()
        self._total: tuple[list[Partition], PartitionSketch] | None = None

    def examine(self, partition: Partition) -> Figures:
        """Read and sketch it, unless a run that was cut short has."""
        return self._expand(partition)[0]

    def solve(self, partitions: list[Partition], show: Progress) -> Model:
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

    def total(self, partitions: list[Partition]) -> PartitionSketch:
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
        self, partitions: list[Partition], closeness: int, passes: int
    ) -> tuple[Attempt, Model]:
        total = self._sum(partitions, closeness)
        self._total = partitions, total
        guide = self.by.guide
        assert guide is not None and self.by.expand is not None
        if reason := why_unsketchable(self.options, in_schema(guide, total.schema)):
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
        if model.classes != guide.classes:
            raise NoSketchError("the classes have changed")
        return attempt, model

    def _read_again(self, partitions: list[Partition], excess: Array, model: Model) -> None:
        """Those with the most of the gap for their size, until the rest may stand."""
        rows = np.array([self.ledger.entries[p.name].figures.rows for p in partitions])
        order = np.argsort(excess / rows, kind="stable")
        chosen = [partitions[i] for i in sorted(order[np.cumsum(excess[order]) > _LEFT])]
        self.reader.say(
            f"reading {counted(len(chosen), 'partition')} again, since the model has moved: "
            + listed((partition.name for partition in chosen), 5)
        )
        self.by = replace(self.by, guide=model)
        self._bundles.clear()
        self.reader.each(self.examine, chosen)

    def _sum(self, partitions: list[Partition], closeness: int) -> PartitionSketch:
        """Its kept rows are as many whatever the window is, and bundles spare most of the loads."""
        entries = self.ledger.entries
        self.reader.each(self.examine, [p for p in partitions if p.name not in self.names])
        n_rows = sum(entries[partition.name].figures.rows for partition in partitions)
        wanted = 2 * sample_rows_for(self.options, self.schema.n_features)
        rate = closeness * 2.0 ** round(math.log2(wanted / n_rows))  # steady, so bundles last
        span = _BUNDLE ** int(math.log(len(partitions), _BUNDLE))
        total = reduce(add, self._pieces(partitions, span, rate, True, True))
        return total.widened(self.schema, in_order=True).compact()

    def _pieces(
        self, partitions: list[Partition], span: int, rate: float, is_first: bool, is_last: bool
    ) -> Iterator[PartitionSketch]:
        """In order. The groups at the window's ends change each night, and are not bundled."""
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

    def _bundle(self, group: list[Partition], span: int, rate: float) -> PartitionSketch:
        def name() -> str:
            return f"sum-{fingerprint(repr([self.names.get(p.name) for p in group]), rate)}.zip"

        is_named = all(partition.name in self.names for partition in group)
        if not (bundle := is_named and self._load(name())[1]):
            bundle = reduce(add, self._pieces(group, span // _BUNDLE, rate, False, False)).compact()
            self._save(name(), None, bundle)
        self._bundles.add(name())
        return bundle

    def _part(self, partition: Partition) -> PartitionSketch:
        if name := self.names.get(partition.name):
            if part := self._load(name)[1]:
                return part
            self.reader.say(f"warning: the sketch of {partition.name} is lost: reading it again")
        if part := self._expand(partition)[1]:
            return part
        raise NoSketchError(f"{partition.name} has a new class, or too many new levels")

    def _expand(self, partition: Partition) -> tuple[Figures, PartitionSketch | None]:
        by = self.by
        assert by.guide is not None and by.expand is not None
        where = fingerprint(by.guide.coefficients, by.judge.coefficients, by.expand.n_parts)
        name = f"{self._prefix(partition)}{where[:12]}.zip"
        figures, part = self._load(name)
        if not (figures and part):
            figures, part = self.reader.examine(partition, by)
            if part:
                self._save(name, figures, part)
        self.names.pop(partition.name, None)
        if part:
            self.names[partition.name] = name
        return figures, part

    def _prefix(self, partition: Partition) -> str:
        return f"{partition.stamp[:16]}-{self._setting[:12]}-"

    def _with_rows(self, partitions: Sequence[Partition]) -> list[Partition]:
        return [p for p in partitions if self.ledger.entries[p.name].figures.rows]

    def _counts(self, partitions: Sequence[Partition]) -> dict[str, Any]:
        seen = [self.ledger.entries[partition.name].figures for partition in partitions]
        filled = Counter[str]()
        for figures in seen:
            filled.update({name: round(s * figures.rows) for name, s in figures.missing.items()})
        return {
            "files": sum(len(partition.files) for partition in partitions),
            "rows": sum(figures.rows for figures in seen),
            "dropped_rows": sum(figures.unlabelled for figures in seen),
            "filled": dict(filled),
        }

    def _load(self, name: str) -> tuple[Figures | None, PartitionSketch | None]:
        try:
            return load_sketch(self._location(name), self.registry.storage_options)
        except (InputError, FileNotFoundError):
            return None, None

    def _save(self, name: str, figures: Figures | None, part: PartitionSketch) -> None:
        save_sketch(self._location(name), figures, part, self.registry.storage_options)

    def _location(self, name: str) -> str:
        return f"{self.registry.location}/{FOLDER}/{name}"


def tidy(registry: Registry, wanted: set[str]) -> None:
    for name in set(registry.names(FOLDER)) - wanted:
        registry.remove(f"{FOLDER}/{name}")


def save_sketch(
    location: str, figures: Figures | None, part: PartitionSketch, storage: Any
) -> None:
    """Its arrays lie in one, since each member of an archive takes a while to open."""
    arrays: dict[str, Array] = {}
    content, layout, start = codec.encode(part, arrays), dict[str, Any](), 0
    for key, array in arrays.items():
        layout[key] = [array.dtype.str, array.shape, start]
        start += -(-array.nbytes // _ALIGNMENT) * _ALIGNMENT
    packed = np.zeros(start, np.uint8)
    for key, array in arrays.items():
        np.ndarray(array.shape, array.dtype, packed.data, layout[key][2])[...] = array
    header = {"format": FORMAT, "version": VERSION, "figures": figures and vars(figures)}
    write_archive(
        location, header | {"content": content, "layout": layout}, {"bytes": packed}, storage
    )


def load_sketch(location: str, storage: Any = None) -> tuple[Figures | None, PartitionSketch]:
    header, stored = read_archive(location, FORMAT, VERSION, storage)
    try:
        arrays = {
            key: np.frombuffer(stored["bytes"], dtype, math.prod(shape), start).reshape(shape)
            for key, (dtype, shape, start) in header["layout"].items()
        }
        figures = header["figures"] and Figures(**header["figures"])
        return figures, codec.decode(header["content"], arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{location} is damaged: {error!r}") from error
