"""One block's sweep, against the definitions in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.reference import row_losses
from lss_dask.block import Block
from lss_dask.matrix.forms import as_matrix
from lss_dask.matrix.mixed import Coded, MixedMatrix
from lss_dask.objective.labels import EncodeLabels
from lss_dask.objective.losses import named_loss
from lss_dask.sampling.expansion_point import ExpansionPoint
from lss_dask.sampling.remainder import Expand
from lss_dask.sampling.tangents import Chances, sweep

FORMS = {
    "rows": lambda X: X,
    "single rows": lambda X: X.astype(np.float32),
    "every other row": lambda X: np.repeat(X, 2, axis=0)[::2],
    "columns": np.asfortranarray,
    "some rows of longer columns": lambda X: np.asfortranarray(np.vstack([X, X]))[len(X) :],
    "columns of integers": lambda X: np.asfortranarray((9 * X).astype(int)),
    "sparse": lambda X: scipy.sparse.csr_array(X * (X > 0)),
    "with a category": lambda X: MixedMatrix(
        X[:, 1:],
        np.arange(1, X.shape[1]),
        (Coded(-(X[:, 0] < 0).astype(np.int16), 0, 1),),
        X.shape[1],
    ),
}


def problem(seed, n, d, loss, is_weighted=True):
    rng = np.random.default_rng(seed)
    y = rng.poisson(1.0, n) * 1.0 if loss == "poisson" else rng.choice([3.0, 7.0], n)
    vectors = (rng.uniform(0.5, 2, n), rng.normal(size=n)) if is_weighted else (None, None)
    factors = np.array([1.0, 2.5]) if is_weighted else None
    labels = EncodeLabels(np.array([3.0, 7.0]), factors) if loss == "logistic" else None
    table = rng.normal(0, 0.1 / d**0.5, (d + 1, 8))
    point = ExpansionPoint(named_loss(loss), table[:, :1], table[:, 1:], labels)
    return Block(rng.normal(size=(n, d)), y, *vectors), point


def terms(block, point, loss):
    """A with its column of ones, the weights with the classes', the margins and their losses."""
    A = np.c_[as_matrix(block.X).dense(), np.ones(len(block))]
    weight = np.ones(len(A)) if block.weight is None else block.weight
    y = 1.0 * (block.y == 7) if loss == "logistic" else block.y
    if loss == "logistic" and point.labels.class_weights is not None:
        weight = weight * point.labels.class_weights[y.astype(int)]
    z = A @ point.coefficients[:, 0] + (0 if block.offset is None else block.offset)
    return A, weight, z, row_losses(loss, z, y)


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    n=st.sampled_from([1, 7, 100, 2051, 20_003]),
    d=st.sampled_from([2, 8, 13, 70]),
    loss=st.sampled_from(["logistic", "poisson"]),
    is_weighted=st.booleans(),
)
def test_a_sweep_follows_its_definition(form, n, d, loss, is_weighted):
    block, point = problem(n + d, n, d, loss, is_weighted)
    block = replace(block, X=FORMS[form](block.X))
    found = sweep(block, point, Chances(3.0, 0.01, 0.02), seed=5)
    A, weight, z, (value, slope, curvature) = terms(block, point, loss)
    variance = np.square(A @ point.probes).sum(axis=1)
    chances = np.minimum(3 * weight * (curvature + 0.01) * (variance + 0.02), 1)
    for own, true in (found.margins, z), (found.variance, variance), (found.chances, chances):
        np.testing.assert_allclose(own, true[found.rows], rtol=1e-9, atol=1e-12)
    assert abs(len(found.rows) - chances.sum()) <= 5 * chances.sum() ** 0.5 + 1
    weight = weight * ~np.isin(np.arange(n), found.rows)
    assert found.value == pytest.approx(weight @ value)
    centred = A - np.append(found.centre, 0)
    np.testing.assert_allclose(found.gradient, (weight * slope) @ centred, rtol=1e-8, atol=1e-8)
    if block.is_dense:
        plain = np.ones(n) if block.weight is None else block.weight
        mean = np.average(A[:, :-1], 0, plain)
        spread = plain @ (A[:, :-1] - mean) ** 2
        np.testing.assert_allclose(found.moments, [mean, spread], rtol=1e-8, atol=1e-10)


def test_the_sketch_is_unbiased_far_from_its_point():
    block, point = problem(0, 3000, 4, "poisson")
    far = replace(point, coefficients=point.coefficients + 0.3)
    _, weight, _, (value, _, _) = terms(block, far, "poisson")
    estimates = []
    for seed in range(200):
        tangents = sweep(block, point, Chances(2.0, 0.05, 0.01), seed)
        sketch = Expand(0.05, 10**6, "poisson").beside(block, tangents, point)
        (kept,) = sketch.pieces
        _, own_weight, z, (own_value, _, _) = terms(kept.rows, far, "poisson")
        change = z - kept.terms[:, 1]
        quadratics = kept.terms[:, 0] + change * (kept.terms[:, 2] + change * kept.terms[:, 3] / 2)
        remainder = (own_weight * own_value - quadratics) @ (1 / np.minimum(kept.rates, 1))
        estimates.append(sketch.quadratic.at(far.coefficients).value[0] + remainder)
    assert len(kept.rows) < len(tangents.rows) < len(block) / 2
    error = np.std(estimates) / 200**0.5
    assert abs(np.mean(estimates) - weight @ value) < 4 * error < 0.02 * weight @ value


def test_a_row_that_overflows_is_drawn_and_spoils_no_sum():
    block, point = problem(1, 5000, 3, "poisson")
    block.X[17] = 1e6 * np.sign(point.coefficients[:-1, 0])
    found = sweep(block, point, Chances(1e-12, 0.0, 0.0), 0)
    assert found.rows.tolist() == [17] and np.isfinite([found.value, *found.gradient]).all()
