"""What the vector loops of `matrix/lanes.py` gain over their plain fallbacks."""

from __future__ import annotations

import importlib.util
import time
from collections.abc import Callable
from functools import partial
from types import ModuleType

import numba
import numpy as np

from benchmarks.page import Page
from lss_dask.matrix import kernels
from lss_dask.matrix.compiling import intrinsic


def _plain_kernels() -> ModuleType:
    """A second copy of the kernels, which calls the fallbacks."""
    module = importlib.util.module_from_spec(kernels.__spec__)
    kernels.__spec__.loader.exec_module(module)
    vars(module).update({k: f.plain for k, f in vars(module).items() if isinstance(f, intrinsic)})
    return module


def _passes(module: ModuleType, X: np.ndarray) -> list[Callable[[], object]]:
    n, d = X.shape
    ones, none, vectors = np.ones(n), np.empty(0), np.full((d + 1, 1 + kernels.PROBES), 0.01)
    x, gradient, slope = vectors[:, 0].copy(), np.zeros(d + 1), np.empty(n)
    sweep = partial(module.logistic_sweep, X, ones, none, none, x, vectors, gradient, slope)
    survey = partial(module.moments_and_mass, X, ones, *np.zeros((4, d)), np.empty(n))
    return [partial(sweep, none), partial(sweep, np.empty(n)), survey]


def _cpu_seconds(run: Callable[[], object]) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


def lanes(page: Page) -> None:
    rows, modules = [], {"vector": kernels, "plain": _plain_kernels()}
    for d in (20, 100, 500):
        X = np.random.default_rng(0).standard_normal((page.rows(40_000_000) // d, d))
        seconds: dict[str, list[list[float]]] = {name: [] for name in modules}
        for _ in range(11):
            for name, module in modules.items():
                # Both copies come from one source file, so each needs its own cache.
                numba.config.CACHE_DIR = str(page.scratch / name)
                seconds[name].append([_cpu_seconds(run) for run in _passes(module, X)])
        ratios = np.median(seconds["plain"], axis=0) / np.median(seconds["vector"], axis=0)
        rows.append([d, *(f"{ratio:.1f}" for ratio in ratios)])
    page.table("lanes", ["Columns", "Gradient pass", "Scoring pass", "Survey pass"], rows)
