"""Losses, penalties and kernels against finite differences and plain NumPy."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from lss_dask.block import Block, Place
from lss_dask.matrix import kernels
from lss_dask.matrix.forms import as_matrix
from lss_dask.objective import losses
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.measure import Measure
from lss_dask.sampling.rates import Scorer
from lss_dask.sampling.sample import Sample
from lss_dask.sampling.survey import SurveyPass
from lss_dask.solvers.hessians.dense import DenseHessian
from lss_dask.solvers.inner.proximal import newton_target

seeds = st.integers(0, 2**32 - 1)
LOSSES = [
    losses.Squared(),
    losses.Huber(0.7),
    losses.Pinball(0.2, 1.0, 0.3),
    *map(losses.Tweedie, (1.0, 1.3, 2.0)),
    losses.Logistic(),
    losses.SquaredHinge(),
    losses.Multinomial(),
]


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
@given(seed=seeds)
def test_derivatives_match_finite_differences(loss, seed):
    rng, h = np.random.default_rng(seed), 1e-6
    many = loss.link == "softmax"
    z = rng.normal(0, 2, (20, 3) if many else 20)
    y = rng.gamma(2, size=20) if loss.link in ("identity", "log") else rng.integers(0, 2, 20) * 1.0
    step, pick = (h * np.eye(3)[1], np.s_[:, 1]) if many else (h, np.s_[:])
    slope = (loss.value(z + step, y) - loss.value(z - step, y)) / (2 * h)
    curvature = (loss.slope(z + step, y) - loss.slope(z - step, y))[pick] / (2 * h)
    np.testing.assert_allclose(loss.slope(z, y)[pick], slope, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(loss.curvature(z, y)[pick], curvature, rtol=1e-6, atol=1e-6)
    assert loss.value(z, y).min() >= -1e-12


@pytest.mark.parametrize("dtype", [float, np.float32, int])
def test_columns_and_rows_are_read_alike(dtype):
    rng = np.random.default_rng(0)
    X = (1e4 + 10 * rng.standard_normal((3000, 9))).astype(dtype)
    vectors = rng.normal(size=3000), rng.random(3000)
    rows, columns = Block(X, *vectors), Block(np.asfortranarray(X), *vectors)
    survey = SurveyPass()(columns, Place())
    np.testing.assert_allclose(survey.mean, np.average(X.astype(float), 0, vectors[1]))
    covariance = np.cov(X.T, aweights=vectors[1], ddof=0)
    np.testing.assert_allclose(survey.variance, np.diag(covariance))
    scorer = Scorer(rng.normal(size=(10, 7)), np.ones(1), (0,), 10**6)
    measure = Measure(losses.Huber(1.0), rng.normal(size=(10, 1)), scorer=scorer)
    by_rows, by_columns = measure(rows, Place()), measure(columns, Place())
    np.testing.assert_allclose(by_columns.gradient, by_rows.gradient)
    np.testing.assert_allclose(by_columns.sample.rates, by_rows.sample.rates)


def test_the_logistic_series_are_exact_to_rounding():
    z, y = np.linspace(-60, 60, 100_001), np.zeros(100_001)
    value, slope = losses.Logistic().value_and_slope(z, y)
    np.testing.assert_allclose(value, np.logaddexp(0, z), rtol=2e-14)
    np.testing.assert_allclose(slope, 1 / (1 + np.exp(-z)), rtol=2e-14)


def test_logistic_loss_keeps_its_digits_far_out():
    z, y = np.array([-800.0, -30, 30, 800]), np.array([1.0, 0, 1, 0])
    np.testing.assert_allclose(losses.Logistic().value(z, y), [800, np.exp(-30), np.exp(-30), 800])


@given(seed=seeds, grouped=st.booleans(), signed=st.booleans())
def test_the_newton_target_is_a_fixed_point_of_the_proximal_map(seed, grouped, signed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((9, 9)) * np.logspace(0, -3, 9)
    hessian, gradient = root @ root.T, rng.standard_normal(9)
    bounds = (np.zeros(8), np.full(8, np.inf)) if signed else None
    penalty = Penalty(8, 1, 0.0, 0.5, np.arange(8) // 3 if grouped else None, bounds)
    target = newton_target(DenseHessian(hessian), gradient, np.zeros(9), penalty)
    again = penalty.prox(target - (gradient + hessian @ target), 1.0)
    np.testing.assert_allclose(again, target, atol=2e-3)


def random_block(rng, n, d, sparse):
    X = rng.standard_normal((n, d)) * (rng.random((n, d)) < 0.5)
    vectors = rng.integers(0, 2, n) * 1.0, rng.random(n), rng.standard_normal(n)
    return X, Block(scipy.sparse.csr_array(X) if sparse else X, *vectors)


@given(
    seed=seeds,
    n=st.sampled_from([0, 1, 7, 70_001]),
    d=st.integers(1, 20),
    sparse=st.booleans(),
    score=st.booleans(),
)
def test_the_fused_pass_matches_plain_numpy(seed, n, d, sparse, score):
    rng = np.random.default_rng(seed)
    X, block = random_block(rng, n, d, sparse)
    A, x, probes = (
        np.column_stack([X, np.ones(n)]),
        rng.normal(size=d + 1),
        rng.normal(size=(d + 1, 7)),
    )
    scorer = Scorer(probes, np.ones(1), (seed,), 10**6, (0.0, 0.0, 1e9, 0.0)) if score else None
    loss = (losses.Logistic(), losses.Huber(1.0))[seed % 2]
    found = Measure(loss, x[:, None], scorer=scorer)(block, Place())
    z = A @ x + block.offset
    assert found.loss[0] == pytest.approx(block.weight @ loss.value(z, block.y))
    slope = block.weight * loss.slope(z, block.y)
    np.testing.assert_allclose(found.gradient[:, 0], slope @ A, atol=1e-8)
    if score:
        rates = 1e9 * block.weight * np.square(A @ probes).sum(axis=1)
        np.testing.assert_allclose(found.sample.rates, np.minimum(rates, 1e12), rtol=1e-5)
    np.testing.assert_allclose(
        as_matrix(block.X).sandwich(block.weight), A.T @ (block.weight[:, None] * A), atol=1e-8
    )


@settings(max_examples=200)
@given(seeds, st.integers(0, 21), st.integers(0, 21), st.integers(1, 26), st.booleans())
def test_the_vector_loops_take_any_shape(seed, n, m, d, single):
    rng = np.random.default_rng(seed)
    ahead, behind = (rng.normal(size=(k, d)).astype("f4" if single else "f8") for k in (n, m))
    vectors, slope = rng.normal(size=(d + 1, 8)), rng.normal(size=m)
    expected, tiles = ahead @ vectors[:-1] + vectors[-1], map(kernels.readable, (ahead, behind))
    (ahead, behind), (plain, probed, norms), sums = (
        tiles,
        np.zeros((3, n + 1)),
        np.zeros((2, d + 1)),
    )
    kernels.predict_and_accumulate(ahead, vectors[:, 0].copy(), plain, behind, slope, sums[0])
    kernels.probe_and_accumulate(ahead, vectors, probed, norms, behind, slope, sums[1])
    for prediction, gradient in zip((plain, probed), sums, strict=True):
        np.testing.assert_allclose(prediction, [*expected[:, 0], 0], atol=1e-12)
        np.testing.assert_allclose(gradient, [*(slope @ behind), 0], atol=1e-12)
    np.testing.assert_allclose(norms, [*np.square(expected[:, 1:]).sum(axis=1), 0])


def test_a_small_fit_does_without_numba(tmp_path):
    (tmp_path / "t.csv").write_text("y,x,c\n" + "1,0.5,a\n0,1.5,b\n1,2,b\n0,0,c\n" * 250)
    fit = "lss_dask.LSSClassifier().fit(sys.argv[1], 'y').status_"
    code = f"import sys, lss_dask; print({fit}, 'numba' in sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "t.csv"], text=True)
    assert printed.split() == ["converged", "False"]


@given(seed=seeds, cut=st.integers(0, 3000), sparse=st.booleans())
def test_surveys_of_any_split_sum_to_the_moments(seed, cut, sparse):
    X, block = random_block(np.random.default_rng(seed), 3000, 4, False)
    X[:, 0] += 1e8
    block = Block(scipy.sparse.csr_array(X), *block.vectors) if sparse else block
    first, second = (
        SurveyPass(True)(block.take(rows), Place()) for rows in (slice(cut), slice(cut, None))
    )
    survey, mean = first + second, np.average(X, 0, block.weight)
    np.testing.assert_allclose(survey.mean, mean, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(
        survey.variance, np.average((X - mean) ** 2, 0, block.weight), rtol=1e-6
    )
    assert survey.label_weights[1.0] == pytest.approx(block.weight @ block.y)


def test_merged_and_trimmed_samples_are_unbiased():
    rng = np.random.default_rng(0)
    values, rates = rng.lognormal(size=(400, 1)), rng.lognormal(-1, 1, 400)
    totals = []
    for _ in range(1500):
        halves = [
            Sample.draw(Block(values[s]), rates[s], rng.random(200), 30)
            for s in (slice(200), slice(200, None))
        ]
        rows = (halves[0] + halves[1]).rows()
        assert len(rows) == 30
        totals.append(rows.weight @ rows.X[:, 0])
    assert abs(np.mean(totals) - values.sum()) < 4 * np.std(totals) / np.sqrt(len(totals))
