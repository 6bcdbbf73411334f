"""The dense kernels are right with their vector loops, and with the plain ones as a fallback."""

import importlib.util

import numba
import numpy as np
import pytest
from scipy.special import expit

from lss_dask.matrix import kernels, lanes, tangent_kernels


def fresh(module):
    copy = importlib.util.module_from_spec(module.__spec__)
    module.__spec__.loader.exec_module(copy)
    return copy


def missing_method(self, pointer, ahead=0):
    raise AttributeError("Numba has renamed something")


def invalid_instruction(self, pointer, ahead=0):
    self._call("prefetch.p0", self.ir.VoidType(), self.int32(0))


@pytest.mark.parametrize("fault", [None, missing_method, invalid_instruction])
def test_the_kernels_equal_numpy(fault, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    own, loops = fresh(kernels), fresh(lanes)
    names = "predict_four_rows", "multiply_eight_rows", "prefetch_row"
    vars(own).update({name: getattr(loops, name) for name in names})
    if fault:
        loops._VectorBuilder.prefetch = fault

    rng, n, d, none = np.random.default_rng(0), 501, 19, np.empty(0)
    X, y, vectors = rng.normal(size=(n, d)), rng.random(n).round(), rng.normal(size=(d + 1, 8))
    A, x = np.column_stack([X, np.ones(n)]), vectors[:, 0].copy()
    for norms in none, np.empty(n):
        gradient = np.zeros(d + 1)
        own.logistic_sweep(X, y, none, none, x, vectors, gradient, np.empty(n), norms)
        np.testing.assert_allclose(gradient, (expit(A @ x) - y) @ A, rtol=1e-10)
    np.testing.assert_allclose(norms, np.square(A @ vectors[:, 1:]).sum(axis=1))
    shift, inverse, sums, squares = np.zeros((4, d))
    own.moments_and_mass(X, y, shift, inverse, sums, squares, np.empty(n))
    np.testing.assert_allclose([sums, squares], [y @ X, y @ X**2])

    is_plain = [bool(getattr(loops, name).plain._built.signatures) for name in names]
    assert is_plain == [bool(fault)] * 3


def test_a_sweep_of_tangents_is_right_with_the_plain_loops(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    own, loops = fresh(tangent_kernels), fresh(lanes)
    own.multiply_eight_rows, own.sum_eight_rows = loops.multiply_eight_rows, loops.sum_eight_rows
    loops._VectorBuilder.prefetch = missing_method
    rng = np.random.default_rng(0)
    X, vectors, (weight, slope) = rng.random((21, 19)), rng.random((20, 8)), rng.random((2, 21))
    (margins, variance), sums, shift = np.empty((2, 21)), np.zeros((3, 19)), X[0].copy()
    own.project_and_sum_rows(X, vectors, margins, variance, X, shift, weight, slope, sums)
    products, v = X @ vectors[:-1] + vectors[-1], X - shift
    np.testing.assert_allclose([margins, variance], [products[:, 0], (products[:, 1:] ** 2).sum(1)])
    np.testing.assert_allclose(sums, [weight @ v, weight @ v**2, slope @ v])
    assert loops.sum_eight_rows.plain._built.signatures
