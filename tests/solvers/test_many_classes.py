"""The route for many classes, against scikit-learn on the same objective."""

import numpy as np
import pytest
import zarr
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from lss_dask import LSSClassifier, regularization_path
from lss_dask.solvers.inner.lbfgs import LBFGS

N, D, K, ALPHA = 6000, 55, 12, 1e-3


@pytest.fixture(autouse=True)
def takes_the_route(monkeypatch):
    calls, minimise = [], LBFGS.minimise
    monkeypatch.setattr(
        LBFGS, "minimise", lambda *args, **kw: calls.append(1) or minimise(*args, **kw)
    )
    yield
    assert calls


def rows(kind="plain"):
    rng = np.random.default_rng(0)
    y = rng.choice(K, N, p=np.arange(1, K + 1) / sum(range(K + 1)))
    X = 0.3 * rng.normal(size=(K, D))[y] + rng.normal(size=(N, D))
    if kind == "collinear":
        X[:, 1], X[:, 2], X[:, 3] = 30 * X[:, 0] + 1e-3 * X[:, 1], 1e4 + X[:, 2], 7.0
    if kind == "rare":
        X[:, :10] = rng.random((N, 10)) < 1e-3
    return (X.astype(np.float32) if kind == "single" else X), y


def objective(coef, intercept, X, y, weight=None, alpha=ALPHA):
    margins = X.astype(float) @ coef.T + intercept
    losses = logsumexp(margins, axis=1) - margins[np.arange(len(y)), y]
    return np.average(losses, weights=weight) + alpha / 2 * np.sum(coef**2)


def gap(coef, intercept, X, y, weight=None, alpha=ALPHA):
    centred, total = X - X.mean(axis=0, dtype=float), N if weight is None else weight.sum()
    peer = LogisticRegression(C=1 / (alpha * total), solver="newton-cg", tol=1e-9)
    peer.fit(centred, y, weight)
    least = objective(peer.coef_, peer.intercept_, centred, y, weight, alpha)
    return objective(coef, intercept, X, y, weight, alpha) / least - 1


@pytest.mark.parametrize(
    ("kind", "sample_size"),
    [("plain", "auto"), ("single", 3000), ("collinear", 3000), ("rare", 2000)],
)
def test_softmax_reaches_the_optimum(kind, sample_size):
    X, y = rows(kind)
    weight = np.random.default_rng(1).integers(0, 3, N).astype(float) if kind == "single" else None
    fitted = LSSClassifier(alpha=ALPHA, sample_size=sample_size, random_state=0).fit(X, y, weight)
    assert fitted.status_ == "converged"
    assert gap(fitted.coef_, fitted.intercept_, X, y, weight) < 3 * fitted.tol


def test_stored_rows_that_fit_the_driver_take_three_reads(tmp_path, monkeypatch):
    monkeypatch.setattr("lss_dask.solvers.plan.sample_size", lambda *_: 1500)
    X, y = rows("single")
    stored = zarr.create_array(tmp_path / "X", data=X, chunks=(1000, D))
    fitted = LSSClassifier(alpha=ALPHA, tol=1e-6, random_state=0).fit(stored, y)
    assert fitted.n_passes_ <= 3
    assert gap(fitted.coef_, fitted.intercept_, X, y) < 1e-6


def test_squared_hinge_matches_liblinear():
    X, y = rows()
    options = {"alpha": ALPHA, "fit_intercept": False, "sample_size": 3000, "random_state": 0}
    fitted = LSSClassifier("squared_hinge", **options).fit(X, y)
    peer = LinearSVC(C=1 / (ALPHA * N), fit_intercept=False, dual=False, tol=1e-10).fit(X, y)
    assert fitted.coef_ == pytest.approx(peer.coef_, abs=1e-3)


def test_each_alpha_of_a_path_is_exact():
    X, y = rows()
    estimator = LSSClassifier(sample_size=3000, tol=1e-6, random_state=0)
    path = regularization_path(estimator, X, y, alphas=[1e-1, ALPHA], cv=2)
    for alpha, coef, intercept in zip(path.alphas, path.coefs, path.intercepts, strict=True):
        assert gap(coef, intercept, X, y, alpha=alpha) < 3e-6
