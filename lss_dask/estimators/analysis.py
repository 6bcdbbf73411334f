"""What follows from an estimator besides its fit: a path of alphas, and inference."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from lss_dask.block import Array
from lss_dask.errors import InputError
from lss_dask.estimators.arguments import warn_caller
from lss_dask.estimators.linear import Estimator
from lss_dask.estimators.types import Data, Vector
from lss_dask.inference.cautions import cautions_on_rows
from lss_dask.inference.clusters import check_clusters
from lss_dask.inference.conventions import Conventions
from lss_dask.inference.likelihood import SumLikelihood, check_likelihood
from lss_dask.inference.mixed import marginal_likelihood
from lss_dask.inference.standard_errors import count_coefficients
from lss_dask.inference.summary import Inference
from lss_dask.inference.table import LEVEL
from lss_dask.training import AlphaSearch


@dataclass(frozen=True, eq=False)
class RegularizationPath:
    """Arrays have a first axis over `alphas`, largest first, then the estimator's shapes.

    They describe fits without the held-out rows; with `cv`, fits to all rows, and the mean of the
    folds' losses. `best_estimator` is fitted to all rows at
    `best_alpha`, and `n_passes` counts the reads of X for everything. `converged` is False for an
    alpha that fell short of `tol`, or at which some rows are separated.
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
    X: Data,
    y: Vector = None,
    sample_weight: Vector = None,
    offset: Vector = None,
    *,
    exposure: Vector = None,
    alphas: int | ArrayLike = 20,
    holdout: float | None = None,
    cv: int | None = None,
    split_by_group: str | None = None,
    split_by_time: str | None = None,
) -> RegularizationPath:
    """Fit for many alphas, and choose the one with the least mean loss on held-out rows.

    `alphas` is a list, or a count for a geometric grid. `holdout` is the share of the rows set
    aside, by default 0.2; or else each of `cv` folds is in turn. A hash of a row's features decides
    where it goes. All L alphas and all folds share each read of X: the first costs O(n d^2), and
    any other O(n d L cv). `estimator` gives the other options and is not changed.

    `split_by_group` names a column whose rows of one value stay in the same fold. With
    `split_by_time` the newest rows are held out; with `cv` too, the rows are cut into cv + 1
    periods, and each but the first is predicted from those before it. Either costs one more read.
    """
    best, search = clone(estimator), AlphaSearch(alphas, holdout, cv, split_by_group, split_by_time)
    with best._training(X, (y, sample_weight, offset, exposure), search) as training:
        model, coefficients = training.solve_path()
    best.set_params(alpha=model.alpha)._adopt(model.with_reading(**best._reading()))
    figures, count = model.details["path"], len(coefficients)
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
    X: Data,
    y: Vector = None,
    sample_weight: Vector = None,
    offset: Vector = None,
    *,
    exposure: Vector = None,
    cluster: str | Sequence[str] | None = None,
    cluster_correction: str = "gk",
    level: float = LEVEL,
) -> pd.DataFrame:
    """The table of `summary`, with every kind of error side by side, for a fit with alpha=0.

    Columns: coef, std_error, z, p_value, and robust_std_error, robust_z, robust_p_value from
    the sandwich H^-1 (sum_i w_i g_i g_i^T) H^-1; the intervals at `level`, lower, upper,
    robust_lower and robust_upper; and under a log or logit link exp_coef. If a row lacks an error,
    a last column, note, says why. A weight counts as that many copies of its row. Cost O(n d^2),
    and twice that if the fit's `tol` would show in the errors' fourth digit: a second pass then
    takes them a Newton step nearer the optimum.

    The fit's weights, offset or exposure are taken from the same columns, or must be given again.
    A ridge with `penalty_weights` or a smooth term counts as a prior, and gives Bayesian errors.
    With random effects the table has the other coefficients, and their errors allow for them.

    `cluster` names one or two columns of X, which need not be features, and adds
    cluster_std_error, cluster_z and cluster_p_value. Their variance is multiplied by
    g = G / (G - 1) and k = (N - 1) / (N - K), where K leaves out absorbed levels that nest in the
    clusters; `cluster_correction` may also be "g" or "none". `table.attrs` says what was used.
    lower and upper are then clustered too. Clustered p-values and intervals use Student's t with
    G - 1 degrees of freedom, and all others the normal distribution.
    """
    roles = y, sample_weight, offset, exposure
    return _with_all_errors(estimator, X, roles, cluster, cluster_correction, level).table()


def wald_tests(
    estimator: Estimator,
    X: Data,
    y: Vector = None,
    sample_weight: Vector = None,
    offset: Vector = None,
    *,
    exposure: Vector = None,
    cluster: str | Sequence[str] | None = None,
    cluster_correction: str = "gk",
) -> pd.DataFrame:
    """For each column or term of a formula, the test that its coefficients b are all 0.

    Columns: df, chi2 = b^T V^-1 b and p_value; robust_chi2 and robust_p_value; and with `cluster`,
    cluster_chi2 and cluster_p_value, which takes chi2 / df as F(df, G - 1). Only combinations that
    the data fixes are tested, and df counts them. Under a penalty, edf is the term's effective
    degrees of freedom. The arguments, conditions and cost are those of `coefficient_table`.
    """
    roles = y, sample_weight, offset, exposure
    return _with_all_errors(estimator, X, roles, cluster, cluster_correction).terms()


def fit_statistics(
    estimator: Estimator,
    X: Data,
    y: Vector = None,
    sample_weight: Vector = None,
    offset: Vector = None,
    *,
    exposure: Vector = None,
) -> dict[str, float]:
    """log_likelihood, aic, bic, deviance, null_deviance, dispersion, df, df_residual, pearson_chi2
    and n, the sum of the weights; for a loss that is a likelihood.

    df is the number of parameters: the design's rank, absorbed effects and an estimated theta, but
    not the dispersion. Under a ridge it is the effective number, and a lasso's zeros do not count.
    aic = 2 df - 2 log_likelihood and bic = df log n - 2 log_likelihood. The dispersion is
    pearson_chi2 / df_residual for the squared, gamma and Tweedie losses, and else 1. The null model
    has an intercept and the offset. Cost: one pass, O(n d^2); two with absorbed effects.

    Random effects are integrated out, in two passes. df then counts the fixed coefficients, the
    variances and covariances, and the dispersion; log_likelihood_error is 0 without probes.
    """
    model, roles = estimator._fitted(), (y, sample_weight, offset, exposure)
    check_likelihood(model)
    with estimator._known_rows(X, roles, as_fitted=True) as rows:
        if model.has_random_effects:
            marginal, (sums,) = marginal_likelihood(model, rows.data, [SumLikelihood(model)])
            statistics = sums.statistics(model, model.details["variances"]["edf"], marginal)
        else:
            count, (sums,) = count_coefficients(model, rows.data, [SumLikelihood(model)])
            statistics = sums.statistics(model, count)
    warn_caller(cautions_on_rows(model, sums.residuals))
    return statistics


def _with_all_errors(
    estimator: Estimator,
    X: Data,
    roles: tuple[Any, ...],
    cluster: str | Sequence[str] | None,
    cluster_correction: str,
    level: float = LEVEL,
) -> Inference:
    if cluster is None and cluster_correction != "gk":
        raise InputError("cluster_correction needs cluster")
    if cluster is not None:
        check_clusters(cluster, cluster_correction)
    choices = {"cluster": cluster, "cluster_correction": cluster_correction, "level": level}
    return estimator._inference(X, roles, Conventions(), **choices)
