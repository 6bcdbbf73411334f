"""What a first read gathers: the survey and the expansion sketch, in the columns seen so far."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.columns.provisional import Provisional, Recoding
from lss_dask.data.schema import Schema
from lss_dask.sampling.remainder import Guide
from lss_dask.sampling.sample import Sample
from lss_dask.sampling.survey import Survey
from lss_dask.sketch.expansion import ExpansionSketch, stacked


@dataclass(frozen=True, eq=False)
class Bearing:
    """A guide, the schema that it is in, and the number of rows that it was made from."""

    guide: Guide
    schema: Schema
    n_rows: int

    def guide_for(self, schema: Schema) -> Guide | None:
        """For rows in a provisional schema; None if they have a class that it lacks."""
        guide = self.guide
        if schema is self.schema or schema == self.schema:
            return guide
        if schema.classes != self.schema.classes:
            return None
        recoding = Recoding(schema, self.schema)
        probes = recoding.pulled_back(guide.probes)
        probes[recoding.strangers] = unknown_effects(len(recoding.strangers), probes.shape[1])
        return replace(guide, coefficients=recoding.pulled_back(guide.coefficients), probes=probes)


@dataclass(frozen=True, eq=False)
class Harvest:
    """`columns` is None where the schema was known beforehand. `bearing` is the last one used.

    The sketch is None where it cannot serve, and the survey too if the table was too wide.
    """

    survey: Survey | None
    sketch: ExpansionSketch | None = None
    columns: Provisional | None = None
    bearing: Bearing | None = None
    fingerprint: int = 0

    def __sizeof__(self) -> int:
        return self.survey.__sizeof__() + self.sketch.__sizeof__()

    def __add__(self, other: Harvest) -> Harvest:
        if self.survey is None or other.survey is None:
            return Harvest(None)
        first, second, columns = self, other, None
        if self.columns and other.columns:
            columns = self.columns | other.columns
            first, second = self.in_schema(columns.schema), other.in_schema(columns.schema)
        assert first.survey is not None and second.survey is not None
        sketch = None
        if first.sketch is not None and second.sketch is not None:
            sketch = first.sketch + second.sketch
        survey, fingerprint = first.survey + second.survey, self.fingerprint + other.fingerprint
        return Harvest(survey, sketch, columns, other.bearing or self.bearing, fingerprint % 2**64)

    def sampled(self) -> Survey | None:
        """The survey. If its sample was not kept, the sketch's rows stand in."""
        if self.survey is None or self.survey.sample is not None or self.sketch is None:
            return self.survey
        kept = stacked(self.sketch.pieces)
        sample = Sample((kept.rows,), kept.rates, kept.keys, self.sketch.limit)
        return replace(self.survey, sample=sample)

    def in_schema(self, schema: Schema) -> Harvest:
        """As if `schema` had encoded the rows."""
        if self.columns is None or self.survey is None:
            return self
        return replace(self.recoded(Recoding(self.columns.schema, schema)), columns=None)

    def recoded(self, recoding: Recoding) -> Harvest:
        survey, sketch = self.survey, self.sketch
        if recoding.is_identity or survey is None:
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


def unknown_effects(count: int, n_probes: int) -> Array:
    """Probes for coefficients that no row has told of: as if their standard error were 1."""
    signs: Any = np.random.default_rng(0).choice([-1.0, 1.0], (count, n_probes))
    return signs / np.sqrt(n_probes)
