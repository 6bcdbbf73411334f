"""Both papers' methods as one chain, a step at a time, on a local cluster or on yours.

    python jobs/chain.py [--rows 200000] [--scheduler tcp://HOST:8786]

1. Each partition is sketched where it lies, and the sketches are summed.
2. Distributed conjugate gradients, preconditioned by such a sum, give the leverage scores.
3. Local sensitivities choose a small sample, which the driver solves.
4. solver="appm-paper" repeats steps 1 to 3 in a sequence of small balls.
5. solver="sgd" reads the data once into buckets, and runs SGD on the driver.

Replace `make_data` with your own Dask arrays.
"""

from __future__ import annotations

import argparse

import dask.array as da
import numpy as np
from distributed import Client
from sklearn.linear_model import Ridge

from lss_dask import LSSRegressor, coreset, leverage_scores, local_sensitivities
from lss_dask.sketch import SubspaceSketch

SAMPLE_ROWS = 2000


def make_data(n_rows: int) -> tuple[da.Array, da.Array]:
    """Heavy-tailed rows, so that some matter far more than others."""
    rng, chunk = da.random.default_rng(0), max(n_rows // 8, 1)
    lengths = 1 + rng.pareto(2.0, (n_rows, 1), chunks=(chunk, 1))
    X = rng.standard_normal((n_rows, 20), chunks=(chunk, 20)) * lengths
    return X, X @ np.linspace(-1, 1, 20) + 3 + rng.standard_normal(n_rows, chunks=chunk)


def run_chain(X: da.Array, y: da.Array) -> None:
    exact = LSSRegressor(alpha=0, random_state=0).fit(X, y)

    def report(step: str, coef: np.ndarray, intercept: float) -> None:
        objective = float(((X @ coef + intercept - y) ** 2).mean()) / 2
        print(f"{step}: (F - F*) / F* = {objective / exact.objective_ - 1:.1e}")

    # The halves could be sketched on different days or clusters, and saved in between.
    half = len(y) // 2
    early = SubspaceSketch.build(X[:half], y[:half])
    late = SubspaceSketch.build(X[half:], y[half:], first_row=half)
    coef, intercept = (early + late).solve()
    report("1. the summed sketches, solved", coef, intercept)

    scores = leverage_scores(X, method="cg", random_state=0)
    total, largest = da.compute(scores.sum(), scores.max())
    print(f"2. leverage by CG: total {total:.1f} for {X.shape[1]} columns, largest {largest:.3f}")

    point = np.append(coef, intercept)
    bounds = local_sensitivities(point, X, y, 0.1, loss="squared", method="cg", random_state=0)
    print(f"3. local sensitivity near that solution: total at most {float(bounds.sum()):.1f}")
    rough = LSSRegressor(alpha=0, solver="sketch", max_passes=1, random_state=0).fit(X, y)
    rows, targets, weights = coreset(X, y, SAMPLE_ROWS, model=rough, random_state=0)
    small = Ridge(alpha=1e-9).fit(rows, targets, sample_weight=weights)
    report(f"   {len(rows):,} rows, solved on the driver", small.coef_, small.intercept_)

    paper = LSSRegressor(
        alpha=0, solver="appm-paper", sample_size=SAMPLE_ROWS, max_passes=20, random_state=0
    ).fit(X, y)
    report(f"4. appm-paper, {paper.n_passes_} passes", paper.coef_, paper.intercept_)

    sgd = LSSRegressor(alpha=0, solver="sgd", random_state=0).fit(X, y)
    report(f"5. bucketed SGD, {sgd.n_passes_} pass", sgd.coef_, sgd.intercept_)


def main() -> None:
    parser = argparse.ArgumentParser(description="Sketch, CG, sample and SGD, step by step.")
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="default: threads on this machine")
    args = parser.parse_args()
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(args.scheduler) if args.scheduler else Client(processes=False, **loopback):
        X, y = make_data(args.rows)
        run_chain(X.persist(), y.persist())


if __name__ == "__main__":
    main()
