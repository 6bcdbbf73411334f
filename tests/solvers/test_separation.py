"""Objectives with no finite optimum, and labels that are no classes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from sklearn.exceptions import ConvergenceWarning

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table

N = 4000
SIZES = ["auto", 500]
FAMILIES = {
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "tweedie": sm.families.Tweedie(var_power=1.5),
}


def flagged(loss):
    """The rows with a flag all have the target 0."""
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=N), rng.random(N) < 0.1]
    y = X[:, 0] + rng.logistic(size=N) > 0 if loss == "logistic" else rng.poisson(np.exp(X[:, 0]))
    return X, y * (1 - X[:, 1])


def estimator(loss, **options):
    kind = LSSClassifier if loss == "logistic" else LSSRegressor
    return kind(loss, **{"alpha": 0, "tol": 1e-12, "random_state": 0} | options)


def separated_fit(model, X, y, features):
    with pytest.warns(ConvergenceWarning, match=f"separated: {features[0]!r}"):
        model.fit(X, y)
    assert model.status_ == "approximate"
    assert model.details_["separated"]["features"] == features
    return model


@pytest.mark.parametrize("sample_size", SIZES)
@pytest.mark.parametrize("loss", FAMILIES)
def test_the_other_rows_give_the_rest_of_the_table(loss, sample_size):
    X, y = flagged(loss)
    model = separated_fit(estimator(loss, sample_size=sample_size), X, y, ["x1"])
    table, kept = coefficient_table(model, X, y), X[:, 1] == 0
    peer = sm.GLM(y[kept], np.c_[X[kept, 0], np.ones(kept.sum())], FAMILIES[loss]).fit(tol=1e-12)
    assert table.loc["x1"].drop(["coef", "exp_coef", "note"]).isna().all()
    assert table.loc["x1", "note"] == "separated" and model.n_passes_ <= 10
    np.testing.assert_allclose(table.drop("x1")["coef"], peer.params, atol=1e-5)
    np.testing.assert_allclose(table.drop("x1")["std_error"], peer.bse, rtol=1e-4)


@pytest.mark.parametrize("drop_first", [False, True])
def test_a_level_is_named_even_if_it_has_no_feature(drop_first):
    X, y = flagged("logistic")
    zone = np.where(X[:, 1] == 1, "a", np.where(np.arange(N) % 2, "b", "c"))
    table = pd.DataFrame({"age": X[:, 0], "zone": zone})
    names = ["zone=b", "zone=c"] if drop_first else ["zone=a"]
    separated_fit(estimator("logistic", drop_first=drop_first, sample_size=500), table, y, names)


@pytest.mark.parametrize("sample_size", SIZES)
@pytest.mark.parametrize("by", ["flag", "threshold"])
def test_one_class_is_given_away(by, sample_size):
    X, y = flagged("logistic")
    if by == "threshold":
        X[:, 1] = np.random.default_rng(1).random(N) + 0.1
    y = np.where(X[:, 1] >= 1, 2, y)
    with pytest.warns(ConvergenceWarning, match="separated: .*'x1'"):
        model = estimator("logistic", sample_size=sample_size).fit(X, y)
    assert model.status_ == "approximate" and model.n_passes_ <= 15
    assert coefficient_table(model, X, y).loc["x1"]["robust_p_value"].isna().all()


@pytest.mark.parametrize("sample_size", SIZES)
def test_one_row_that_the_sample_lacks_gives_an_optimum(sample_size):
    X, y = flagged("logistic")
    y[np.flatnonzero(X[:, 1])[7]] = 1
    model = estimator("logistic", sample_size=sample_size, tol=1e-10).fit(X, y)
    peer = sm.Logit(y, np.c_[X, np.ones(N)]).fit(disp=False)
    assert model.status_ == "converged"
    np.testing.assert_allclose(model.coef_[0], peer.params[:2], atol=1e-2)


@pytest.mark.parametrize("sample_size", SIZES)
@pytest.mark.parametrize("options", [{"alpha": 1e-4}, {"bounds": (-5, None)}])
def test_a_penalty_or_a_bound_gives_an_optimum(options, sample_size):
    model = estimator("logistic", sample_size=sample_size, **options).fit(*flagged("logistic"))
    assert model.status_ == "converged"


def test_data_too_wide_for_the_sample():
    X, y = flagged("poisson")
    noise = scipy.sparse.random_array((N, 60), density=0.05, rng=np.random.default_rng(1))
    X = scipy.sparse.hstack([scipy.sparse.csr_array(X), noise], format="csr")
    separated_fit(estimator("poisson", sample_size=300, tol=1e-6), X, y, ["x1"])


@pytest.mark.parametrize("sample_size", [*SIZES, 20])
def test_a_warm_start_that_overflows_gives_way(sample_size):
    X, y = flagged("poisson")
    cold, warm = (
        estimator("poisson", alpha=0.01, tol=1e-8, sample_size=sample_size, warm_start=True)
        for _ in range(2)
    )
    warm.fit(X, y).fit(1000 * X, y)
    assert warm.objective_ == pytest.approx(cold.fit(1000 * X, y).objective_, rel=1e-6)


def test_prices_are_no_classes_but_many_small_classes_are():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 1))
    prices = (250_000 + 40_000 * X[:, 0]).round(-3)
    with pytest.raises(ValueError, match=f"continuous: it has {len(set(prices))} classes in 600"):
        LSSClassifier().fit(X, prices)
    numbered = np.append(np.arange(120), rng.integers(120, size=480))
    assert len(LSSClassifier(tol=0.1).fit(X, numbered).classes_) == 120
