"""Products in parts give NumPy's values, and the same bits on any number of threads."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lss_dask.matrix.dense import DenseMatrix
from lss_dask.matrix.parts import in_parts, spread_over


@pytest.mark.parametrize("order", ["C", "F"])
def test_threads_change_no_bit(order):
    rng = np.random.default_rng(0)
    X, weight = np.array(rng.normal(size=(40_001, 60)), order=order), rng.random(40_001)
    matrix, A = DenseMatrix(X), np.c_[X, np.ones(len(X))]

    def products():
        return matrix.sandwich(weight), matrix.matvec(X[0]), matrix.transpose_matvec(weight)

    with ThreadPoolExecutor(3) as pool, spread_over(pool):
        spread = products()
    expected = (A.T * weight) @ A, X @ X[0], weight @ X
    for found, alone, true in zip(spread, products(), expected, strict=True):
        assert (found == alone).all()
        np.testing.assert_allclose(found, true, rtol=1e-9, atol=1e-9)


def test_parts_cover_the_rows_and_inherit_the_handling_of_overflow():
    with ThreadPoolExecutor(2) as pool, spread_over(pool), np.errstate(over="raise"):
        assert np.concatenate(in_parts(np.arange(103).__getitem__, 103, 10)).tolist() == [
            *range(103)
        ]
        with pytest.raises(FloatingPointError):
            in_parts(lambda rows: np.exp(np.array([1e4])), 103, 10)
