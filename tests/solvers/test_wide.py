"""Data with more columns than a sample can span."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso, LogisticRegression

from benchmarks import workloads
from benchmarks.reference import Objective, gap_of
from lss_dask import LSSClassifier, LSSRegressor


def test_the_sparse_workload():
    X, y = workloads.in_memory("sparse", 400_000)
    fitted = LSSClassifier(tol=1e-6, random_state=0).fit(X, y)
    assert fitted.status_ == "converged"
    assert fitted.n_passes_ <= 20
    assert gap_of(fitted, X, y) <= 1e-6


def levels_and_numbers(levels, n=80_000):
    rng = np.random.default_rng(0)
    numbers = rng.standard_normal((n, 5)) @ (np.eye(5) + 3) * np.logspace(0, 3, 5) + 100
    codes = np.minimum(rng.zipf(1.2, n), levels) - 1
    onehot = scipy.sparse.csr_array((np.ones(n), (np.arange(n), codes)), shape=(n, levels))
    signal = numbers[:, 0] / 8 - 12.5 + rng.standard_normal(levels)[codes]
    return scipy.sparse.hstack([scipy.sparse.csr_array(numbers), onehot], format="csr"), signal, rng


def test_a_million_columns_are_never_dense():
    X, signal, rng = levels_and_numbers(1_000_000)
    y = (signal + rng.logistic(size=len(signal)) > 0) * 1.0
    tracemalloc.start()
    fitted = LSSClassifier(tol=1e-6, random_state=0).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**30
    assert fitted.status_ == "converged"
    assert fitted.n_passes_ <= 25
    assert gap_of(fitted, X, y) <= 1e-6


def test_wide_lasso():
    X, _ = workloads.in_memory("sparse", 60_000)
    rng = np.random.default_rng(0)
    y = X[:, :300] @ rng.standard_normal(300) + rng.standard_normal(X.shape[0])
    fitted = LSSRegressor(alpha=3e-4, l1_ratio=1.0, random_state=0).fit(X, y)
    peer = Lasso(3e-4, tol=1e-10).fit(X, y)
    assert fitted.status_ == "converged"
    least = Objective(X, y, "squared", 3e-4, 1.0)(peer.coef_, peer.intercept_)
    assert fitted.objective_ == pytest.approx(least, rel=1e-7)
    assert np.count_nonzero(fitted.coef_) == pytest.approx(np.count_nonzero(peer.coef_), abs=3)


def test_wide_multinomial():
    X, _ = workloads.in_memory("sparse", 20_000)
    X, rng = X[:, :5000], np.random.default_rng(0)
    y = (X @ rng.standard_normal((5000, 3)) / 3 + rng.gumbel(size=(X.shape[0], 3))).argmax(axis=1)
    fitted = LSSClassifier(sample_size=2000, random_state=0, max_passes=80).fit(X, y)
    peer = LogisticRegression(solver="newton-cg", tol=1e-9).fit(X, y)
    assert fitted.status_ == "converged"
    np.testing.assert_allclose(fitted.predict_proba(X), peer.predict_proba(X), atol=2e-3)
