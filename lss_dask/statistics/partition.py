"""What the nightly retrain keeps of a partition of the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block
from lss_dask.data.columns.provisional import Provisional, Recoding
from lss_dask.data.schema import Schema
from lss_dask.objective.loss import Loss
from lss_dask.sampling.measure import row_derivatives
from lss_dask.sampling.remainder import hessian_times, split_terms
from lss_dask.sampling.survey import Survey
from lss_dask.sketch.expansion import ExpansionSketch, Kept, stacked
from lss_dask.statistics.statistics import Statistics
from lss_dask.tags import tagged

NO_LIMIT = 2**40
FEWEST_KEPT = 50


@tagged("partition-sketch")
@dataclass(frozen=True, eq=False)
class PartitionSketch:
    """The expansion sketches of a partition's training rows and of its `n_held` held-out rows.

    `held` keeps a uniform sample. Sketches of several partitions add, and `counts` then has the
    number of training rows that each one kept when it was `thinned`.
    """

    schema: Schema
    survey: Survey
    training: ExpansionSketch
    held: ExpansionSketch
    n_held: int
    counts: tuple[int, ...] = ()

    def __sizeof__(self) -> int:
        return self.training.__sizeof__() + self.held.__sizeof__()

    def __add__(self, other: PartitionSketch) -> PartitionSketch:
        first = self.widened(other.schema)
        second = other.widened(first.schema, in_order=True)
        return PartitionSketch(
            first.schema,
            first.survey + second.survey,
            first.training + second.training,
            first.held + second.held,
            self.n_held + other.n_held,
            self.counts + other.counts,
        )

    def widened(self, other: Schema, in_order: bool = False) -> PartitionSketch:
        """With the other's levels too, which come last unless `in_order`."""
        if other == self.schema:
            return self
        mine, theirs = Provisional(self.schema), Provisional(other)
        return self._in_schema((theirs | mine if in_order else mine | theirs).schema)

    def narrowed(self, is_used: Array) -> PartitionSketch:
        """Without the levels that no row has, so that its size does not grow with all the ids."""
        schema, inputs = self.schema, []
        variables = {column.name for column in schema.formula.variables} if schema.formula else ()
        for column, span in schema.spans:
            if column.kind == "category" and not (column.factors or column.name in variables):
                levels = column.levels.filter(is_used[span])
                column = replace(column, levels=levels, width=len(levels)) if levels else column
            inputs.append(column)
        return self._in_schema(replace(schema, inputs=tuple(inputs)))

    def scaled(self, factor: float) -> PartitionSketch:
        """The sketch of the same rows with their weights multiplied by `factor`."""
        if factor == 1:
            return self
        training, held = self.training.scaled(factor), self.held.scaled(factor)
        return replace(self, survey=self.survey.scaled(factor), training=training, held=held)

    def _in_schema(self, schema: Schema) -> PartitionSketch:
        recoding = Recoding(self.schema, schema)
        training, held = (
            Statistics(self.survey, sketch).recoded(recoding)
            for sketch in (self.training, self.held)
        )
        assert training.survey and training.sketch is not None and held.sketch is not None
        return PartitionSketch(
            schema, training.survey, training.sketch, held.sketch, self.n_held, self.counts
        )

    def thinned(self, size: float, held_size: float) -> PartitionSketch:
        """As one partition, which keeps about so many training and held-out rows."""
        training, held = _thinned(self.training, size), _thinned(self.held, held_size)
        return replace(self, training=training, held=held, counts=(len(training),))

    def compact(self) -> PartitionSketch:
        training, held = (
            replace(sketch, pieces=(stacked(sketch.pieces),))
            for sketch in (self.training, self.held)
        )
        return replace(self, training=training, held=held)

    def held_sample(self) -> Block:
        """The kept held-out rows, weighted to stand for all of them."""
        kept = stacked(self.held.pieces)
        return replace(kept.rows, weight=kept.rows.weight / np.minimum(kept.rates, 1.0))

    def held_loss(self, loss: Loss, coefficients: Array, margins: Array, y: Array) -> float:
        """The mean loss of all held-out rows, given the margins and targets of `held_sample`."""
        kept, sums = stacked(self.held.pieces), self.held.quadratic
        assert sums is not None and kept.terms is not None and kept.rows.weight is not None
        value, origin, slope, diagonal, coupling = split_terms(kept.terms)
        with np.errstate(all="ignore"):
            true = row_derivatives(loss, margins, y, margins.shape[1], False)[0][:, 0]
            change = margins - origin
            value = value + np.sum(
                (slope + 0.5 * hessian_times(diagonal, coupling, change)) * change, 1
            )
            missed = (kept.rows.weight * true - value) @ (1 / np.minimum(kept.rates, 1.0))
            total = kept.rows.weight @ true
            if len(kept.rows) < self.n_held:
                total = sums.at(coefficients).value[0] + missed
        return max(float(total / self.held.weights.sum()), 0.0)


def _thinned(sketch: ExpansionSketch, size: float) -> ExpansionSketch:
    """Priority sampling down to `size`. Of rows with terms, those whose terms are 0 all stay."""
    kept: Kept = stacked(sketch.pieces)
    is_summed = np.ones(len(kept.rows), bool) if kept.terms is None else kept.terms.any(axis=1)
    count = max(int(size), FEWEST_KEPT)
    if np.count_nonzero(is_summed) > count:
        threshold = np.where(is_summed, np.partition(kept.keys[is_summed], count)[count], 1.0)
        kept = kept.under(threshold)
    return replace(sketch, pieces=(kept,), limit=NO_LIMIT)
