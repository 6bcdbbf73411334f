"""The expansion sketch of one partition, which a nightly retrain makes alone and adds to others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from lss_dask.block import Array, Block, Place
from lss_dask.data.factors import FactorLayout
from lss_dask.data.variance_terms import has_correlated_effects
from lss_dask.matrix.absent import present
from lss_dask.matrix.kernels import PROBES
from lss_dask.model.effects import starting_coefficients
from lss_dask.model.model import Model
from lss_dask.objective.labels import EncodeLabels
from lss_dask.sampling.expansion_point import ExpansionPoint
from lss_dask.sampling.remainder import Expand, width_of
from lss_dask.sampling.survey import SurveyPass
from lss_dask.sketch.expansion import ExpansionSketch, Kept, stacked
from lss_dask.sketch.sparse_quadratic import SparseQuadratic
from lss_dask.solvers.hessians.pair_tables.tables import read_tables
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.plan import (
    PILOT_ROWS,
    Shape,
    can_store_tables,
    partition_obstacle,
    sample_size,
)
from lss_dask.solvers.problem import class_factors
from lss_dask.solvers.steering import loss_name
from lss_dask.statistics.pair_tables import Tabulate, fit_on_driver
from lss_dask.statistics.partition import FEWEST_KEPT, NO_LIMIT, PartitionSketch
from lss_dask.statistics.statistics import unit_probes

_LEAST_MOVE = 0.05  # of a margin, in the loss's own scale, while a sketch is in use


@dataclass(frozen=True, eq=False)
class ExpandPart:
    """Makes the `PartitionSketch` of a part's blocks, for a data set of `n_parts`.

    `factors` are the balanced class weights, where they are known.
    """

    options: FitOptions
    n_parts: int
    holdout: float
    factors: Sequence[float] | None = None
    has_tables: ClassVar[bool] = False

    @property
    def setting(self) -> list[Any]:
        """What a stored sketch depends on, besides the options."""
        return []

    def obstacle(self, model: Model) -> str | None:
        """Why it cannot sketch the rows of a model of this shape."""
        return partition_obstacle(self.options, _shape_of(model))

    def __call__(
        self, block: Block, is_held: Array, model: Model, place: Place, n_rows: float, seed: int
    ) -> PartitionSketch:
        """At `model`, which is in the block's schema. The part has about `n_rows`."""
        options, schema, rng = self.options, model.schema, place.rng(self.options.seed, seed)
        weight = np.ones(len(block)) if block.weight is None else block.weight
        training = Block(block.X, block.y, weight * ~is_held, block.offset)
        survey = SurveyPass(options.classify, feature_names=schema.feature_names)(training, place)
        size, held_size = self.sizes(n_rows, schema.n_features)
        held = present(block.take(np.flatnonzero(is_held)), place)[0]
        rate = size / (n_rows * (1 - self.holdout))
        sketch, whole = self._sketches(training, held, model, rate, size, rng)
        aside = _uniform(whole, held_size / (n_rows * self.holdout), held_size, rng)
        return PartitionSketch(schema, survey, sketch, aside, len(held))

    def sizes(self, n_rows: float, n_features: int) -> tuple[int, int]:
        """How many training rows, and how many held-out ones, a part keeps."""
        most = sample_size(self.options, Shape(n_features))
        size = min(most, max(n_rows / 16, 4 * most / self.n_parts, FEWEST_KEPT))
        return int(size), int(min(most, max(2 * most / self.n_parts, 10 * FEWEST_KEPT)))

    def _sketches(
        self, training: Block, held: Block, model: Model, rate: float, size: int, rng: Generator
    ) -> tuple[ExpansionSketch, ExpansionSketch]:
        """Of the training rows, which keeps the share `rate`; and of all the held-out ones."""
        point, name = self._expansion_point(model), loss_name(self.options)
        sketch = Expand(min(rate, 1.0), 4 * size, name)(training, point, rng)
        plain = replace(point, labels=point.labels and EncodeLabels(point.labels.classes))
        return sketch, Expand(1.0, NO_LIMIT, name)(held, plain, rng)

    def _expansion_point(self, model: Model) -> ExpansionPoint:
        """The model as an expansion point. Its probes take the columns as independent."""
        assert model.loss is not None
        deviations, known = model.deviations, model.deviations > 0
        move = max(np.sqrt(known.sum() / max(model.n_rows, 1)), _LEAST_MOVE)
        scale = width_of(model.loss) or 1.0
        probes = unit_probes(len(known) + 1, PROBES) * scale
        each = move / np.sqrt(known.sum() + 1)
        probes[:-1][known] *= (each / deviations[known])[:, None]
        probes[-1] = each * probes[-1] - model.means @ probes[:-1]
        classes = tuple(model.classes or ())
        return ExpansionPoint(model.loss, model.coefficients, probes, self._labels(model), classes)

    def _labels(self, model: Model) -> EncodeLabels | None:
        if not (classes := model.classes):
            return None
        names, weights = model.schema.classes, self.options.class_weight
        codes = classes if names is None else [names.index(label) for label in classes]
        factors = np.array(self.factors) if self.factors else None
        if isinstance(weights, Mapping):
            factors = class_factors(weights, list(classes))
        return EncodeLabels(np.array(codes), factors)


@dataclass(frozen=True, eq=False)
class TabulatePart(ExpandPart):
    """For id columns: the quadratic is sparse, and the rows that are kept are a uniform sample.

    Unless `fits` says that the driver can hold the window's tables, there is no quadratic.
    """

    fits: bool = True
    has_tables: ClassVar[bool] = True

    @property
    def is_exact(self) -> bool:
        """Whether the sums give the optimum without a read."""
        return self.fits and self.options.traits.quadratic

    @property
    def setting(self) -> list[Any]:
        return ["pair tables", self.fits]

    def obstacle(self, model: Model) -> str | None:
        is_possible = can_store_tables(self.options, _shape_of(model, self.options))
        return None if is_possible else "the columns are too many for pair tables"

    def sizes(self, n_rows: float, n_features: int) -> tuple[int, int]:
        size = max(2 * PILOT_ROWS // self.n_parts, FEWEST_KEPT)
        return size, super().sizes(n_rows, n_features)[1]

    def _sketches(
        self, training: Block, held: Block, model: Model, rate: float, size: int, rng: Generator
    ) -> tuple[ExpansionSketch, ExpansionSketch]:
        rows, name = present(training, Place())[0], loss_name(self.options)
        sketch = _uniform(_every_row(rows, name), rate, size, rng)
        sums = self._quadratic(rows, model) if self.fits else None
        return replace(sketch, quadratic=sums), _every_row(held, name)

    def _quadratic(self, rows: Block, model: Model) -> SparseQuadratic:
        layout, labels = _layout_of(model, self.options), self._labels(model)
        assert layout is not None and model.loss is not None
        start = None if model.traits.quadratic else starting_coefficients(model)
        anchor = np.zeros_like(model.coefficients) if start is None else start
        at = np.append(anchor[:-1], anchor[-1] + layout.centre @ anchor[:-1])
        request = Tabulate(layout, model.loss, (0, layout.columns[0].size), at)
        (tables,), _ = read_tables(labels(rows) if labels else rows, [request])
        return tables.quadratic(anchor)


def expand_part(
    options: FitOptions, model: Model, n_parts: int, holdout: float, factors: Sequence[float] | None
) -> ExpandPart | str:
    """What sketches the partitions of a model of this shape, or else why nothing can."""
    dense = ExpandPart(options, n_parts, holdout, factors)
    if not (reason := dense.obstacle(model)):
        return dense
    if not can_store_tables(options, _shape_of(model, options)):
        return reason
    layout = _layout_of(model, options)
    assert layout is not None
    return TabulatePart(options, n_parts, holdout, factors, fit_on_driver(layout, model.n_rows))


def _layout_of(model: Model, options: FitOptions) -> FactorLayout | None:
    return FactorLayout.for_fit(model.schema, options.absorb or (), options.fit_intercept)


def _shape_of(model: Model, options: FitOptions | None = None) -> Shape:
    """With `options`, it has the levels of the factors too."""
    side, n_outputs = model.coefficients.shape
    layout = _layout_of(model, options) if options else None
    levels, is_coupled = layout.sizes if layout else (), has_correlated_effects(model.schema)
    return Shape(side - 1, n_classes=n_outputs, levels=levels, is_coupled=is_coupled)


def _every_row(rows: Block, loss: str) -> ExpansionSketch:
    kept = Kept(rows, np.ones(len(rows)), np.zeros(len(rows)), np.zeros(len(rows), np.int8))
    return ExpansionSketch(None, (kept,), np.array([rows.total_weight]), NO_LIMIT, loss)


def _uniform(whole: ExpansionSketch, rate: float, size: int, rng: Generator) -> ExpansionSketch:
    """From a sketch that keeps every row, one that keeps each with the chance `rate`."""
    kept = stacked(whole.pieces)
    count = len(kept.rows)
    kept = replace(kept, rates=np.full(count, rate), keys=rng.random(count) / rate)
    return replace(whole, pieces=(kept.take(np.flatnonzero(kept.keys < 1)),), limit=4 * size)
