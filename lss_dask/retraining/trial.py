"""A new model and the current one, measured on held-out rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lss_dask.engine.dataset import Dataset, Together
from lss_dask.model.change import in_schema
from lss_dask.model.metrics import Evaluate
from lss_dask.model.model import Model
from lss_dask.report.diagnostics import Diagnose
from lss_dask.retraining.gate import Estimate, Evidence, SumForecastLosses, SumLosses
from lss_dask.retraining.history import Incumbent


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
    """One pass. Both models are judged by the new one's loss, since Huber's delta may move."""
    assert model.loss
    functions = [Evaluate(model), Diagnose(model), SumLosses(model.loss, model)]
    if rival:
        old = in_schema(rival.model, model.schema)
        functions += [SumLosses(model.loss, old), SumLosses(model.loss, model, old)]
    totals, diagnostics, own, *pair = held_out.reduce(Together(tuple(functions))).parts  # type: ignore[arg-type]
    if own.estimate is None:
        return Trial()
    evidence = Evidence(*(sums.estimate for sums in pair))
    return Trial(own.estimate, totals.metrics(model), diagnostics.figures(model), evidence)


def with_drift(trial: Trial, held_out: Dataset, model: Model, rival: Incumbent) -> Trial:
    """One pass over the new files, by the current model's loss, in which its record stands."""
    usual = rival.record.get("holdout", {}).get("loss")
    if not (usual and None not in usual.values() and rival.model.loss):
        return trial
    known = set(rival.model.schema.feature_names)
    new_features = np.flatnonzero([name not in known for name in model.schema.feature_names])
    old = in_schema(rival.model, model.schema)
    recent = held_out.reduce(SumForecastLosses(rival.model.loss, old, model, new_features)).estimate
    return replace(trial, evidence=replace(trial.evidence, recent=recent, usual=Estimate(**usual)))
