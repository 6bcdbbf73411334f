"""Draws from both stores against the exact optimal distribution, over fresh seeds."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.one_pass_draws import EXAMPLES, LOSSES, example, judge, slopes, stores
from lss_dask.block import Block, Place
from lss_dask.data.schema import Schema
from lss_dask.engine.inputs import as_dataset
from lss_dask.sampling.reservoir import Reservoir
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import make_problem
from lss_dask.solvers.published.one_pass.buckets import (
    Draws,
    draw_in_proportion,
    gradient_norms,
    hessian_norms,
)
from lss_dask.solvers.published.one_pass.one_pass import open_store
from lss_dask.summaries.stored import summarise

SEEDS = 60


@cache
def samples(kind, name):
    data = example(name)
    near, exact = zip(*(stores(kind, data, seed) for seed in range(SEEDS)), strict=True)
    return data, near, exact


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize("kind", ["reservoir", "linear"])
def test_gradient_draws_have_nearly_optimal_variance_and_little_bias(kind, name, loss):
    data, near, _ = samples(kind, name)
    verdict = judge(near, data, loss)
    assert 0.8 < verdict.variance <= 2
    assert verdict.bias <= 0.05
    if kind == "reservoir":
        assert verdict.bias <= 3 * verdict.standard_error


@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize("kind", ["reservoir", "linear"])
def test_hessian_draws_have_nearly_optimal_variance(kind, name, loss):
    data, _, exact = samples(kind, name)
    verdict = judge(exact, data, loss, hessian=True)
    assert 0.8 < verdict.variance <= 2
    assert verdict.bias <= 3 * verdict.standard_error


@pytest.mark.parametrize("norms", [gradient_norms, hessian_norms])
@pytest.mark.parametrize("store", ["reservoir", "linear"])
def test_the_solvers_batches_are_unbiased_with_stale_masses(store, norms):
    A, b, x = example("1.3", n=20_000, d=3)
    size = {"steps": 100} if store == "linear" else {"sample_size": 4000}

    def total(X, y, weight):
        if norms is hessian_norms:
            return ((weight * (np.abs(X @ x - y) <= 1)) * X.T @ X).ravel()
        return (weight * slopes("huber", X @ x - y)) @ X

    means = []
    for seed in range(12):
        chosen = {"loss": "huber", "delta": 1.0, "fit_intercept": False, "solver": "sgd"}
        options, rng = (
            FitOptions(store=store, seed=seed, **chosen, **size),
            np.random.default_rng(seed),
        )
        digest = summarise(as_dataset(A, b), Schema.for_array(3, None), options).statistics
        problem = make_problem(options, digest.survey)
        point = problem.coordinates.point(np.append(x, 0.0)[:, None])
        opened = open_store(problem, digest.sketch, 100, rng)
        draws = Draws(opened, norms, np.eye(4, 3), rng, exact=norms is hessian_norms)
        draws.estimate_masses(-3 * point)
        batches = [draws.batch(point, 16) for _ in range(50)]
        means.append(np.mean([total(rows.X, rows.y, rows.weight) for rows in batches], axis=0))
    error = np.linalg.norm(np.mean(means, axis=0) - total(A, b, 1.0))
    assert error <= 3 * np.sqrt(np.var(means, axis=0, ddof=1).sum() / len(means))
    assert error <= 0.15 * np.linalg.norm(total(A, b, 1.0))


@given(st.lists(st.integers(0, 600), max_size=5), st.integers(0, 100))
def test_a_reservoir_does_not_depend_on_the_split(cuts, seed):
    rng = np.random.default_rng(seed)
    rows = Block(rng.standard_cauchy((600, 3)), rng.standard_normal(600))
    uniforms, edges = rng.random(600), [0, *sorted(cuts), 600]
    spans = [slice(*edges[i : i + 2]) for i in range(len(edges) - 1)]
    parts = [Reservoir.of(rows.take(span), Place(), uniforms[span], 50) for span in spans]
    merged, whole = sum(parts[1:], parts[0]), Reservoir.of(rows, Place(), uniforms, 50)
    # A part's threshold may be the lower one, and then the sum keeps a subset of the whole's rows.
    assert 0 < merged.threshold <= whole.threshold * (1 + 1e-6)
    within = whole.uniforms < merged.threshold * whole.scores * (1 - 1e-9)
    np.testing.assert_array_equal(merged.rows.X, whole.rows.X[within])
    np.testing.assert_allclose(merged.scores, whole.scores[within], rtol=1e-6)


def test_rows_are_drawn_with_the_probabilities_that_are_reported():
    scores, rng = np.array([0, 1, 2, 3, 4, 100.0]), np.random.default_rng(0)
    expected, counts = np.array([0, 0.2, 0.4, 0.6, 0.8, 1]), np.zeros(6)
    for _ in range(2000):
        chosen, chances = draw_in_proportion(scores, 3, rng)
        np.testing.assert_allclose(chances, expected[chosen], rtol=0.02)
        counts[chosen] += 1
    np.testing.assert_allclose(counts / 2000, expected, atol=0.04)
