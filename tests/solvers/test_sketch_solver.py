import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

from benchmarks import workloads
from benchmarks.reference import gap_of
from benchmarks.sensitivity import Passes, certified_digits, coherent
from lss_dask import LSSClassifier, LSSRegressor
from lss_dask.errors import InputError

X, Y = workloads.in_memory("robust", 20_000)


def sketched(**options):
    return LSSRegressor(solver="sketch", random_state=0, **options)


def test_one_pass_is_approximate():
    with Passes() as passes:
        model = sketched(max_passes=1).fit(X, Y)
    assert (model.status_, model.n_passes_, passes.count) == ("approximate", 1, 1)
    assert 1e-4 < gap_of(model, X, Y) < 0.03
    assert model.objective_ == pytest.approx(np.mean((model.predict(X) - Y) ** 2) / 2, rel=0.1)


@pytest.mark.parametrize(("tol", "most_passes"), [(1e-4, 4), (1e-8, 6), (1e-13, 9)])
def test_refinement_reaches_tol_however_the_columns_are_conditioned(tol, most_passes):
    A = coherent(20_000) * 1e3
    y = A @ np.linspace(1, 1e3, 50) + np.random.default_rng(0).standard_normal(20_000)
    model = sketched(alpha=0, tol=tol).fit(da.from_array(A, chunks=(3000, 50)), y)
    basis = np.linalg.qr(np.c_[A, np.ones(len(y))])[0]
    residual = model.predict(A) - y
    assert model.status_ == "converged" and len(model.history_) == model.n_passes_ <= most_passes
    assert np.sum((basis.T @ residual) ** 2) <= tol * (residual @ residual)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_weights_offsets_and_standardize(intercept, container):
    rng, A = np.random.default_rng(1), X[:, :8] + 3
    weight, offset = rng.random(len(Y)), rng.standard_normal(len(Y))
    model = sketched(alpha=0.3, standardize=True, fit_intercept=intercept, tol=1e-14)
    model.fit(container(A), Y, weight, offset)
    scale = np.sqrt(np.diagonal(np.cov(A.T, aweights=weight, ddof=0)))
    peer = Ridge(0.3 * weight.sum(), fit_intercept=intercept).fit(A / scale, Y - offset, weight)
    np.testing.assert_allclose(model.coef_ * scale, peer.coef_, atol=1e-5)
    assert model.intercept_ == pytest.approx(peer.intercept_, abs=1e-4)


@pytest.mark.parametrize("n", [5, 300, 20_000])
def test_dependent_constant_and_huge_columns(n):
    A = np.c_[X[:n, :4], X[:n, 0] - X[:n, 1], np.full(n, 7.0), np.eye(3)[np.arange(n) % 3]]
    model = sketched(alpha=0).fit(A + np.eye(9)[3] * 1e8, Y[:n])
    least = np.mean((A @ np.linalg.lstsq(A, Y[:n], rcond=1e-10)[0] - Y[:n]) ** 2) / 2
    assert model.status_ == "converged"
    assert model.objective_ == pytest.approx(least, rel=1e-6, abs=1e-10)


def test_a_perfect_fit_converges_at_once():
    model = sketched(alpha=0).fit(X, X @ np.arange(50.0) + 1)
    assert model.status_ == "converged" and model.n_passes_ <= 3
    np.testing.assert_allclose(model.coef_, np.arange(50.0), atol=1e-8)


def test_too_few_passes_warn_and_a_warm_start_goes_on():
    model = sketched(max_passes=3, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="max_passes=3"):
        model.fit(X, Y)
    assert model.status_ == "max_passes"
    cold = sketched().fit(X, Y)
    model.set_params(max_passes=50).fit(X, Y)
    assert model.n_passes_ < cold.n_passes_ and gap_of(model, X, Y) < 1e-8


def test_the_smallest_sketch_still_converges():
    model = sketched(sample_size=204).fit(X, Y)
    assert model.details_["sketch_rows"] == 204 and gap_of(model, X, Y) < 1e-8


@pytest.mark.parametrize("option", [{"loss": "huber"}, {"l1_ratio": 0.5}, {"sample_size": 60}])
def test_other_options_are_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        sketched(**option).fit(X, Y)
    with pytest.raises(InputError, match="loss"):
        LSSClassifier(solver="sketch").fit(X, Y > 0)


@pytest.mark.parametrize("solver", ["appm", "sketch"])
@pytest.mark.parametrize(("name", "digits"), [("Longley", 9), ("Norris", 9), ("Wampler1", 7)])
def test_certified_coefficients(public_data, solver, name, digits):
    assert certified_digits(public_data, name, solver) >= digits
