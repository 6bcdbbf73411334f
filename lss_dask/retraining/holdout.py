"""A new model and the current one, measured on held-out rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from lss_dask.block import Place
from lss_dask.engine.dataset import Dataset, Together
from lss_dask.model.change import in_schema
from lss_dask.model.metrics import Evaluate
from lss_dask.model.model import Model
from lss_dask.report.diagnostics import Diagnose
from lss_dask.retraining.gate import Evidence, MeanEstimate, SumLosses
from lss_dask.retraining.history import Incumbent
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
    if model.link != current.model.link:
        return "the losses have different links"
    return None


def evaluate_rows(held_out: Dataset, model: Model, rival: Incumbent | None) -> HoldoutEvaluation:
    """The evaluation from one pass over the held-out rows."""
    totals, diagnostics, own, *pair = held_out.reduce(_measures(model, rival)).parts
    if own.estimate is None:
        return HoldoutEvaluation()
    metrics, evidence = totals.metrics(model), Evidence(*(sums.estimate for sums in pair))
    return HoldoutEvaluation(own.estimate, metrics, diagnostics.figures(model), evidence)


def evaluate_sketch(
    total: PartitionSketch, model: Model, rival: Incumbent | None
) -> HoldoutEvaluation:
    """The evaluation without a pass: mean losses from the sketch, and the rest from its sample."""
    total, loss = total.widened(model.schema, in_order=True), model.loss
    assert loss
    sample, model = total.held_sample(), in_schema(model, total.schema)
    if not len(sample):
        return HoldoutEvaluation()

    def held_loss(of: Model) -> float:
        margins, y = of.margins(sample, Place()), of.targets(sample, Place())
        return total.held_loss(loss, of.coefficients, margins, y)

    totals, diagnostics, *sums = _measures(model, rival)(sample, Place()).parts
    means = [held_loss(model)]
    if rival:
        before = held_loss(in_schema(rival.model, total.schema))
        means += [before, means[0] - before]
    own, *pair = (
        MeanEstimate(mean, part.estimate.deviation, part.estimate.rows * total.n_held / len(sample))
        for mean, part in zip(means, sums, strict=True)
    )
    exact = {"loss": own.mean * totals.weight}
    if model.traits.quadratic and totals.sums["loss"]:
        exact["squared"] = totals.sums["squared"] * exact["loss"] / totals.sums["loss"]
    metrics = replace(totals, n_rows=total.n_held, sums=totals.sums | exact).metrics(model)
    return HoldoutEvaluation(own, metrics, diagnostics.figures(model), Evidence(*pair))


def _measures(model: Model, rival: Incumbent | None) -> Together:
    """The block function. It uses the new model's loss for both, as Huber's delta may change."""
    assert model.loss
    functions: list[Any] = [Evaluate(model), Diagnose(model), SumLosses(model.loss, model)]
    if rival:
        old = in_schema(rival.model, model.schema)
        functions += [SumLosses(model.loss, old), SumLosses(model.loss, model, old)]
    return Together(tuple(functions))
