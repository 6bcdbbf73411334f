"""Accuracy, passes and memory of leverage scores and coresets, and a sketch's speed.

python -m benchmarks.sensitivity [sparse] [leverage] [coreset] [certified] [sketch]
"""

from __future__ import annotations

import resource
import sys
import timeit
from itertools import pairwise
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from dask.callbacks import Callback
from sklearn.linear_model import LogisticRegression

from benchmarks import workloads
from benchmarks.real_data import PUBLIC_DATA
from benchmarks.reference import Objective
from lss_dask import LSSRegressor, coreset, leverage_scores
from lss_dask.sketch import SubspaceSketch


class Passes(Callback):
    """Counts the graphs that Dask's threads run: one a pass."""

    count = 0

    def _start(self, graph: object) -> None:
        self.count += 1


def coherent(n: int, d: int = 50, seed: int = 0) -> np.ndarray:
    """Condition number 1e6, and five rows of leverage near 1."""
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((n, d))
    rows[rng.choice(n, 5, replace=False)] *= 30 * np.sqrt(n / d)
    rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
    return np.linalg.qr(rows)[0] * np.logspace(0, -6, d) @ rotation


def within_two(estimates: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean((estimates <= 2 * truth) & (truth <= 2 * estimates)))


def nist(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, y, and the certified intercept and slopes."""
    lines = (folder / "certified" / f"{name}.dat").read_text().splitlines()
    words = [line.split() for line in lines[:60]]
    certified = [float(w[1]) for w in words if w and w[0][0] == "B" and w[0][1:].isdigit()]
    table = np.loadtxt(lines[60:])
    X = table[:, 1:] ** np.arange(1, 6) if name == "Wampler1" else table[:, 1:]
    return X, table[:, 0], np.array(certified)


def certified_digits(folder: Path, name: str, solver: str) -> float:
    X, y, truth = nist(folder, name)
    model = LSSRegressor(alpha=0, solver=solver, random_state=0).fit(X, y)
    error = np.abs(np.append(model.intercept_, model.coef_) / truth - 1).max()
    return float(-np.log10(max(error, 1e-16)))


def coreset_gaps(n: int, seeds: int) -> np.ndarray:
    """(F - F*) / F* of scikit-learn on 1% of `rare`: a row for coresets, one for uniform."""
    X, y = workloads.in_memory("rare", n)
    objective, size = Objective(X, y), n // 100

    def fit(rows: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> tuple:
        peer = LogisticRegression(solver="newton-cholesky", tol=1e-10, max_iter=200)
        peer.fit(rows, labels, sample_weight=weights)
        return peer.coef_, peer.intercept_

    chosen = [fit(*coreset(X, y, size, random_state=seed)) for seed in range(seeds)]
    draws = [np.random.default_rng(seed).choice(n, size, replace=False) for seed in range(seeds)]
    uniform = [fit(X[rows], y[rows], np.full(size, n / size)) for rows in draws]
    values = np.array([[objective(*found) for found in fits] for fits in (chosen, uniform)])
    return values / objective.minimum(*chosen[0]) - 1


def show_leverage() -> None:
    X = coherent(200_000)
    truth = np.square(np.linalg.qr(X)[0]).sum(axis=1)
    print(f"condition {np.linalg.cond(X):.1e}, top leverage {np.sort(truth)[-5:].round(3)}")
    for method in ("exact", "sketch", "cg"):
        shares, counts = [], []
        for seed in range(5):
            with Passes() as passes:
                scores = leverage_scores(X, method=method, random_state=seed).compute()
            shares.append(within_two(scores, truth))
            counts.append(passes.count)
        print(f"{method}: at least {min(shares):.3%} within 2x, in at most {max(counts)} passes")


def show_sparse(n: int = 1_000_000, ridge: float = 1.0) -> None:
    """Run it alone: the peak is that of the process, which holds the data and the workers."""
    X = workloads.in_memory("sparse", n)[0].tocsr()
    with Passes() as passes:
        scores = leverage_scores(X, ridge, "cg", random_state=0).compute()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"cg on {X.shape}: {passes.count} passes, peak {peak:.2f} GB", flush=True)
    diagonal = np.asarray(X.multiply(X).sum(axis=0)).ravel() + ridge
    gram = scipy.sparse.linalg.LinearOperator(
        (X.shape[1],) * 2, lambda v: X.T @ (X @ v) + ridge * v
    )
    rows = [X[[row]].toarray()[0] for row in range(8)]
    jacobi = scipy.sparse.diags(1 / diagonal)
    truth = [row @ scipy.sparse.linalg.cg(gram, row, rtol=1e-4, M=jacobi)[0] for row in rows]
    ratios = scores[:8] / truth
    print(f"8 rows against SciPy's cg: ratios from {ratios.min():.2f} to {ratios.max():.2f}")


def show_coreset(n: int = 500_000) -> None:
    chosen, uniform = np.median(coreset_gaps(n, 5), axis=1)
    print(f"rare, {n:,} rows: coreset {chosen:.2e}, uniform {uniform:.2e}, {uniform / chosen:.0f}x")


def show_certified() -> None:
    for solver in ("appm", "sketch"):
        names = ("Longley", "Norris", "Wampler1")
        print(solver, {n: round(certified_digits(PUBLIC_DATA, n, solver), 1) for n in names})


def show_sketch(n: int = 1_000_000) -> None:
    X, y = workloads.in_memory("robust", n)
    whole, cuts = SubspaceSketch.build(X, y), (0, 1, n // 3, n)
    parts = [SubspaceSketch.build(X[a:b], y[a:b], first_row=a) for a, b in pairwise(cuts)]
    error = np.abs(sum(parts).table - whole.table).max() / np.abs(whole.table).max()
    print(f"three parts against the whole: relative difference {error:.1e}")
    first, second = parts[1:]
    error = np.abs((first + second - second).table - first.table).max() / np.abs(first.table).max()
    print(f"(A + B) - B against A: relative difference {error:.1e}")
    model = LSSRegressor(alpha=0, solver="sketch", random_state=0)
    A = np.column_stack([X, np.ones(n)])
    runs = {
        "SubspaceSketch.build": lambda: SubspaceSketch.build(X, y),
        "SciPy clarkson_woodruff_transform": lambda: scipy.linalg.clarkson_woodruff_transform(
            X, 4096
        ),
        "solver='sketch'": lambda: model.fit(X, y),
        "numpy.linalg.lstsq": lambda: np.linalg.lstsq(A, y),
    }
    for name, run in runs.items():
        print(f"{name}: {min(timeit.repeat(run, number=1, repeat=3)):.2f} s")
    best = np.square(A @ np.linalg.lstsq(A, y)[0] - y).mean() / 2
    print(f"solver='sketch': gap {model.objective_ / best - 1:.1e} in {model.n_passes_} passes")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("sparse", "leverage", "coreset", "certified", "sketch"):
        globals()[f"show_{part}"]()
