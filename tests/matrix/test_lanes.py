"""The dense kernels are right with their vector loops, and with the plain ones as a fallback."""

import importlib.util

import numba
import numpy as np
import pytest
from scipy.special import expit

from lss_dask.matrix import kernels, lanes


def fresh(module):
    copy = importlib.util.module_from_spec(module.__spec__)
    module.__spec__.loader.exec_module(copy)
    return copy


def missing_method(self, pointer):
    raise AttributeError("Numba has renamed something")


def invalid_instruction(self, pointer):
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
