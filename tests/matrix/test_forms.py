"""Every form of matrix agrees with plain NumPy on the same entries."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from lss_dask.block import Block
from lss_dask.matrix.forms import as_matrix
from lss_dask.matrix.mixed import Coded, MixedMatrix, code_type


def table(rng, n, sizes):
    """Size 0 stands for a number. Gives the mixed matrix, and its entries made without it."""
    columns, numbers, positions, categories = [], [], [], []
    for size in sizes:
        if size:
            codes = rng.integers(-1, size, n).astype(code_type(size))
            categories.append(Coded(codes, len(columns), size))
            columns += [codes == level for level in range(size)]
        else:
            positions.append(len(columns))
            numbers.append(rng.normal(3, 2, n))
            columns.append(numbers[-1])
    numbers = np.reshape(numbers, (-1, n)).T
    mixed = MixedMatrix(numbers, np.array(positions, int), tuple(categories), len(columns))
    return mixed, np.array(columns, float).T


FORMS = {
    "mixed": lambda mixed, entries: mixed,
    "rows": lambda mixed, entries: np.ascontiguousarray(entries),
    "columns": lambda mixed, entries: np.asfortranarray(entries),
    "sparse": lambda mixed, entries: scipy.sparse.csr_array(entries),
}


@pytest.mark.parametrize("form", FORMS)
@given(
    seed=st.integers(0, 999),
    n=st.sampled_from([1, 7, 2500]),
    sizes=st.lists(st.sampled_from([0, 0, 1, 3, 40]), min_size=1, max_size=4),
)
def test_against_numpy(form, seed, n, sizes):
    rng = np.random.default_rng(seed)
    mixed, X = table(rng, n, sizes)
    stored, d = FORMS[form](mixed, X), X.shape[1]
    matrix, weight = as_matrix(stored), rng.random(n)

    def same(found, expected):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-9)

    for shape in (), (1,), (3,):
        vectors, values = rng.normal(size=(d, *shape)), rng.normal(size=(n, *shape))
        same(matrix.matvec(vectors), X @ vectors)
        same(matrix.transpose_matvec(values), X.T @ values)
    A = np.c_[X, np.ones(n)]
    same(matrix.sandwich(weight), A.T @ (weight[:, None] * A))
    same(matrix.squared().dense(), X**2)
    same(as_matrix(matrix.plain()).dense(), X)
    mean, spread, _ = matrix.moments(weight)
    same(mean, np.average(X, axis=0, weights=weight))
    same(spread, weight @ (X - mean) ** 2)
    centred, shift = matrix.centred(mean)
    same(centred.dense() + shift, X)
    assert not np.ptp(X, axis=0)[matrix.constant_columns()].any()
    places = np.where(rng.random(d) < 0.8, rng.permutation(d + 2)[:d], -1)
    moved = np.zeros((n, d + 2))
    moved[:, places[places >= 0]] = X[:, places >= 0]
    same(as_matrix(matrix.moved(places, d + 2)).dense(), moved)
    rows = rng.integers(n, size=5)
    parts = [Block(stored).take(rows), Block(mixed), Block(stored).take(slice(1, 4))]
    same(as_matrix(Block.stack(parts).X).dense(), np.vstack([X[rows], X, X[1:4]]))


@pytest.mark.parametrize("form", FORMS)
def test_the_first_bad_value_is_placed(form):
    mixed, X = table(np.random.default_rng(0), 5000, [3, 0, 0])
    assert as_matrix(FORMS[form](mixed, X)).first_non_finite() is None
    mixed.numbers[4500, 1] = X[4500, 4] = np.inf
    assert as_matrix(FORMS[form](mixed, X)).first_non_finite() == (4500, 4, np.inf)
