"""What the first read of some rows leaves: their survey, and a sketch that a solver can use."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.columns.provisional import Provisional, Recoding
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError
from lss_dask.sampling.expansion_point import ExpansionPoint
from lss_dask.sampling.remainder import kept_sample
from lss_dask.sampling.survey import Survey
from lss_dask.tags import tagged


@tagged("row-scales")
@dataclass(frozen=True)
class RowScales:
    """What the rows read so far say about how many of the next ones must be drawn.

    `score` is the rows' mean chance under `Chances` with these floors and a scale of 1. `noise` is
    the `dispersion` over the summed objective. `drift` is how many times further the minimum has
    moved, in squared distance, than it would have by chance; None if there was no minimum before.
    `error` is how far the point found may be from these rows' minimum, in the same unit.
    """

    n_coefficients: int
    least_curvature: float
    least_variance: float
    score: float
    dispersion: float
    noise: float
    drift: float | None
    error: float


@tagged("wave-point")
@dataclass(frozen=True, eq=False)
class WavePoint:
    """The expansion point of a wave, in `schema`, which was found from `n_rows` earlier rows."""

    point: ExpansionPoint
    schema: Schema
    n_rows: int
    scales: RowScales | None = None

    def in_schema(self, schema: Schema) -> ExpansionPoint | None:
        """The point for rows in a provisional schema; None if their classes are other ones."""
        point = self.point
        if schema is self.schema or schema == self.schema:
            return point
        if schema.classes != self.schema.classes:
            return None
        recoding = Recoding(schema, self.schema)
        probes = recoding.pulled_back(point.probes)
        probes[recoding.strangers] = unit_probes(len(recoding.strangers), probes.shape[1])
        return replace(point, coefficients=recoding.pulled_back(point.coefficients), probes=probes)


@tagged("statistics")
@dataclass(frozen=True, eq=False)
class Statistics:
    """The `survey` of some rows, and a `sketch` of them, of any kind that adds, or None.

    `fingerprint` is a sum of hashes of the rows' values, or 0 if none was taken. While a table's
    levels are still being found, `columns` says how the rows are encoded so far. `point` is the
    last point at which an expansion sketch took rows.
    """

    survey: Survey
    sketch: Any = None
    fingerprint: int = 0
    columns: Provisional | None = None
    point: WavePoint | None = None

    def __sizeof__(self) -> int:
        return self.survey.__sizeof__() + self.sketch.__sizeof__()

    def __add__(self, other: Statistics) -> Statistics:
        if not isinstance(other, Statistics):
            return NotImplemented
        first, second, columns = self, other, None
        if self.columns and other.columns:
            columns = self.columns | other.columns
            first, second = self.in_schema(columns.schema), other.in_schema(columns.schema)
        has_sketch = first.sketch is not None and second.sketch is not None
        return Statistics(
            first.survey + second.survey,
            first.sketch + second.sketch if has_sketch else None,
            (self.fingerprint + other.fingerprint) % 2**64,
            columns,
            other.point or self.point,
        )

    def sampled(self) -> Survey:
        """The survey. If its sample was not kept, an expansion sketch's rows stand in for it."""
        if self.survey.sample is not None or self.sketch is None:
            return self.survey
        return replace(self.survey, sample=kept_sample(self.sketch))

    def with_classes(self, classes: Any) -> Statistics:
        """With all of `classes`. Those that no row has yet get a weight too small to matter."""
        survey, declared = self.survey, np.asarray(classes).ravel().tolist()
        if strangers := [label for label in survey.label_weights if label not in declared]:
            raise InputError(
                f"the target holds {strangers[0]!r}, which is not in classes={declared}"
            )
        trace = 1e-12 * survey.weight
        weights = {label: survey.label_weights.get(label) or trace for label in declared}
        return replace(self, survey=replace(survey, label_weights=weights))

    def in_schema(self, schema: Schema) -> Statistics:
        """The statistics that the rows would have given if `schema` had encoded them."""
        if self.columns is None:
            return self
        return replace(self.recoded(Recoding(self.columns.schema, schema)), columns=None)

    def recoded(self, recoding: Recoding) -> Statistics:
        """After a linear change of the features. A sketch must be an expansion sketch."""
        survey, sketch = self.survey, self.sketch
        if recoding.is_identity:
            return self
        mean, spread = recoding.moments(survey.mean, survey.spread, survey.weight)
        sample = survey.sample
        if sample is not None:
            sample = replace(sample, pieces=tuple(map(recoding.rows, sample.pieces)))
        labels = recoding.labels(survey.label_weights)
        survey = replace(survey, mean=mean, spread=spread, label_weights=labels, sample=sample)
        if sketch is not None:
            sketch = sketch.recoded(recoding.rows, recoding.matrix, recoding.coefficients)
        return replace(self, survey=survey, sketch=sketch)


@tagged("too-wide")
@dataclass(frozen=True)
class TooWide:
    """Stands for the statistics of a table that turned out to have too many levels for them."""

    def __add__(self, other: object) -> TooWide:
        return self

    __radd__ = __add__


def unit_probes(count: int, n_probes: int) -> Array:
    """Probes for coefficients about which no row has told anything, as if their variance were 1."""
    signs: Any = np.random.default_rng(0).choice([-1.0, 1.0], (count, n_probes))
    return signs / np.sqrt(n_probes)
