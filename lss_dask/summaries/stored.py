"""Summaries that outlive their data: read each day once, then fit any window of days."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lss_dask.block import Block, Place
from lss_dask.data.columns.merge_schemas import column_positions, common_schema
from lss_dask.data.schema import Schema
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError, option
from lss_dask.files.atomic import Location, StorageOptions
from lss_dask.files.zarr_groups import read_group, write_group
from lss_dask.model.model import Model
from lss_dask.sampling.survey import Survey
from lss_dask.solvers.fit import build_model, new_fit
from lss_dask.solvers.options import FitOptions
from lss_dask.statistics.statistics import Statistics
from lss_dask.summaries.kind import BlockKind, LinearKind
from lss_dask.summaries.kinds import KINDS, kind_for, kind_of

FORMAT, VERSION = "lss-dask-summary", 2


@dataclass(frozen=True)
class SummaryPart:
    """One read that went into a summary. Equal fingerprints mean equal rows."""

    fingerprint: str
    n_rows: int
    origin: str


@dataclass(frozen=True, eq=False)
class StoredSummary:
    """Statistics with a sketch of one of the `KINDS`, and the schema of their rows.

    Summaries add, in any order, if their kinds match; linear ones also subtract. The result has
    the smaller one's size.
    """

    schema: Schema
    statistics: Statistics
    parts: tuple[SummaryPart, ...]

    @property
    def kind(self) -> str:
        return kind_of(self.statistics.sketch).name

    @property
    def n_rows(self) -> int:
        return self.statistics.survey.n_rows

    @property
    def holds_labels(self) -> bool:
        """Whether it was built for a classifier."""
        return KINDS[self.kind].holds_labels(self.statistics)

    def __add__(self, other: StoredSummary) -> StoredSummary:
        schema, mine, theirs = self._aligned_with(other)
        if twice := _shared(other.parts, self.parts):
            raise InputError(
                f"both sketches hold the {twice[0].n_rows:,} rows of "
                f"{twice[0].origin or 'a read'}, which would count twice"
            )
        return StoredSummary(schema, mine + theirs, self.parts + other.parts)

    def __sub__(self, other: StoredSummary) -> StoredSummary:
        if not isinstance(kind := KINDS[self.kind], LinearKind):
            raise InputError(
                f"this {self.kind} cannot be subtracted from, since the rows it dropped are gone: "
                f"merge the days that you want, or build with {option('kind', 'linear')} or "
                f"{option('kind', 'subspace')}"
            )
        schema, whole, gone = self._aligned_with(other)
        if absent := [part for part in other.parts if not _shared([part], self.parts)]:
            raise InputError(f"the rows of {absent[0].origin or 'a read'} are not in the sketch")
        left = tuple(part for part in self.parts if not _shared([part], other.parts))
        if not left:
            raise InputError("the subtraction leaves no rows")
        sketch, fingerprint = whole.sketch - gone.sketch, whole.fingerprint - gone.fingerprint
        if kind.coverage(sketch).is_overdrawn:
            raise InputError(
                f"the rows of {other.parts[0].origin or 'a read'} were read in other blocks when "
                "they were added, so they would not cancel: subtract the sketch that was merged"
            )
        rest = Statistics(_without(whole.survey, gone.survey), sketch, fingerprint % 2**64)
        return StoredSummary(schema, rest, left)

    def describe(self) -> dict[str, Any]:
        """Plain values for people and scripts."""
        sketch = self.statistics.sketch
        return {
            "kind": self.kind,
            "n_rows": self.n_rows,
            "n_features": self.schema.n_features,
            "target": self.schema.target,
            "classes": self.schema.classes,
            "bytes": int(sketch.__sizeof__()),
            "subtracts": isinstance(KINDS[self.kind], LinearKind),
            **KINDS[self.kind].describe(sketch),
            "parts": [vars(part) for part in self.parts],
        }

    def save(self, location: Location, storage_options: StorageOptions = None) -> None:
        """Write a Zarr group atomically, to a path or fsspec URL."""
        survey = self.statistics.survey
        settings, arrays = KINDS[self.kind].pack(self.statistics.sketch)
        span = [survey.lowest_target, survey.highest_target]
        header = {
            "format": FORMAT,
            "version": KINDS[self.kind].version,
            "kind": self.kind,
            "schema": self.schema.to_json(),
            "parts": [vars(part) for part in self.parts],
            "n_rows": survey.n_rows,
            "data_bytes": int(survey.nbytes),
            "weight": survey.weight,
            "label_weights": list(survey.label_weights.items()),
            "store": settings,
        }
        moments = {"mean": survey.mean, "spread": survey.spread, "target_range": np.array(span)}
        write_group(location, header, moments | arrays, storage_options)

    @classmethod
    def load(cls, location: Location, storage_options: StorageOptions = None) -> StoredSummary:
        header, arrays = read_group(location, FORMAT, VERSION, storage_options)
        try:
            lowest, highest = arrays["target_range"].tolist()
            survey = Survey(
                n_rows=header["n_rows"],
                nbytes=header["data_bytes"],
                weight=header["weight"],
                mean=arrays["mean"],
                spread=arrays["spread"],
                lowest_target=lowest,
                highest_target=highest,
                label_weights=dict(header["label_weights"]),
                sample=None,
            )
            parts = tuple(SummaryPart(**part) for part in header["parts"])
            sketch = KINDS[header["kind"]].unpack(header["store"], arrays)
            fingerprint = sum(int(part.fingerprint, 16) for part in parts) % 2**64
            schema = Schema.from_json(header["schema"])
            return cls(schema, Statistics(survey, sketch, fingerprint), parts)
        except (KeyError, TypeError) as error:
            raise InputError(f"{location} is damaged: {error!r}") from error

    def _aligned_with(self, other: StoredSummary) -> tuple[Schema, Statistics, Statistics]:
        """A schema for both, and their statistics in that schema and at the smaller size."""
        if self.kind != other.kind:
            raise InputError(f"a {self.kind} sketch does not combine with a {other.kind} one")
        if self.holds_labels != other.holds_labels:
            raise InputError("one sketch was built for a classifier, and the other was not")
        schema = common_schema(self.schema, other.schema)
        return schema, self._like(other, schema), other._like(self, schema)

    def _like(self, other: StoredSummary, schema: Schema) -> Statistics:
        sketch = KINDS[self.kind].no_larger_than(self.statistics.sketch, other.statistics.sketch)
        return widened(replace(self.statistics, sketch=sketch), self.schema, schema)


def summarise(
    data: Dataset,
    schema: Schema,
    options: FitOptions,
    origin: str = "",
    like: StoredSummary | None = None,
) -> StoredSummary:
    """Read `data` once. `origin` names it in messages; the result takes the size of `like`.

    The options that matter are `classify`, `sample_size`, `steps`, `seed`, and the kind:
    "subspace" for solver="sketch", "expansion" for "appm", or else `store`. An expansion is made
    at the minimum of the options' objective, starting from that of `like`.
    """
    kind, fit = KINDS[kind_for(options)], new_fit(data, options, schema)
    model = like.statistics if like and like.kind == kind.name else None
    if like and model and not isinstance(kind, BlockKind):
        model = widened(model, like.schema, schema)
    return _summary(kind.read(fit, model), schema, origin)


def summarise_stream(
    blocks: Iterable[tuple[Schema, Block]],
    options: FitOptions,
    origin: str = "",
    like: StoredSummary | None = None,
) -> StoredSummary:
    """`summarise` for blocks that can be seen only once, on the driver and one at a time.

    A block's schema may have levels and classes that the earlier ones lack.
    """
    if not isinstance(kind := KINDS[kind_for(options)], BlockKind):
        raise InputError(f"a sketch of the kind {kind.name} cannot be built from {origin}")
    total: Statistics | None = None
    model, known = like.statistics if like and like.kind == kind.name else None, Schema(())
    for index, (schema, block) in enumerate(blocks):
        if schema is not known:
            fit = new_fit(None, options, schema)
            fit.learn(is_sparse=block.is_sparse)
            function = kind.sketch_pass(fit, total or model)
            total, known = total and widened(total, known, schema), schema
        more = function(block, Place(index, total.survey.n_rows if total else 0, origin))
        total = total + more if total else more
    if total is None:
        raise InputError(f"{origin or 'the stream'} has no rows")
    return _summary(total, known, origin)


def widened(statistics: Statistics, schema: Schema, wider: Schema) -> Statistics:
    """The statistics of rows that `schema` encoded, as `wider` would have, with its new levels."""
    survey, sketch, kind = statistics.survey, statistics.sketch, kind_of(statistics.sketch)
    positions, d = column_positions(schema, wider), wider.n_features
    if not np.array_equal(positions, np.arange(d)):
        mean, spread = (np.bincount(positions, v, d) for v in (survey.mean, survey.spread))
        survey = replace(survey, mean=mean, spread=spread)
        sketch = kind.with_columns(sketch, positions, d)
    if schema.classes and wider.classes and schema.classes != wider.classes:
        codes = [wider.classes.index(label) for label in schema.classes]
        sketch = kind.with_classes(sketch, codes)
        weights = {codes[int(code)]: total for code, total in survey.label_weights.items()}
        survey = replace(survey, label_weights=weights)
    return Statistics(survey, sketch, statistics.fingerprint)


def fit_summary(
    summary: StoredSummary, options: FitOptions, previous: Model | None = None
) -> Model:
    """A model from the summary alone, warm from `previous`. Its one pass is the summary's."""
    schema = summary.schema
    if summary.kind == "linear" and options.solver != "sketch":
        options = replace(options, store="linear")
    if (wanted := kind_for(options)) != summary.kind:
        asked = f"store={wanted!r}" if wanted == "linear" else f"solver={options.solver!r}"
        solvers = " or ".join(KINDS[summary.kind].solvers)
        raise InputError(f"{asked} cannot use a {summary.kind} sketch, whose solver is {solvers}")
    fit = new_fit(None, options, schema, previous)
    solution = KINDS[summary.kind].solve(summary.statistics, fit)
    if not fit.history:
        sample_rows = solution.details.get("rows", 0)
        fit.record(summary.n_rows, solution.objective, None, sample_rows, np.nan)
    return build_model(solution, fit)


def _summary(statistics: Statistics, schema: Schema, origin: str) -> StoredSummary:
    if not statistics.survey.n_rows:
        raise InputError(f"{origin or 'the data'} has no rows")
    part = SummaryPart(f"{statistics.fingerprint:016x}", statistics.survey.n_rows, origin)
    return StoredSummary(schema, statistics, (part,))


def _shared(parts: Iterable[SummaryPart], others: Iterable[SummaryPart]) -> list[SummaryPart]:
    known = {part.fingerprint for part in others}
    return [part for part in parts if part.fingerprint in known]


def _without(whole: Survey, part: Survey) -> Survey:
    """The survey of the other rows. Its range of targets is that of all the rows."""
    rest = whole + replace(
        part, n_rows=-part.n_rows, nbytes=-part.nbytes, weight=-part.weight, spread=-part.spread
    )
    # A level that only the removed rows had must come out as an empty column, not as rounding.
    size = whole.spread + whole.weight * whole.mean**2
    is_empty = np.abs(rest.spread) + rest.weight * rest.mean**2 <= 1e-12 * size
    is_constant = is_empty | (rest.spread <= 1e-12 * whole.spread)
    return replace(rest, mean=rest.mean * ~is_empty, spread=rest.spread * ~is_constant)
