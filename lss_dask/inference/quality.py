"""How good a fit is, from what its solver has gathered and without a further read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.inference.null_model import NullModel
from lss_dask.matrix.absent import present
from lss_dask.model.metrics import Evaluate
from lss_dask.model.model import Model
from lss_dask.model.penalty_weights import not_absorbed
from lss_dask.sampling.measure import row_derivatives
from lss_dask.solvers.problem import Problem

_MOST_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Quality:
    """A fit's `metrics` by name. Those `estimated` come from the sampled `rows`, or from a sketch.

    "explained" is 1 - deviance / null deviance, and `explained_error` its standard error.
    """

    metrics: dict[str, float]
    estimated: frozenset[str] = frozenset()
    explained_error: float = 0.0
    rows: Block | None = None


def quality_of(model: Model, problem: Problem) -> Quality:
    mean, traits, sample = _mean_loss(model, problem), model.traits, problem.survey.sample
    name, factor = traits.metric or ("loss", 1)
    metrics = {"rmse": (2 * mean) ** 0.5} if traits.quadratic else {name: factor * mean}
    is_measured = model.is_settled and model.objective_error <= 1e-4 * mean
    estimated, rows, error = set() if is_measured else set(metrics), None, 0.0
    if sample is not None and len(sample):
        sample = sample.thinned(_MOST_ROWS)
        rows, chances = sample.rows(), sample.probabilities
        chances, rows = chances[rows.weight != 0], present(rows, Place())[0]
        sampled = Evaluate(model)(rows, Place()).metrics(model)
        wanted = ("accuracy", "auc") if model.classes else ("mae",) * (not traits.likelihood)
        more = {key: sampled[key] for key in wanted if sampled.get(key) is not None}
        if traits.likelihood:
            more["explained"], error = _explained(model, problem, rows, chances)
        metrics |= more
        if len(rows) < model.n_rows - problem.survey.absent_rows:
            estimated |= set(more)
    has_offset = model.schema.has_role("offset", "exposure")
    if problem.labels and traits.likelihood and is_measured and not has_offset:
        metrics["explained"], error = 1 - mean / _entropy(problem), 0.0
        estimated.discard("explained")
    if "null_loss" in model.details and is_measured:
        metrics["explained"] = 1 - mean / model.details["null_loss"]
    finite = {key: value for key, value in metrics.items() if np.isfinite(value)}
    return Quality(finite, frozenset(estimated), error, rows)


def _mean_loss(model: Model, problem: Problem) -> float:
    """The objective without the penalty."""
    coefficients = model.coefficients.copy()
    coefficients[:-1][~not_absorbed(model.schema, model.absorbed)] = 0.0
    penalty = problem.penalty.value(problem.coordinates.point(coefficients))
    return max(model.objective - penalty, 0.0)


def _entropy(problem: Problem) -> float:
    assert problem.labels is not None
    totals, factors = problem.survey.label_weights, problem.labels.class_weights
    weights = np.array([totals[label] for label in problem.labels.classes.tolist()])
    shares = weights * (1.0 if factors is None else factors) / problem.weight
    return -float(shares @ np.log(np.maximum(shares, 1e-300)))


def _explained(model: Model, problem: Problem, rows: Block, chances: Array) -> tuple[float, float]:
    """The share of deviance explained, and its error. Both losses use the same sampled rows."""
    loss, margins, rows = problem.loss, model.margins(rows, Place()), problem.encode(rows)
    y, weight, offset = np.asarray(rows.y, float), np.asarray(rows.weight), rows.offset
    level = NullModel.of(loss, len(model.classes or "y"), y, weight, offset).intercept()
    plain = level + (np.zeros(len(y)) if offset is None else offset)[:, None]
    own, null = (
        weight * row_derivatives(loss, at, y, len(level), False)[0][:, 0] for at in (margins, plain)
    )
    with np.errstate(all="ignore"):
        left = own.sum() / null.sum()
        return 1 - left, np.sqrt((1 - chances) @ (own - left * null) ** 2) / null.sum()
