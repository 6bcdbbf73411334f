"""A new model and the current one, measured on held-out rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lss_dask.block import Place
from lss_dask.engine.dataset import Dataset, Together
from lss_dask.model.change import in_schema
from lss_dask.model.effects import set_aside_by, unestimated
from lss_dask.model.metrics import Evaluate
from lss_dask.model.model import Model
from lss_dask.report.diagnostics import Diagnose
from lss_dask.retraining.gate import Evidence, LossSums, MeanEstimate, SumLosses
from lss_dask.retraining.history import Incumbent
from lss_dask.retraining.staleness import fills_of, with_fills
from lss_dask.statistics.partition import PartitionSketch


@dataclass(frozen=True, eq=False)
class HoldoutEvaluation:
    """How a model did on the held-out rows. All is empty if none of them has any weight."""

    loss: MeanEstimate | None = None
    metrics: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    evidence: Evidence = field(default_factory=Evidence)


def why_incomparable(model: Model, current: Incumbent) -> str | None:
    if not current.alike:
        return "the job reads other columns, or reads them differently"
    if model.classes != current.model.classes:
        return "the classes differ"
    if with_fills(current.model.schema, fills_of(model.schema)).encoding != model.schema.encoding:
        return "the formula's knots have been placed anew"
    if model.link != current.model.link:
        return "the losses have different links"
    return None


def evaluate_rows(held_out: Dataset, model: Model, rival: Incumbent | None) -> HoldoutEvaluation:
    """The evaluation from one pass over the held-out rows."""
    aside = set_aside_by(model)
    finite = held_out.transformed(aside) if aside else held_out
    totals, diagnostics, every, own, *pair = finite.reduce(_measures(model, rival)).parts
    if every.estimate is None:
        return HoldoutEvaluation()
    metrics, evidence = totals.metrics(model), Evidence(*(sums.estimate for sums in pair))
    return HoldoutEvaluation(
        own.estimate or every.estimate,
        metrics,
        diagnostics.figures(model, totals.ranking),
        evidence,
    )


def evaluate_sketch(
    total: PartitionSketch, model: Model, rival: Incumbent | None
) -> HoldoutEvaluation:
    """The evaluation without a pass: mean losses from the sketch, and the rest from its sample.

    With pair tables the held-out rows have no quadratic, so all of it comes from the sample.
    """
    total, loss = total.widened(model.schema, in_order=True), model.loss
    assert loss
    sample, model = total.held_sample(), in_schema(model, total.schema)
    if not len(sample):
        return HoldoutEvaluation()
    if total.held.quadratic is None:
        with Dataset.from_blocks([sample]) as rows:
            return evaluate_rows(rows, model, rival)

    def held_loss(of: Model) -> float:
        margins, y = of.margins(sample, Place()), of.targets(sample, Place())
        return total.held_loss(loss, of.coefficients, margins, y)

    def estimate(part: LossSums, mean: float) -> MeanEstimate | None:
        """With the sketch's exact `mean`, unless the sample has rows that do not count."""
        if (found := part.estimate) is None:
            return None
        mean = mean if part.sums[0] == every.sums[0] else found.mean
        return MeanEstimate(mean, found.deviation, found.rows * total.n_held / len(sample))

    totals, diagnostics, every, *sums = _measures(model, rival)(sample, Place()).parts
    means = [held_loss(model)]
    if rival:
        before = held_loss(in_schema(rival.model, total.schema))
        means += [before, means[0] - before]
    own, *pair = map(estimate, sums, means)
    own, exact = own or estimate(every, means[0]), {"loss": means[0] * totals.weight}
    if model.traits.quadratic and totals.sums["loss"]:
        exact["squared"] = totals.sums["squared"] * exact["loss"] / totals.sums["loss"]
    metrics = replace(totals, n_rows=total.n_held, sums=totals.sums | exact).metrics(model)
    return HoldoutEvaluation(
        own, metrics, diagnostics.figures(model, totals.ranking), Evidence(*pair)
    )


def _measures(model: Model, rival: Incumbent | None) -> Together:
    """The block function. It uses the new model's loss for both, as Huber's delta may change.

    It sums the losses of all rows, and then of those whose levels the models have estimates for.
    The others' losses would swamp what the gate looks for.
    """
    loss, skipped = model.loss, unestimated(model)
    assert loss
    functions: list[Any] = [Evaluate(model), Diagnose(model)]
    functions += [SumLosses(loss, model, np.zeros_like(skipped)), SumLosses(loss, model, skipped)]
    if rival:
        old = in_schema(rival.model, model.schema)
        skipped = skipped | unestimated(old)
        functions += [SumLosses(loss, old, skipped), SumLosses(loss, model, skipped, old)]
    return Together(tuple(functions))
