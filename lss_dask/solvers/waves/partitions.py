"""The expansion sketch of one partition, which a nightly retrain makes alone and adds to others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.data.variance_terms import has_correlated_effects
from lss_dask.matrix.absent import present
from lss_dask.matrix.kernels import PROBES
from lss_dask.model.model import Model
from lss_dask.objective.labels import EncodeLabels
from lss_dask.sampling.expansion_point import ExpansionPoint
from lss_dask.sampling.remainder import Expand, width_of
from lss_dask.sampling.survey import SurveyPass
from lss_dask.sketch.expansion import stacked
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.plan import Shape, partition_obstacle, sample_size
from lss_dask.solvers.problem import class_factors
from lss_dask.solvers.steering import loss_name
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

    def __call__(
        self, block: Block, is_held: Array, model: Model, place: Place, n_rows: float, seed: int
    ) -> PartitionSketch:
        """At `model`, which is in the block's schema. The part has about `n_rows`."""
        options, schema, rng = self.options, model.schema, place.rng(self.options.seed, seed)
        weight = np.ones(len(block)) if block.weight is None else block.weight
        training = Block(block.X, block.y, weight * ~is_held, block.offset)
        survey = SurveyPass(options.classify, feature_names=schema.feature_names)(training, place)
        point, name = self._expansion_point(model), loss_name(options)
        size, held_size = self.sizes(n_rows, schema.n_features)
        rate = size / (n_rows * (1 - self.holdout))
        sketch = Expand(min(rate, 1.0), 4 * size, name)(training, point, rng)
        held = present(block.take(np.flatnonzero(is_held)), place)[0]
        plain = replace(point, labels=point.labels and EncodeLabels(point.labels.classes))
        whole = Expand(1.0, NO_LIMIT, name)(held, plain, rng)
        rate = held_size / (n_rows * self.holdout)
        kept = stacked(whole.pieces)
        kept = replace(kept, rates=np.full(len(held), rate), keys=rng.random(len(held)) / rate)
        sample = (kept.take(np.flatnonzero(kept.keys < 1)),)
        aside = replace(whole, pieces=sample, limit=4 * held_size)
        return PartitionSketch(schema, survey, sketch, aside, len(held))

    def sizes(self, n_rows: float, n_features: int) -> tuple[int, int]:
        """How many training rows, and how many held-out ones, a part keeps."""
        most = sample_size(self.options, Shape(n_features))
        size = min(most, max(n_rows / 16, 4 * most / self.n_parts, FEWEST_KEPT))
        return int(size), int(min(most, max(2 * most / self.n_parts, 10 * FEWEST_KEPT)))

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
        classes, labels = tuple(model.classes or ()), None
        if classes:
            names, weights = model.schema.classes, self.options.class_weight
            codes = classes if names is None else [names.index(label) for label in classes]
            factors = np.array(self.factors) if self.factors else None
            if isinstance(weights, Mapping):
                factors = class_factors(weights, list(classes))
            labels = EncodeLabels(np.array(codes), factors)
        return ExpansionPoint(model.loss, model.coefficients, probes, labels, classes)


def why_unsketchable(options: FitOptions, model: Model | None = None) -> str | None:
    """What keeps partitions' sketches from serving these options, for a model of this shape."""
    side, n_outputs = model.coefficients.shape if model else (1, 1)
    is_coupled = model is not None and has_correlated_effects(model.schema)
    return partition_obstacle(options, Shape(side - 1, n_classes=n_outputs, is_coupled=is_coupled))
