"""Rows of weight 0 change nothing, whatever they hold."""

import dask.array
import numpy as np
import pytest
import scipy.sparse

from lss_dask import (
    LSSClassifier,
    LSSRegressor,
    coefficient_table,
    coreset,
    local_sensitivities,
    regularization_path,
)

N, JUNK = 600, 40


def rows(loss, form=np.asarray):
    """Clean (X, y, weight, offset), and the same after junk that fills a whole block."""
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(N, 2)), 0.1 * rng.normal(size=N)
    z = X @ [0.5, -0.3] + rng.logistic(size=N)
    y = np.digitize(z, [-1, 1]) * 1.0 if loss == "logistic" else np.exp(z / 2)
    clean = X, y, rng.uniform(0.5, 2, N), offset
    values = [np.nan, np.inf, -1e300, 99_999, -7.5]
    junk = rng.choice(values, (JUNK, 2)), rng.choice(values, JUNK), np.zeros(JUNK)
    junk = *junk, rng.choice(values, JUNK)
    X, *vectors = (np.concatenate(pair) for pair in zip(junk, clean, strict=True))
    return clean, (form(X), *vectors)


def estimator(loss, **options):
    return (LSSClassifier if loss == "logistic" else LSSRegressor)(loss, random_state=0, **options)


def in_blocks(X):
    return dask.array.from_array(X, chunks=((30, 310, 300), 2))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, in_blocks])
@pytest.mark.parametrize("sample_size", ["auto", 200])
@pytest.mark.parametrize("loss", ["poisson", "gamma", "logistic"])
def test_fit_scores_and_errors(loss, sample_size, form):
    clean, dirty = rows(loss, form)
    right, found = (
        estimator(loss, alpha=0, tol=1e-13, sample_size=sample_size).fit(*data)
        for data in (clean, dirty)
    )
    assert found.status_ == "converged"
    np.testing.assert_allclose(found.coef_, right.coef_, atol=1e-5)
    assert right.score(*dirty) == pytest.approx(right.score(*clean))
    assert right.evaluate(*dirty) == pytest.approx(right.evaluate(*clean) | {"n_rows": N + JUNK})
    np.testing.assert_allclose(coefficient_table(right, *dirty), coefficient_table(right, *clean))


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        ("squared", {"solver": "sketch"}),
        ("poisson", {"solver": "appm-paper", "max_passes": 8}),
        ("poisson", {"solver": "trust-region", "max_passes": 8}),
        ("logistic", {"solver": "sampled-newton"}),
        ("squared", {"solver": "sgd", "store": "linear"}),
    ],
)
def test_other_solvers(loss, options):
    clean, dirty = rows(loss, in_blocks)
    found = estimator(loss, **options).fit(*dirty)
    np.testing.assert_allclose(found.coef_, estimator(loss).fit(*clean).coef_, atol=0.1)


@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_row_scores_keep_an_entry_for_each_row(loss):
    clean, dirty = rows(loss, in_blocks)
    model = estimator(loss).fit(*clean)
    right, found = (
        local_sensitivities(model, X, y, sample_weight=weight, offset=offset).compute()
        for X, y, weight, offset in (clean, dirty)
    )
    np.testing.assert_allclose(found, np.append(np.zeros(JUNK), right), rtol=1e-6)
    model = estimator(loss).fit(*clean[:3])
    X, _, weight = coreset(*dirty[:2], 100, model=model, sample_weight=dirty[2])
    assert np.abs(X).max() < 10 and weight.sum() == pytest.approx(clean[2].sum())


def test_path():
    right, found = (
        regularization_path(estimator("poisson"), *data, alphas=[1, 0.01])
        for data in rows("poisson")
    )
    np.testing.assert_allclose(found.holdout_losses, right.holdout_losses)


def test_an_error_counts_the_absent_rows_too():
    _, (X, y, weight, _) = rows("poisson")
    X[JUNK + 3, 1] = np.nan
    with pytest.raises(ValueError, match=f"NaN in column .*, row {JUNK + 3}"):
        estimator("poisson").fit(X, y, weight)
