"""No row's size hides the gap, loosens the stopping rule or moves an automatic scale."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import hard_problems
from lss_dask import LSSClassifier, LSSRegressor, coefficient_table

N = 3000
SIZES = ["auto", 500]


def ordinary():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 2))
    return X, X @ [0.5, -0.3] + rng.logistic(size=N)


@pytest.mark.parametrize("kind", range(len(hard_problems.LOSSES)), ids=hard_problems.LOSSES)
@settings(max_examples=6, derandomize=True, deadline=None)
@given(draw=st.integers(0, 199))
def test_a_fit_is_right_or_says_that_it_is_not(kind, draw):
    assert not hard_problems.outcome(len(hard_problems.LOSSES) * draw + kind).startswith("wrong")


@pytest.mark.parametrize("loss", hard_problems.LOSSES)
def test_the_reference_sees_a_wrong_answer(loss):
    case = hard_problems.generate(hard_problems.LOSSES.index(loss))
    point = np.zeros((4, 3 if loss == "multinomial" else 1))
    with np.errstate(all="ignore"):
        assert hard_problems.Reference(case).gap(point) > 1e-3


def with_text(X):
    return pd.DataFrame(X, columns=["a", "b"]).assign(zone=["north", "south"] * (len(X) // 2))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, with_text])
@pytest.mark.parametrize("sample_size", SIZES)
@pytest.mark.parametrize("size", [1e9, 3e38])
def test_a_row_that_costs_nothing_changes_nothing(size, sample_size, form):
    X, z = ordinary()
    X[0, 0], z[0] = size, 1
    options = {"sample_size": sample_size, "random_state": 0}
    right = LSSClassifier(**options).fit(form(X), z > 0, np.arange(N) > 0)
    found = LSSClassifier(**options).fit(form(X), z > 0)
    assert found.status_ == "converged"
    np.testing.assert_allclose(found.coef_, right.coef_, atol=1e-3)


def test_nor_the_standard_errors():
    X, z = ordinary()
    X[0, 0], z[0] = 1e12, 1
    right, found = (
        coefficient_table(LSSClassifier(alpha=0, tol=1e-13).fit(*rows), *rows)
        for rows in ((X[1:], z[1:] > 0), (X, z > 0))
    )
    np.testing.assert_allclose(found["std_error"], right["std_error"], rtol=1e-5)


@pytest.mark.parametrize("sample_size", SIZES)
@pytest.mark.parametrize("loss", ["huber", "absolute", "quantile"])
def test_the_size_of_outliers_does_not_matter_to_a_robust_loss(loss, sample_size):
    X, y = ordinary()
    right, found = (
        LSSRegressor(loss, sample_size=sample_size, random_state=0).fit(
            X, np.where(np.arange(N) % 100, y, size)
        )
        for size in (1e4, 1e15)
    )
    assert found.status_ == "converged"
    np.testing.assert_allclose(found.coef_, right.coef_, atol=5e-4)
    assert loss != "huber" or 1.8 < found.delta_ < 2.6


def test_a_far_value_in_x_does_not_move_delta():
    X, y = ordinary()
    y = X @ [5, -3] + 0.1 * y
    right = LSSRegressor("huber").fit(X[1:], y[1:])
    X[0, 0] = 1e9
    assert LSSRegressor("huber").fit(X, y).delta_ == pytest.approx(right.delta_, rel=0.01)


def test_wide_data_is_right_or_says_that_it_is_not():
    X, z = ordinary()
    X[0, 0], z[0] = 1e9, 1
    right = LSSClassifier().fit(X[1:], z[1:] > 0)
    found = LSSClassifier(sample_size=20, max_passes=200, random_state=0).fit(X, z > 0)
    np.testing.assert_allclose(found.coef_, right.coef_, atol=1e-3)
