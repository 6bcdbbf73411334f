"""Which rows matter: leverage scores, local sensitivities, and coresets drawn by them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from lss_dask.block import Array, Block, Place
from lss_dask.engine.dataset import Dataset, Together
from lss_dask.engine.opening import is_frame, open_rows
from lss_dask.errors import InputError
from lss_dask.estimators.linear import LSSClassifier, LSSRegressor, seed_from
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
from lss_dask.objective.losses import Loss, Pinball, named_loss
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.leverage import LeveragePass, TallMatrix
from lss_dask.sampling.sensitivity import Expansion
from lss_dask.sampling.survey import SurveyPass
from lss_dask.solvers.fit import fit_model, new_fit
from lss_dask.solvers.options import CLASSIFICATION_LOSSES, FitOptions
from lss_dask.solvers.probes import Accuracy, Leverage, choose_route

Estimator = LSSClassifier | LSSRegressor


def leverage_scores(
    X: Any, ridge: float = 0.0, method: str = "auto", eps: float = 0.5, random_state: Any = None
) -> Any:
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
    data, schema = open_rows(X)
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
    return data.map_rows(LeveragePass(matrix, matrix.to_raw(probes)), float)


def local_sensitivities(
    model: Any,
    X: Any,
    y: Any,
    radius: float = 0.0,
    lam: float = 0.0,
    *,
    loss: Any = None,
    alpha: float | None = None,
    sample_weight: Any = None,
    offset: Any = None,
    method: str = "auto",
    eps: float = 0.5,
    random_state: Any = None,
) -> Any:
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
    if isinstance(model, Estimator):
        if loss is not None or alpha is not None:
            raise InputError("an estimator has its own loss and alpha: give them with coefficients")
        data = model._known_rows(X, y, sample_weight, offset)
        subject = subject_of(model._model, data, loss=model.loss)
    else:
        data = open_rows(X, y, sample_weight, offset)[0]
        subject = _subject_at(model, data.n_features, loss, alpha or 0.0)
    with data:
        scores = row_scores(data, subject, radius, lam, method, eps, seed_from(random_state))
    return data.map_rows(scores.sensitivities, float)


def coreset(
    X: Any,
    y: Any,
    size: int,
    *,
    loss: Any = "auto",
    model: Estimator | None = None,
    sample_weight: Any = None,
    random_state: Any = None,
) -> tuple[Any, Array, Array]:
    """`size` rows that stand for all: (X, y, weight) in memory, for any learner's `fit`.

    Rows are drawn by their importance at `model`, or else at a quick fit with `loss`. "auto" is
    logistic for labels or two values, else squared. The weights sum to the data's total, so a
    penalty such as scikit-learn's C keeps its meaning. A frame comes back as a frame, with text
    columns one-hot encoded. Cost: three passes, and about four more without a model.
    """
    size, seed = check_size(size), seed_from(random_state)
    if y is None:
        raise InputError("coreset needs the target y")
    if model is not None:
        if not isinstance(model, Estimator) or loss != "auto":
            raise InputError("model must be a fitted lss_dask estimator, and then sets the loss")
        check_is_fitted(model)
        data, fitted, loss = model._known_rows(X, y, sample_weight, None), model._model, model.loss
    else:
        data, schema = open_rows(X, y, sample_weight, classify=True)
        loss = _guess_loss(data) if loss == "auto" else loss
        options = FitOptions(loss in CLASSIFICATION_LOSSES, loss, tol=ROUGH_TOL, seed=seed)
    with data:
        if model is None:
            fitted = fit_model(new_fit(data, options, schema), schema)
        rows = draw_coreset(data, subject_of(fitted, data, loss=loss), size, seed)
    assert rows.y is not None and rows.weight is not None
    if not is_frame(X):
        return rows.X, rows.y, rows.weight
    names = X.columns if fitted.schema.is_array else list(fitted.schema.feature_names)
    frame = pd.DataFrame(rows.X.toarray() if rows.is_sparse else rows.X, columns=names)
    return frame, rows.y, rows.weight


@dataclass(frozen=True)
class _PlainTargets:
    classify: bool

    def __call__(self, block: Block, place: Place) -> Block:
        assert block.y is not None
        if not self.classify:
            return block
        if len(wrong := np.flatnonzero(~np.isin(block.y, (-1, 0, 1)))):
            raise InputError(
                f"with coefficients, y must be 1 against 0 or -1, but is {block.y[wrong[0]]:g} "
                f"in {place.describe(int(wrong[0]))}"
            )
        return replace(block, y=(block.y > 0).astype(float))


def _as_given(d: int, intercept: bool) -> Coordinates:
    return Coordinates(np.zeros(d), np.ones(d), np.append(np.ones(d, bool), intercept))


def _subject_at(coefficients: Any, d: int, loss: Any, alpha: float) -> Subject:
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
        Expansion(rule, table, 1.0 if isinstance(rule, Pinball) else None),
        _as_given(d, intercept=len(point) > d),
        Penalty(d, ridge=not_negative("alpha", alpha)),
        _PlainTargets(rule.link in ("logit", "margin")),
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
