"""Which rows matter: leverage scores, local sensitivities, and coresets drawn by them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.data.columns.frame_columns import labels_of
from lss_dask.engine.dataset import Dataset, Together
from lss_dask.engine.inputs import input_kind
from lss_dask.errors import InputError
from lss_dask.estimators.arguments import new_request, open_arguments
from lss_dask.estimators.base import seed_from
from lss_dask.estimators.guesses import with_names
from lss_dask.estimators.linear import Estimator, LSSClassifier, LSSRegressor
from lss_dask.estimators.types import Data, Seed, Vector
from lss_dask.inference.coreset import ROUGH_TOL, check_size, draw_coreset
from lss_dask.inference.influential import (
    Subject,
    check_survey,
    checked_probes,
    not_negative,
    row_scores,
    subject_of,
)
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.objective.loss import Loss
from lss_dask.objective.losses import loss_names, named_loss
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.leverage import LeveragePass, TallMatrix
from lss_dask.sampling.sensitivity import Expansion
from lss_dask.sampling.survey import SurveyPass
from lss_dask.solvers.probes import Accuracy, Leverage, choose_route

if TYPE_CHECKING:
    import dask.array


def leverage_scores(
    X: Data, ridge: float = 0.0, method: str = "auto", eps: float = 0.5, random_state: Seed = None
) -> dask.array.Array:
    """Each row's a_i^T (X^T X + ridge I)^+ a_i, as a lazy Dask array of shape (n,).

    X is scored as given: no intercept is added. Computing the result is one more pass.

    method="exact": one pass of QR, O(n d^2).
    method="sketch": one pass, linear in the non-zeros, and O(d^3) on the driver.
    method="cg": conjugate gradients on k = O(1 / eps^2) random right-hand sides, one pass an
        iteration. Past 2,048 columns it needs no d x d array.
    method="auto": exact up to 256 columns, sketch up to 2,048, and then cg.

    The estimates aim to put 99.9% of the scores within a factor 1 / (1 - eps) of the true ones.
    """
    ridge, accuracy = not_negative("ridge", ridge), Accuracy(eps)
    rows = open_arguments(X, (), new_request(need_target=False))
    data, schema = rows.data, rows.schema
    d, route = data.n_features, choose_route(method, data.n_features)
    matrix = TallMatrix(_as_given(d, intercept=False))
    leverage = Leverage(data, matrix, route, accuracy, (seed_from(random_state),))
    with data:
        if route == "cg":
            data.keep_in_memory()
        first = Together((SurveyPass(feature_names=schema.feature_names), leverage.first_pass))
        survey, summary = data.reduce(first, large=True).parts
        check_survey(survey)
        probes = checked_probes(leverage, summary, np.full(matrix.side, ridge))
    return data.map_rows(rows.keeping(LeveragePass(matrix, matrix.to_raw(probes))), float)


def local_sensitivities(
    model: Estimator | ArrayLike,
    X: Data,
    y: Vector,
    radius: float = 0.0,
    lam: float = 0.0,
    *,
    loss: str | Loss | None = None,
    alpha: float | None = None,
    sample_weight: Vector = None,
    offset: Vector = None,
    exposure: Vector = None,
    method: str = "auto",
    eps: float = 0.5,
    random_state: Seed = None,
) -> dask.array.Array:
    """Bounds on each row's largest share of the objective near a model; a lazy Dask array (n,).

    The share is w_i f_i(x) / (W (F(x) + lam |x - model|^2)), for |x - model| <= radius, where x
    includes the intercept. The bound is min(1, beta l_i + w_i f_i / (W eta) + a cubic term),
    with l_i the leverage of the row in the Hessian joined by the gradient.

    `model` is a fitted estimator, or coefficients: d of them, or d + 1 with the intercept last.
    Coefficients need `loss`, and take a ridge `alpha` (default 0); two classes are then 1 against
    0 or -1. `method`, `eps` and the cost are as in `leverage_scores`. Estimated leverage is
    raised by 1 / (1 - eps), so those bounds hold for about 99.9% of the rows.
    """
    if y is None:
        raise InputError("local_sensitivities needs the target y")
    roles = y, sample_weight, offset, exposure
    if isinstance(model, Estimator):
        if loss is not None or alpha is not None:
            raise InputError("an estimator has its own loss and alpha: give them with coefficients")
        rows = model._known_rows(X, roles)
        subject = subject_of(model._model, rows.data, loss=model.loss)
    else:
        rows = open_arguments(X, roles, new_request())
        subject = _subject_at(model, rows.data.n_features, loss, alpha or 0.0)
    with rows.data as data:
        scores = row_scores(data, subject, radius, lam, method, eps, seed_from(random_state))
    return data.map_rows(rows.keeping(scores.sensitivities), float)


def coreset(
    X: Data,
    y: Vector,
    size: int,
    *,
    loss: str | Loss = "auto",
    model: Estimator | None = None,
    sample_weight: Vector = None,
    random_state: Seed = None,
) -> tuple[Array | csr_array | pd.DataFrame, Array, Array]:
    """`size` rows that stand for all: (X, y, weight) in memory, for any learner's `fit`.

    Rows are drawn by their importance at `model`, or else at a quick fit with `loss`. "auto" is
    logistic for labels or two values, else squared. The weights sum to the data's total, so a
    penalty such as scikit-learn's C keeps its meaning. A frame comes back as a frame, with text
    columns one-hot encoded. Cost: three passes, and about four more without a model.
    """
    size, seed = check_size(size), seed_from(random_state)
    if y is None:
        raise InputError("coreset needs the target y")
    if model is None:
        model = _rough_fit(X, y, sample_weight, loss, seed)
    elif not isinstance(model, Estimator) or loss != "auto":
        raise InputError("model must be a fitted lss_dask estimator, and then sets the loss")
    with model._known_rows(X, (y, sample_weight)) as opened:
        fitted = model._model
        rows = draw_coreset(opened.data, subject_of(fitted, opened.data, model.loss), size, seed)
    target, weight, schema = fitted.labels(rows.target), row_weights(rows), fitted.schema
    kind = input_kind(X := with_names(X, None))
    if kind.is_array or (schema.is_array and not kind.is_frame):
        return rows.X, target, weight
    names = labels_of(X) if schema.is_array or schema.labels else list(schema.feature_names)
    frame = pd.DataFrame(rows.X.toarray() if rows.is_sparse else rows.X, columns=names)
    return frame, target, weight


def _rough_fit(X: Data, y: Vector, sample_weight: Vector, loss: str | Loss, seed: int) -> Estimator:
    if loss == "auto":
        with open_arguments(X, (y, sample_weight), new_request(classify=True)) as rows:
            loss = "logistic" if rows.schema.classes else _guess_loss(rows.data)
    estimator = LSSClassifier if loss in loss_names(classify=True) else LSSRegressor
    return estimator(loss, tol=ROUGH_TOL, random_state=seed).fit(X, y, sample_weight)


def _plain_targets(classify: bool, block: Block, place: Place) -> Block:
    """The block with a classifier's targets as 1 and 0. They may come as 1 against 0 or -1."""
    if not classify:
        return block
    if len(wrong := np.flatnonzero(~np.isin(block.target, (-1, 0, 1)))):
        raise InputError(
            f"with coefficients, y must be 1 against 0 or -1, but is "
            f"{block.target[wrong[0]]:g} in {place.describe(int(wrong[0]))}"
        )
    return replace(block, y=(block.target > 0).astype(float))


def _as_given(d: int, intercept: bool) -> Coordinates:
    return Coordinates(np.zeros(d), np.ones(d), np.append(np.ones(d, bool), intercept))


def _subject_at(coefficients: Any, d: int, loss: str | Loss | None, alpha: float) -> Subject:
    try:
        point = np.asarray(coefficients, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError("model must be a fitted lss_dask estimator or coefficients") from None
    if len(point) not in (d, d + 1) or not np.isfinite(point).all():
        raise InputError(f"model must hold {d} finite coefficients, or {d + 1} with the intercept")
    if not isinstance(loss, str | Loss):
        raise InputError("coefficients need the loss that they belong to, such as loss='logistic'")
    rule = named_loss(loss) if isinstance(loss, str) else loss
    table = np.append(point, 0.0)[: d + 1, None]
    return Subject(
        Expansion(rule, table, 1.0 if rule.traits.has_kink else None),
        _as_given(d, intercept=len(point) > d),
        Penalty(d, ridge=not_negative("alpha", alpha)),
        partial(_plain_targets, rule.link in ("logit", "probit", "margin")),
    )


def _guess_loss(data: Dataset) -> str:
    values = data.reduce(_few_values, _three)
    labels = any(isinstance(value, str | bytes) for value in values)
    whole = not labels and all(isinstance(v, int | float) and float(v).is_integer() for v in values)
    return "logistic" if labels or (whole and len(values) == 2) else "squared"


def _few_values(block: Block, place: Place) -> list[Any]:
    return pd.unique(block.y)[:3].tolist()


def _three(first: list[Any], second: list[Any]) -> list[Any]:
    return list(dict.fromkeys(first + second))[:3]
