"""The default solver reaches an independent solver's optimum in few passes."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge

from benchmarks import real_data, workloads
from benchmarks.reference import Objective, gap_of
from lss_dask import LSSClassifier, LSSRegressor

pytestmark = pytest.mark.filterwarnings("error")


def estimator(loss, **options):
    kind = LSSClassifier if loss == "logistic" else LSSRegressor
    return kind(loss=loss, **{"random_state": 0, **options})


def problem(loss, n=60_000, d=12, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    signal = X @ rng.standard_normal(d) / 2
    if loss == "logistic":
        return X, (rng.random(n) < expit(signal - 1)).astype(float)
    return X, signal + rng.standard_t(3, n)


@pytest.mark.parametrize(
    ("name", "loss"),
    [("easy", "logistic"), ("dense", "logistic"), ("rare", "logistic"), ("robust", "huber")],
)
def test_workloads(name, loss):
    X, y = workloads.in_memory(name, 1_000_000)
    exact, quick = estimator(loss).fit(X, y), estimator(loss, tol=1e-6).fit(X, y)
    assert (exact.status_, quick.status_) == ("converged", "converged")
    assert exact.n_passes_ <= 6
    assert quick.n_passes_ <= 4
    assert gap_of(exact, X, y) <= 1e-7
    assert quick.objective_ / exact.objective_ - 1 <= 1e-6


@pytest.mark.parametrize("loss", ["logistic", "huber"])
def test_flights(loss):
    X, y = real_data.flights(loss)
    fitted = estimator(loss).fit(X, y)
    assert fitted.status_ == "converged"
    assert fitted.n_passes_ <= 6
    assert gap_of(fitted, X, y) <= 1e-7


def sorted_by_label(X, y):
    order = np.argsort(y)
    return X[order], y[order]


def five_rows_only(X, y):
    extra = np.zeros((len(y), 3))
    for column in range(3):
        extra[np.arange(5) * 9001 + column, column] = 10.0**column
    return np.hstack([X, extra]), y


AWKWARD = {
    "sorted": sorted_by_label,
    "scales": lambda X, y: (X * np.logspace(-4, 5, X.shape[1]), y),
    "large mean": lambda X, y: (X + 1e6 * np.eye(X.shape[1])[0], y),
    "constant": lambda X, y: (np.hstack([X, np.tile([0.0, 0.1, 7e5], (len(y), 1))]), y),
    "duplicated": lambda X, y: (np.hstack([X, X[:, :2], 3 * X[:, :1]]), y),
    "five rows": five_rows_only,
    "outlier": lambda X, y: (np.vstack([X, 1e5 * X[:1]]), np.append(y, 1 - y[0])),
}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("loss", ["logistic", "squared", "huber"])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_columns(case, loss, sparse):
    X, y = AWKWARD[case](*problem(loss))
    fitted = estimator(loss, sample_size=4000).fit(scipy.sparse.csr_array(X) if sparse else X, y)
    assert fitted.status_ == "converged"
    assert fitted.n_passes_ <= 6
    assert gap_of(fitted, X, y) <= 1e-7


@pytest.mark.parametrize("case", ["constant", "duplicated", "five rows", "large mean"])
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_awkward_columns_without_a_penalty(case, loss):
    X, y = AWKWARD[case](*problem(loss))
    fitted = estimator(loss, alpha=0, sample_size=4000).fit(X, y)
    assert fitted.status_ == "converged"
    assert gap_of(fitted, X, y) <= 1e-7


@pytest.mark.parametrize("sample_size", [2000, 100_000])
def test_separable_classes_warn(sample_size):
    X, _ = problem("logistic", n=20_000, d=4)
    y = X[:, 0] + X[:, 1] > 0
    with pytest.warns(ConvergenceWarning, match="the classes are separable, so"):
        fitted = estimator("logistic", alpha=0, sample_size=sample_size).fit(X, y)
    assert fitted.status_ != "converged"
    assert fitted.score(X, y) == 1


@pytest.mark.parametrize("sampling", ["local", "leverage", "uniform"])
def test_every_sampling_reaches_the_optimum(sampling):
    X, y = workloads.in_memory("rare", 200_000)
    fitted = estimator("logistic", sampling=sampling, max_passes=200).fit(X, y)
    assert fitted.status_ == "converged"
    assert gap_of(fitted, X, y) <= 1e-7


def test_local_sampling_needs_fewer_passes_than_uniform_on_rare_levels():
    X, y = workloads.in_memory("rare", 300_000)
    local, uniform = (
        estimator("logistic", sampling=s, tol=1e-6).fit(X, y) for s in ("local", "uniform")
    )
    assert local.n_passes_ + 2 <= uniform.n_passes_


@pytest.mark.parametrize("max_passes", [1, 2])
def test_a_fit_cut_short_says_so(max_passes):
    X, y = problem("logistic")
    with pytest.warns(ConvergenceWarning, match="max_passes"):
        options = {"sample_size": 2000, "max_passes": max_passes, "sampling": "leverage"}
        fitted = estimator("logistic", **options).fit(X, y)
    assert (fitted.status_, fitted.n_passes_) == ("max_passes", max_passes)
    assert 1e-8 < gap_of(fitted, X, y) < 0.05


def test_the_reported_objective_and_gap_are_true():
    X, y = problem("logistic")
    fitted = estimator("logistic", sample_size=3000).fit(X, y)
    objective = Objective(X, y)
    assert fitted.objective_ == pytest.approx(objective(fitted.coef_, fitted.intercept_), rel=1e-12)
    least = objective.minimum()
    for entry in fitted.history_[1:]:
        assert 0.7 < entry["gap"] / (entry["objective"] / least - 1) < 3


def test_data_that_fits_in_the_sample_takes_one_pass():
    X, y = problem("logistic", n=5000)
    fitted = estimator("logistic").fit(X, y)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert fitted.n_passes_ == 1
    np.testing.assert_allclose(fitted.coef_, peer.coef_, atol=1e-8)
    np.testing.assert_allclose(fitted.intercept_, peer.intercept_, atol=1e-8)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_weights_and_offsets(fit_intercept):
    X, y = problem("squared")
    rng = np.random.default_rng(1)
    weight, offset = (
        rng.exponential(size=len(y)) * (rng.random(len(y)) > 0.2),
        rng.normal(size=len(y)),
    )
    fitted = estimator(
        "squared", alpha=0.1, fit_intercept=fit_intercept, sample_size=3000, tol=1e-13
    )
    fitted.fit(X + 1, y, weight, offset)
    peer = Ridge(0.1 * weight.sum(), fit_intercept=fit_intercept).fit(X + 1, y - offset, weight)
    np.testing.assert_allclose(fitted.coef_, peer.coef_, atol=1e-6)
    np.testing.assert_allclose(
        fitted.predict(X + 1, offset), peer.predict(X + 1) + offset, atol=1e-5
    )


@pytest.mark.parametrize("sample_size", [2000, 100_000])
def test_a_huge_penalty_leaves_the_intercept_alone(sample_size):
    X, _ = problem("squared")
    y = 1000 + np.random.default_rng(2).standard_normal(len(X))
    fitted = estimator("squared", alpha=1e12, sample_size=sample_size).fit(X, y)
    assert fitted.intercept_ == pytest.approx(y.mean(), abs=1e-3)
    assert np.abs(fitted.coef_).max() < 1e-9


@pytest.mark.parametrize("sample_size", [2000, 100_000])
@pytest.mark.parametrize("alpha", [0, "auto"])
@pytest.mark.parametrize("loss", ["huber", "absolute"])
@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_a_perfect_fit(slope, loss, alpha, sample_size):
    X, _ = problem(loss, n=20_000, d=5)
    truth = slope * np.arange(5.0)
    fitted = estimator(loss, alpha=alpha, sample_size=sample_size).fit(X, X @ truth + 2)
    assert fitted.status_ == "converged"
    np.testing.assert_allclose([*fitted.coef_, fitted.intercept_], [*truth, 2], atol=1e-6)


def test_auto_delta_follows_the_noise_and_not_the_outliers():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50_000, 5))
    y = X.sum(axis=1) + 3 * rng.standard_normal(len(X))
    y[::100] += 1e5
    assert estimator("huber").fit(X, y).delta_ == pytest.approx(1.345 * 3, rel=0.05)


def test_a_warm_start_saves_passes():
    X, y = problem("logistic", n=210_000)
    fitted = estimator("logistic", sample_size=3000, tol=1e-6, warm_start=True).fit(
        X[:200_000], y[:200_000]
    )
    assert fitted.n_passes_ >= 4
    assert fitted.fit(X, y).n_passes_ <= 2
    assert gap_of(fitted, X, y) <= 1e-6
    assert fitted.fit(X, 1 - y).n_passes_ <= 5
    assert gap_of(fitted, X, 1 - y) <= 1e-6


@given(
    seed=st.integers(0, 10**6),
    loss=st.sampled_from(["logistic", "squared", "huber"]),
    d=st.integers(1, 30),
    sample_size=st.integers(20, 3000),
    alpha=st.sampled_from(["auto", 1e-6, 1.0]),
)
def test_converged_means_converged(seed, loss, d, sample_size, alpha):
    X, y = problem(loss, 6000, d, seed)
    rng = np.random.default_rng(seed)
    X = X * rng.lognormal(0, 2, d) + rng.normal(0, 5, d)
    fitted = estimator(
        loss, alpha=alpha, sample_size=sample_size, random_state=seed, max_passes=300
    )
    assert fitted.fit(X, y).status_ == "converged"
    assert gap_of(fitted, X, y) <= 1e-7
