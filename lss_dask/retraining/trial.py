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
from lss_dask.retraining.gate import Estimate, Evidence, SumLosses
from lss_dask.retraining.history import Incumbent
from lss_dask.solvers.expansion.parts import PartitionSketch


@dataclass(frozen=True, eq=False)
class Trial:
    """`loss` is None, and the rest empty, if no held-out row has any weight."""

    loss: Estimate | None = None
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


def run_trial(held_out: Dataset, model: Model, rival: Incumbent | None) -> Trial:
    """One pass."""
    totals, diagnostics, own, *pair = held_out.reduce(_measures(model, rival)).parts
    if own.estimate is None:
        return Trial()
    evidence = Evidence(*(sums.estimate for sums in pair))
    return Trial(own.estimate, totals.metrics(model), diagnostics.figures(model), evidence)


def sketched_trial(total: PartitionSketch, model: Model, rival: Incumbent | None) -> Trial:
    """No pass. Mean losses come from the sketch, and the other figures from its sample."""
    total, loss = total.widened(model.schema, in_order=True), model.loss
    assert loss
    sample, model = total.held_sample(), in_schema(model, total.schema)
    if not len(sample):
        return Trial()

    def held_loss(of: Model) -> float:
        margins, y = of.margins(sample, Place()), of.targets(sample, Place())
        return total.held_loss(loss, of.coefficients, margins, y)

    totals, diagnostics, *sums = _measures(model, rival)(sample, Place()).parts
    means = [held_loss(model)]
    if rival:
        before = held_loss(in_schema(rival.model, total.schema))
        means += [before, means[0] - before]
    own, *pair = (
        Estimate(mean, part.estimate.deviation, part.estimate.rows * total.n_held / len(sample))
        for mean, part in zip(means, sums, strict=True)
    )
    exact = {"loss": own.mean * totals.weight}
    if model.traits.quadratic and totals.sums["loss"]:
        exact["squared"] = totals.sums["squared"] * exact["loss"] / totals.sums["loss"]
    totals = replace(totals, n_rows=total.n_held, sums=totals.sums | exact)
    return Trial(own, totals.metrics(model), diagnostics.figures(model), Evidence(*pair))


def _measures(model: Model, rival: Incumbent | None) -> Together:
    """Both models are judged by the new one's loss, since Huber's delta may move."""
    assert model.loss
    functions: list[Any] = [Evaluate(model), Diagnose(model), SumLosses(model.loss, model)]
    if rival:
        old = in_schema(rival.model, model.schema)
        functions += [SumLosses(model.loss, old), SumLosses(model.loss, model, old)]
    return Together(tuple(functions))
