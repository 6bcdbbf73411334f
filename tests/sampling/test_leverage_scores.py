import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.sensitivity import Passes, coherent, within_two
from lss_dask import leverage_scores
from lss_dask.errors import InputError

METHODS = ("exact", "sketch", "cg")


def by_svd(X, ridge=0.0):
    U, sizes, _ = np.linalg.svd(X, full_matrices=False)
    kept = sizes > 1e-11 * sizes[0]
    return U[:, kept] ** 2 @ (sizes[kept] ** 2 / (sizes[kept] ** 2 + ridge))


@pytest.fixture(scope="module")
def hard():
    X = coherent(40_000)
    return X, by_svd(X)


@pytest.mark.parametrize(("method", "most_passes"), [("exact", 2), ("sketch", 2), ("cg", 6)])
def test_ill_conditioned_data_with_dominant_rows(hard, method, most_passes):
    X, truth = hard
    assert np.linalg.cond(X) > 0.99e6 and np.sort(truth)[-5] > 0.99
    with Passes() as passes:
        lazy = leverage_scores(da.from_array(X, chunks=(7000, 50)), method=method, random_state=0)
        scores = lazy.compute()
    assert isinstance(lazy, da.Array) and lazy.numblocks[0] > 1
    assert 2 <= passes.count <= most_passes
    assert within_two(scores, truth) >= 0.99
    assert scores[truth > 0.99].min() > 0.5
    if method == "exact":
        np.testing.assert_allclose(scores, truth, rtol=1e-7)


@given(st.integers(1, 40), st.integers(1, 8), st.sampled_from([0.0, 0.3, 50.0]), st.booleans())
def test_exact_scores_with_repeated_and_empty_columns(n, d, ridge, sparse):
    X = np.random.default_rng([n, d]).standard_normal((n, d))
    X = np.column_stack([X, 3 * X[:, 0], np.zeros(n)])
    scores = leverage_scores(scipy.sparse.csr_array(X) if sparse else X, ridge).compute()
    np.testing.assert_allclose(scores, by_svd(X, ridge), atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ridge", [0.0, 30.0])
def test_one_hot_columns_with_rare_levels(method, ridge):
    rng = np.random.default_rng(1)
    levels = [np.minimum(rng.zipf(1.4, 3000), count) - 1 for count in (280, 20)]
    X = np.hstack([np.eye(280)[levels[0]], np.eye(20)[levels[1]]])
    blocks = da.from_array(X, chunks=(1000, 300)).map_blocks(scipy.sparse.csr_array)
    scores = leverage_scores(blocks, ridge, method, random_state=0).compute()
    truth = by_svd(X, ridge)
    assert within_two(scores, truth) >= 0.99
    assert scores.sum() == pytest.approx(truth.sum(), rel=1e-6 if method == "exact" else 0.1)


@pytest.mark.parametrize("method", ["sketch", "cg"])
def test_a_smaller_eps_is_more_accurate(hard, method):
    X = hard[0][:5000]
    ratios = leverage_scores(X, method=method, eps=0.15, random_state=0).compute() / by_svd(X)
    assert np.mean((ratios > 0.85) & (ratios < 1 / 0.85)) >= 0.99


@pytest.mark.parametrize("ridge", [0.0, 1.0])
def test_cg_needs_no_square_matrix_for_wide_data(ridge):
    rng, n, d = np.random.default_rng(2), 800, 12_000
    columns = rng.zipf(1.3, n * 10) % d
    X = scipy.sparse.csr_array((np.ones(n * 10), (np.repeat(np.arange(n), 10), columns)), (n, d))
    tracemalloc.start()
    scores = leverage_scores(X, ridge, random_state=0).compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    kernel = (X @ X.T).toarray()
    truth = np.diagonal(np.linalg.solve(kernel + (ridge + 1e-8) * np.eye(n), kernel))
    assert within_two(scores, truth) >= 0.99
    assert peak < 8 * d * d / 8


def test_the_seed_fixes_the_estimate(hard):
    X = hard[0][:2000]
    runs = [leverage_scores(X, method="cg", random_state=seed).compute() for seed in (0, 0, 1)]
    assert (runs[0] == runs[1]).all() and (runs[0] != runs[2]).any()


@pytest.mark.parametrize("method", METHODS)
def test_zeros_score_zero_and_nan_is_refused(method):
    X = np.zeros((9, 3), np.float32)
    assert not leverage_scores(X, method=method).compute().any()
    X[4, 1] = np.nan
    with pytest.raises(InputError, match=r"NaN in column 'x1', row 4"):
        leverage_scores(X, method=method)


@pytest.mark.parametrize(
    "option", [{"ridge": -1}, {"method": "qr"}, {"eps": 0}, {"eps": 1.0}, {"method": "exact"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        leverage_scores(scipy.sparse.eye_array(5000), **option)
