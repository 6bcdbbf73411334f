"""Each row's leverage and local sensitivity at a fitted model, and the rows where they peak."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.engine.dataset import Dataset, Together, Transform
from lss_dask.errors import InputError
from lss_dask.matrix.absent import blanked
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.matrix.validation import check_vectors
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.leverage import LeveragePass, TallMatrix
from lss_dask.sampling.sensitivity import (
    Ball,
    Bounds,
    Centre,
    Expansion,
    TotalsPass,
    without_gradient,
)
from lss_dask.sampling.survey import Survey, SurveyPass
from lss_dask.sampling.top_k import TopK
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.probes import MAX_ITERATIONS, Accuracy, Leverage, choose_route
from lss_dask.solvers.problem import make_problem


@dataclass(frozen=True, eq=False)
class Subject:
    """What rows are scored against: an objective at a point, and how raw blocks are encoded."""

    expansion: Expansion
    coordinates: Coordinates
    penalty: Penalty
    encode: Transform


@dataclass(frozen=True, eq=False)
class RowScores:
    """Block function on raw rows: their leverage and their sensitivity bound, of shape (n, 2)."""

    encode: Transform
    leverage: LeveragePass
    bounds: Bounds

    def __call__(self, block: Block, place: Place) -> Array:
        block = self.encode(blanked(block), place)
        return np.column_stack([self.leverage(block, place), self.bounds(block, place)])

    def sensitivities(self, block: Block, place: Place) -> Array:
        return self.bounds(self.encode(blanked(block), place), place)


def _encoded(model: Model, class_weights: Array | None, block: Block, place: Place) -> Block:
    """The block with its targets as the model's loss takes them, and class weights applied."""
    check_vectors(block, place, numeric_target=model.classes is None)
    y, weight = model.targets(block, place), block.weight
    if class_weights is not None:
        weight = row_weights(block) * class_weights[y.astype(np.intp)]
    return replace(block, y=y, weight=weight)


def _most_sensitive(score: RowScores, count: int, block: Block, place: Place) -> TopK:
    scores, no_columns = score(block, place), Block(np.empty((len(block), 0)))
    keys = np.where(row_weights(block) == 0, np.inf, ranking_keys(*scores.T))
    return TopK.of(no_columns, keys, scores, count)


def most_influential(data: Dataset, model: Model, count: int) -> list[dict[str, Any]]:
    """The number (from 0), leverage and sensitivity of the `count` most sensitive rows.

    The most sensitive comes first. Cost: two passes, and more for wide data.
    """
    if count < 1:
        return []
    scores = row_scores(data, subject_of(model, data))
    found = data.reduce(partial(_most_sensitive, scores, count))
    order = np.argsort(found.keys, kind="stable")
    pairs = zip(found.numbers[order].tolist(), found.scores[order].tolist(), strict=True)
    return [
        {"row": row, "leverage": first, "sensitivity": second} for row, (first, second) in pairs
    ]


def ranking_keys(leverage: Array, sensitivity: Array) -> Array:
    """Keys that sort the most sensitive row first. Leverage ranks those whose bound is 1."""
    return -(sensitivity + leverage * (sensitivity >= 1))


def subject_of(model: Model, data: Dataset, loss: Any = None) -> Subject:
    """The model's objective on `data`. `loss` is the object that a custom loss was given as."""
    loss, options = model.loss or loss, model.options
    if not isinstance(loss, Loss):
        raise InputError("row scores need the loss object, which a model file does not hold")
    d, n_outputs = len(model.means), model.coefficients.shape[1]
    scale = np.ones(d)
    if options["standardize"]:
        scale = Coordinates.for_columns(model.means, model.deviations, True, True).scale
    groups = options["groups"] and np.unique(options["groups"], return_inverse=True)[1]
    ridge, lasso = model.alpha * (1 - options["l1_ratio"]), model.alpha * options["l1_ratio"]
    active = np.append(np.ones(d, bool), options["fit_intercept"])
    level = 0.25 / (model.objective or 1.0) if loss.traits.has_kink else None
    return Subject(
        Expansion(loss, model.coefficients, level),
        Coordinates(np.zeros(d), scale, active, n_outputs),
        Penalty(d, n_outputs, ridge, lasso, groups, weights=model.penalty_weights),
        partial(_encoded, model, _class_weights(model, data)),
    )


def row_scores(
    data: Dataset,
    subject: Subject,
    radius: float = 0.0,
    lam: float = 0.0,
    method: str = "auto",
    eps: float = 0.5,
    seed: int = 0,
) -> RowScores:
    """A function that scores any block. Cost: one pass, and those of conjugate gradients."""
    expansion, coordinates = subject.expansion, subject.coordinates
    route, accuracy = choose_route(method, data.n_features), Accuracy(eps)
    ball = Ball(coordinates, not_negative("radius", radius), not_negative("lam", lam))
    if radius and not (expansion.loss.traits.has_curvature_range and coordinates.n_outputs == 1):
        raise InputError(
            "a radius above 0 needs a smooth built-in loss and, for a classifier, two classes"
        )
    rows = data.transformed(blanked).transformed(subject.encode)
    matrix = TallMatrix(coordinates, expansion)
    leverage = Leverage(rows, matrix, route, accuracy, (seed,))
    data.keep_in_memory()
    first = Together((SurveyPass(), TotalsPass(expansion, ball), leverage.first_pass))
    survey, totals, summary = rows.reduce(first, large=True).parts
    check_survey(survey)
    expansion.loss.check_targets(survey.lowest_target, survey.highest_target)
    if not totals.is_finite:
        raise InputError("the loss overflows at this model: is it for this data?")
    centre = Centre(expansion, coordinates, subject.penalty, totals)
    probes = checked_probes(leverage, summary, centre.ridge(ball))
    return RowScores(
        subject.encode,
        LeveragePass(matrix, matrix.to_raw(without_gradient(probes))),
        centre.bounds(ball, probes, 1.0 if route == "exact" else 1 / (1 - eps)),
    )


def checked_probes(leverage: Leverage, summary: Any, ridge: Array) -> Array:
    probes = leverage.probes(summary, ridge)
    if not probes.converged:
        warnings.warn(
            f"conjugate gradients did not converge in {MAX_ITERATIONS} passes, so some leverage "
            "scores are too low; a larger ridge would help",
            RuntimeWarning,
            stacklevel=3,
        )
    return probes.vectors


def check_survey(survey: Survey) -> None:
    if not survey.weight:
        raise InputError("every sample_weight is zero" if survey.n_rows else "the data has no rows")


def not_negative(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) <= 1e100):
        raise InputError(f"{name} must be a finite number of at least 0, not {value!r}")
    return float(value)


def _class_weights(model: Model, data: Dataset) -> Array | None:
    """The factors of class_weight; "balanced" depends on the data, so this takes a pass."""
    given = model.options["class_weight"]
    if given is None or model.classes is None:
        return None
    options = FitOptions(
        True, "logistic", class_weight=given if given == "balanced" else dict(given)
    )
    rows = data.transformed(blanked).transformed(partial(_encoded, model, None))
    labels = make_problem(options, rows.reduce(SurveyPass(True)), model.classes).labels
    assert labels is not None
    factors = np.ones(len(model.classes))
    factors[labels.classes.astype(np.intp)] = labels.class_weights
    return factors
