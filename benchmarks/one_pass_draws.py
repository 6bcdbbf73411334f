"""One-row draws from both stores, against the exact optimal distribution.

A draw's mean and second moment given the store are sums over the rows that it can return, so
only the store's own randomness is left to average over seeds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lss_dask.block import Block, Place
from lss_dask.sampling.reservoir import Reservoir
from lss_dask.sketch.tables import BucketLayout, GradientTables

Example = tuple[np.ndarray, np.ndarray, np.ndarray]
EXAMPLES = ("gaussian", "1.1", "1.2", "1.3", "cauchy")
LOSSES = ("squared", "huber", "absolute")
RESERVOIR_ROWS = 256


def example(name: str, n: int = 4000, d: int = 8) -> Example:
    """A, b and a query x. The numbered examples are those of Mahabadi, Woodruff and Zhou."""
    rng = np.random.default_rng(0)
    A, b, x = rng.standard_normal((n, d)), rng.standard_normal(n), rng.standard_normal(d)
    x /= np.linalg.norm(x)
    if name == "1.1":  # nearly all of the matrix is in a few rows
        A[5:] *= 1e-3
        A[:5] *= 100
    elif name == "1.2":  # x is nearly orthogonal to all rows but one
        A -= (1 - 1e-3) * np.outer(A @ x, x)
        A[0], b = 3 * x, 1e-3 * b
    elif name == "1.3":  # one row in a hundred has a gradient of length about n
        A[: n // 100] *= np.sqrt(n / d)
    elif name == "cauchy":
        A *= np.abs(rng.standard_cauchy((n, 1)))
    order = rng.permutation(n)
    return A[order], b[order], x


def slopes(loss: str, r: np.ndarray) -> np.ndarray:
    return {"squared": r, "huber": np.clip(r, -1, 1), "absolute": np.sign(r)}[loss]


def curvatures(loss: str, r: np.ndarray) -> np.ndarray:
    return np.ones(len(r)) if loss == "squared" else 1.0 * (np.abs(r) <= 1)


def stores(kind: str, data: Example, seed: int) -> tuple[Block, Block]:
    """The weighted rows behind gradient draws and behind Hessian draws, built in four parts."""
    A, b, x = data
    edges = np.linspace(0, len(b), 5).astype(int)
    blocks = [(Block(A[i:j], b[i:j]), i) for i, j in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    if kind == "reservoir":
        rng = np.random.default_rng(seed)
        parts = [Reservoir.of(p, Place(), rng.random(len(p)), RESERVOIR_ROWS) for p, _ in blocks]
        rows = sum(parts[1:], parts[0]).weighted()
        return rows, rows
    sketches = [GradientTables.of(part, int(i), BucketLayout(1, seed, False)) for part, i in blocks]
    tables = sum(sketches[1:], sketches[0])
    near, exact = (tables.light_rows(query)[0] for query in (np.append(x, [0, -1]), None))
    return Block.stack([tables.heavy, near]), Block.stack([tables.heavy, exact])


@dataclass(frozen=True)
class Verdict:
    variance: float  # over the optimal distribution's
    uniform: float  # uniform sampling's, over the same
    bias: float  # over the mean norm
    standard_error: float  # of the bias, which is what an unbiased store would show


def judge(samples: list[Block], data: Example, loss: str, hessian: bool = False) -> Verdict:
    A, b, x = data

    def terms(rows: Block) -> np.ndarray:
        r, weight = rows.X @ x - rows.y, 1.0 if rows.weight is None else rows.weight
        if not hessian:
            return (weight * slopes(loss, r))[:, None] * rows.X / len(b)
        outer = np.einsum("i,ij,ik->ijk", weight * curvatures(loss, r), rows.X, rows.X)
        return outer.reshape(len(r), -1) / len(b)

    norm: Callable[[np.ndarray], np.ndarray] = lambda v: np.linalg.norm(v, axis=-1)  # noqa: E731
    exact, drawn = terms(Block(A, b)), [terms(rows) for rows in samples]
    truth, mass = exact.sum(axis=0), norm(exact).sum()
    means, masses = np.array([t.sum(0) for t in drawn]), np.array([norm(t).sum() for t in drawn])
    error = np.mean(masses**2) - 2 * means.mean(axis=0) @ truth + truth @ truth
    optimal = mass**2 - truth @ truth
    return Verdict(
        error / optimal,
        (len(b) * np.sum(exact**2) - truth @ truth) / optimal,
        norm(means.mean(axis=0) - truth) / mass,
        np.sqrt(means.var(axis=0, ddof=1).sum() / len(means)) / mass,
    )


def main(seeds: int = 300) -> None:
    print("store      rows      draw              variance   uniform    bias   its error")
    for kind in ("reservoir", "linear"):
        for name in EXAMPLES:
            data = example(name)
            near, exact = zip(*(stores(kind, data, seed) for seed in range(seeds)), strict=True)
            cases = [(loss, False) for loss in LOSSES] + [(loss, True) for loss in LOSSES[:2]]
            for loss, hessian in cases:
                v = judge(list(exact if hessian else near), data, loss, hessian)
                print(
                    f"{kind:10} {name:9} {loss + ' Hessian' * hessian:17} {v.variance:8.3f} "
                    f"{v.uniform:9.1f} {v.bias:7.2%} {v.standard_error:9.2%}"
                )


if __name__ == "__main__":
    main()
