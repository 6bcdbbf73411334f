"""Paths, standard errors and metrics."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from sklearn import metrics
from sklearn.base import clone
from sklearn.linear_model import Lasso

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table, regularization_path
from lss_dask.block import Block
from lss_dask.sampling.holdout import HoldOut

RNG = np.random.default_rng(0)
N = 5000
X = RNG.standard_normal((N, 4)) * [1, 10, 0.1, 1] + [0, 50, 0, 0]
Z = X @ [0.5, 0.02, 3, 0] - 1
LOG = sm.families.links.Log()
CASES = {
    "squared": (Z + RNG.standard_normal(N) * (1 + np.abs(X[:, 0])), sm.families.Gaussian()),
    "logistic": ((Z + RNG.logistic(size=N) > 0) * 1, sm.families.Binomial()),
    "poisson": (RNG.poisson(np.exp(Z)), sm.families.Poisson()),
    "gamma": (RNG.gamma(2, np.exp(Z) / 2), sm.families.Gamma(LOG)),
    "tweedie": (RNG.gamma(RNG.poisson(np.exp(Z)), 1.0), sm.families.Tweedie(LOG, 1.5)),
}


def exact(loss):
    return (LSSClassifier if loss == "logistic" else LSSRegressor)(loss, alpha=0, tol=1e-12)


@pytest.mark.parametrize("form", [lambda X: da.from_array(X, (999, -1)), scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", CASES)
def test_standard_errors_match_statsmodels(loss, form):
    y, family = CASES[loss]
    weight = np.arange(N) % 3
    table = coefficient_table(exact(loss).fit(X, y, weight), form(X), y, weight)
    model = sm.GLM(
        np.repeat(y, weight), sm.add_constant(np.repeat(X, weight, axis=0), False), family
    )
    classical, robust = model.fit(tol=1e-12), model.fit(tol=1e-12, cov_type="HC0")
    np.testing.assert_allclose(table["std_error"], classical.bse, rtol=1e-6)
    np.testing.assert_allclose(table["robust_std_error"], robust.bse, rtol=1e-6)
    np.testing.assert_allclose(table["p_value"], classical.pvalues, atol=1e-6)


def test_multinomial_standard_errors():
    y = np.digitize(Z + RNG.logistic(size=N), [-1, 1])
    table = coefficient_table(exact("logistic").fit(X, y), X, y)
    peer = sm.MNLogit(y, sm.add_constant(X, False)).fit(disp=False)
    # Differences from the first class, which statsmodels reports, to coefficients that sum to 0.
    centre = np.kron((np.eye(3) - 1 / 3)[:, 1:], np.eye(5))
    expected = np.sqrt(np.diag(centre @ peer.cov_params() @ centre.T)).reshape(3, 5).T
    np.testing.assert_allclose(table["std_error"], expected.ravel(), rtol=1e-5)


def test_collinear_columns_have_no_standard_error():
    rows, y = np.column_stack([X, X[:, 0], np.ones(N)]), CASES["squared"][0]
    errors = coefficient_table(exact("squared").fit(rows, y), rows, y)["std_error"]
    assert errors.isna().tolist() == [True, False, False, False, True, True, True]
    assert errors["x1"] == pytest.approx(sm.OLS(y, sm.add_constant(X)).fit().bse[2])


@pytest.mark.parametrize(
    ("options", "message"), [({}, "alpha=0"), ({"loss": "absolute", "alpha": 0}, "smooth")]
)
def test_standard_errors_refuse_what_they_do_not_cover(options, message):
    with pytest.raises(ValueError, match=message):
        coefficient_table(LSSRegressor(**options).fit(X, Z), X, Z)


@pytest.mark.parametrize("sample_size", [4000, 100_000])
def test_a_lasso_path_matches_separate_fits(sample_size):
    rng = np.random.default_rng(1)
    rows = rng.standard_normal((60_000, 30))
    y = rows[:, :3].sum(axis=1) + 10 * rng.standard_normal(len(rows))
    estimator = LSSRegressor(l1_ratio=1.0, sample_size=sample_size, random_state=0)
    path = regularization_path(estimator, da.from_array(rows, -1), y)
    held = (
        HoldOut.by_names([f"x{j}" for j in range(rows.shape[1])], 0.2)
        .split(Block(rows, y))[0]
        .weight
        == 0
    )
    for alpha, coef, loss in zip(path.alphas, path.coefs, path.holdout_losses, strict=True):
        peer = Lasso(alpha, tol=1e-12).fit(rows[~held], y[~held])
        np.testing.assert_allclose(coef, peer.coef_, atol=2e-3)
        assert loss == pytest.approx(
            np.mean((peer.predict(rows[held]) - y[held]) ** 2) / 2, rel=1e-4
        )
    assert path.converged.all()
    assert (
        path.alphas[-1]
        < path.best_alpha
        == path.alphas[path.holdout_losses.argmin()]
        < path.alphas[0]
    )
    single = clone(path.best_estimator).fit(rows, y)
    assert path.best_estimator.objective_ == pytest.approx(single.objective_, rel=1e-8)
    assert path.n_passes <= 2 * single.n_passes_


@pytest.mark.parametrize("loss", ["logistic", "quantile"])
def test_a_ridge_path_takes_at_most_twice_the_passes_of_one_fit(loss):
    rng = np.random.default_rng(2)
    rows = rng.standard_normal((50_000, 10))
    y = rows[:, 0] + rng.logistic(size=len(rows))
    kind, y = (LSSClassifier, y > 0) if loss == "logistic" else (LSSRegressor, y)
    estimator = kind(loss, sample_size=3000, random_state=0)
    path = regularization_path(estimator, rows, y)
    assert path.converged.all()
    assert len(path.alphas) == 20
    assert path.n_passes <= 2 * estimator.fit(rows, y).n_passes_


def test_metrics_match_scikit_learn():
    weight, rows = RNG.random(N), da.from_array(X, (999, -1))
    fitted = {loss: exact(loss).fit(X, y) for loss, (y, _) in CASES.items()}
    fitted["quantile"] = LSSRegressor("quantile", quantile=0.9).fit(X, CASES["squared"][0])
    checks = [
        ("logistic", "auc", metrics.roc_auc_score, "decision_function", {}),
        ("logistic", "log_loss", metrics.log_loss, "predict_proba", {}),
        ("logistic", "accuracy", metrics.accuracy_score, "predict", {}),
        ("squared", "rmse", metrics.root_mean_squared_error, "predict", {}),
        ("squared", "mae", metrics.mean_absolute_error, "predict", {}),
        ("squared", "r2", metrics.r2_score, "predict", {}),
        ("quantile", "pinball", metrics.mean_pinball_loss, "predict", {"alpha": 0.9}),
        ("poisson", "deviance", metrics.mean_poisson_deviance, "predict", {}),
        ("gamma", "deviance", metrics.mean_gamma_deviance, "predict", {}),
        ("tweedie", "deviance", metrics.mean_tweedie_deviance, "predict", {"power": 1.5}),
    ]
    for loss, name, measure, method, extra in checks:
        y = CASES.get(loss, CASES["squared"])[0]
        expected = measure(y, getattr(fitted[loss], method)(X), sample_weight=weight, **extra)
        assert fitted[loss].evaluate(rows, y, weight)[name] == pytest.approx(expected, rel=1e-5)
