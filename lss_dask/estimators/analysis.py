"""What follows from an estimator besides its fit: a path of alphas, and standard errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from lss_dask.block import Array
from lss_dask.errors import InputError
from lss_dask.estimators.arguments import python_words
from lss_dask.estimators.linear import LSSClassifier, LSSRegressor
from lss_dask.inference.clusters import Clustering
from lss_dask.inference.standard_errors import standard_errors
from lss_dask.inference.table import check_level, coefficient_frame
from lss_dask.solvers.expansion.path import check_path, path_edges, solve_path
from lss_dask.solvers.fit import build_model

Estimator = LSSClassifier | LSSRegressor


@dataclass(frozen=True, eq=False)
class RegularizationPath:
    """Arrays have a first axis over `alphas`, largest first, then the estimator's shapes.

    They describe fits without the held-out rows; with `cv`, fits to all rows, and the mean of the
    folds' losses. `best_estimator` is fitted to all rows at
    `best_alpha`, and `n_passes` counts the reads of X for everything.
    """

    alphas: Array
    coefs: Array
    intercepts: Array
    holdout_losses: Array
    converged: Array
    best_alpha: float
    best_estimator: Estimator
    n_passes: int


def regularization_path(
    estimator: Estimator,
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    *,
    exposure: Any = None,
    alphas: Any = 20,
    holdout: float | None = None,
    cv: int | None = None,
) -> RegularizationPath:
    """Fit for many alphas, and choose the one with the least mean loss on held-out rows.

    `alphas` is a list, or a count for a geometric grid. `holdout` is the share of the rows set
    aside, by default 0.2; or else each of `cv` folds is in turn. A hash of a row's features decides
    where it goes. All L alphas and all folds share each read of X: the first costs O(n d^2), and
    any other O(n d L cv). `estimator` gives the other options and is not changed.
    """
    best = clone(estimator)
    if best.absorb:
        raise InputError("a path does not go with absorb: use categorical in its place")
    check_path(best._options(), alphas, False)
    with best._fitting(X, (y, sample_weight, offset, exposure), path_edges(holdout, cv)) as (
        fit,
        rows,
    ):
        solution, coefficients = solve_path(fit, alphas, holdout, cv, rows.source.gappy)
    best.set_params(alpha=solution.problem.alpha)
    best._adopt(
        best._described(build_model(solution, rows.schema, fit.data.passes, fit.history), rows)
    )
    figures, count = solution.details["path"], len(coefficients)
    return RegularizationPath(
        np.array(figures["alphas"]),
        coefficients[:, :-1].transpose(0, 2, 1).reshape(count, *best.coef_.shape),
        coefficients[:, -1].reshape(count, *np.shape(best.intercept_)),
        np.array(figures["holdout_losses"]),
        np.array(figures["converged"]),
        best.alpha_,
        best,
        best.n_passes_,
    )


def coefficient_table(
    estimator: Estimator,
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    *,
    exposure: Any = None,
    cluster: Any = None,
    cluster_correction: str = "gk",
    level: float | None = None,
) -> pd.DataFrame:
    """Standard errors of a smooth fit with alpha=0, from a pass over its training rows.

    Columns: coef, std_error, z, p_value, and robust_std_error, robust_z, robust_p_value from
    the sandwich H^-1 (sum_i w_i g_i g_i^T) H^-1. A weight counts as that many copies of its row.
    Errors are NaN for collinear columns. Cost O(n d^2), and twice that if the fit's `tol` would
    show in their fourth digit: a second pass then takes them a Newton step nearer the optimum.

    The fit's weights, offset or exposure are taken from the same columns, or must be given again.

    `cluster` names one or two columns of X, which need not be features, and adds
    cluster_std_error, cluster_z and cluster_p_value. Their variance is multiplied by
    g = G / (G - 1) and k = (N - 1) / (N - K), where K leaves out absorbed levels that nest in the
    clusters; `cluster_correction` may also be "g" or "none". `table.attrs` says what was used.
    With `cluster` or a `level` (0.95 by default) come the normal interval's lower and upper, and
    under a log or logit link exp_coef.
    """
    check_is_fitted(estimator)
    check_level(level)
    model, request, clustering = estimator._model, {}, None
    if cluster is not None:
        clustering = Clustering.of(model.reading_schema, cluster, cluster_correction)
        request = {"schema": clustering.schema, "extend": clustering.needs_levels}
    elif cluster_correction != "gk":
        raise InputError("cluster_correction needs cluster")
    own_loss = None if isinstance(estimator.loss, str) else estimator.loss
    roles = y, sample_weight, offset, exposure
    with estimator._known_rows(X, roles, as_fitted=True, **request) as rows, python_words():
        reader = clustering.reader(rows.schema) if clustering else None
        errors = standard_errors(model, rows.data, own_loss, reader)
    return coefficient_frame(model, errors, level)
