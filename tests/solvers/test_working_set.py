"""Sharp penalties on more columns than rows, against peers and the conditions for an optimum."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, softmax
from sklearn.linear_model import ElasticNet

from lss_dask import LSSClassifier, LSSRegressor, regularization_path
from lss_dask.solvers.inner.newton import Newton


def table(seed=0, n=60, d=400, shared=0.0):
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(n, d)) + shared * rng.normal(size=(n, 1))) * rng.uniform(0.5, 3, d) + 2
    return X, X[:, :5] @ rng.normal(size=5) + rng.normal(size=n)


def violation(gradient, coef, strength):
    """How far the gradient is from cancelling the lasso's subgradient."""
    at_zero = np.maximum(np.abs(gradient) - strength, 0)
    return np.where(coef == 0, at_zero, np.abs(gradient + strength * np.sign(coef))).max()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 99),
    alpha=st.sampled_from([1e-3, 0.05, 1.0, 100.0]),
    ratio=st.sampled_from([0.5, 1.0]),
    shared=st.sampled_from([0.0, 3.0]),
    is_sparse=st.booleans(),
)
def test_elastic_net_is_stationary(seed, alpha, ratio, shared, is_sparse):
    X, y = table(seed, shared=shared)
    X[:, 7], X[:, 8] = X[:, 0], 1.0
    X = X * (np.random.default_rng(seed).random(X.shape) < 0.1) if is_sparse else X
    fitted = LSSRegressor(alpha=alpha, l1_ratio=ratio)
    fitted.fit(scipy.sparse.csr_array(X) if is_sparse else X, y)
    gradient = X.T @ (fitted.predict(X) - y) / len(y) + alpha * (1 - ratio) * fitted.coef_
    assert fitted.status_ == "converged"
    assert violation(gradient, fitted.coef_, alpha * ratio) < 1e-4 * alpha


def test_newton_sees_few_of_the_columns(monkeypatch):
    widths, minimise = [], Newton.minimise
    monkeypatch.setattr(
        Newton, "minimise", lambda self, x, *rest: widths.append(len(x)) or minimise(self, x, *rest)
    )
    X, y = table(d=3000)
    path = regularization_path(LSSRegressor(l1_ratio=1), X, y, alphas=5, cv=2)
    assert max(widths) < 300 and path.converged.all()
    peer = ElasticNet(path.alphas[1], l1_ratio=1, tol=1e-12, max_iter=10**5).fit(X, y)
    assert path.coefs[1] == pytest.approx(peer.coef_, abs=1e-6)


@pytest.mark.parametrize("classes", [2, 3])
def test_classifiers_are_stationary(classes):
    X, y = table()
    y = np.searchsorted(np.quantile(y, np.arange(1, classes) / classes), y)
    fitted = LSSClassifier(alpha=0.03, l1_ratio=1).fit(X, y)
    margins = X @ fitted.coef_.T + fitted.intercept_
    slopes = expit(margins) - y[:, None] if classes == 2 else softmax(margins, 1) - np.eye(3)[y]
    assert violation(slopes.T @ X / len(y), fitted.coef_, 0.03) < 1e-5


def test_groups_enter_whole():
    (X, y), groups = table(), np.arange(400) % 100
    fitted = LSSRegressor(alpha=0.3, l1_ratio=1, groups=groups).fit(X, y)
    gradient = (X.T @ (fitted.predict(X) - y) / len(y)).reshape(4, 100)
    coef = fitted.coef_.reshape(4, 100)
    norms = np.linalg.norm(coef, axis=0)
    used = norms > 0
    assert 0 < used.sum() < 60 and np.linalg.norm(gradient[:, ~used], axis=0).max() <= 0.6
    assert gradient[:, used] == pytest.approx(-0.6 * coef[:, used] / norms[used], abs=1e-4)


def test_signs_and_unpenalised_columns_are_kept():
    (X, y), weights = table(), np.r_[np.ones(399), 0.0]
    options = {"l1_ratio": 1, "bounds": (0, None), "penalty_weights": weights}
    fitted = LSSRegressor(alpha=0.2, **options).fit(X, y + 0.1 * X[:, -1])
    pull = X.T @ (fitted.predict(X) - y - 0.1 * X[:, -1]) / len(y) + 0.2 * weights
    assert fitted.coef_.min() == 0 and pull.min() > -1e-6
    assert np.abs(pull[fitted.coef_ > 0]).max() < 1e-6


def test_each_fold_of_a_path_has_the_held_out_loss_of_a_peer():
    (X, y), weight = table(n=80, d=200), np.linspace(0.5, 2, 80)
    model, alphas = LSSRegressor(l1_ratio=0.8, standardize=True, random_state=1), [1.0, 0.2, 0.05]
    dense = regularization_path(model, X, y, sample_weight=weight, alphas=alphas, cv=3)
    # Sparse rows have the same folds, but are copied for each and solved by Newton's method.
    peer = regularization_path(
        model, scipy.sparse.csr_array(X), y, sample_weight=weight, alphas=alphas, cv=3
    )
    assert dense.converged.all()
    assert dense.holdout_losses == pytest.approx(peer.holdout_losses, rel=1e-5)
    assert dense.coefs == pytest.approx(peer.coefs, abs=1e-5)
