"""The one-pass solvers: reads and summary sizes, heavy rows, accuracy beside peers, and time.

python -m benchmarks.one_pass reads | heavy | accuracy | time
"""

from __future__ import annotations

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import chain

import dask
import dask.array as da
import numpy as np
from sklearn.linear_model import SGDRegressor
from sklearn.preprocessing import StandardScaler

from benchmarks import one_pass_steps, real_data, workloads
from benchmarks.reference import Objective
from lss_dask import LSSRegressor
from lss_dask.sketch import GradientSketch

SOLVERS = ("sgd", "sampled-newton")
SEEDS = 3
RATES = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0)
Line = tuple[np.ndarray, float]  # coefficients and intercept


def counted_source(n_blocks: int, rows: int, d: int) -> tuple[da.Array, da.Array, Counter[int]]:
    """The first d columns of `robust` as lazy X and y, and how often each block has been made."""
    reads: Counter[int] = Counter()

    def read(index: int) -> np.ndarray:
        reads[index] += 1
        X, y = workloads.block("robust", index, n_blocks, rows=rows)
        return np.column_stack([X[:, :d], y])

    parts = [dask.delayed(read, pure=False)(index) for index in range(n_blocks)]
    table = da.concatenate([da.from_delayed(part, (rows, d + 1), float) for part in parts])
    return table[:, :-1], table[:, -1], reads


def reads() -> None:
    print("store      columns        rows  solver          reads of a block  summary MB")
    for store, d in (("reservoir", 50), ("linear", 8)):
        for n in (1_000_000, 10_000_000):
            for solver in SOLVERS:
                X, y, counts = counted_source(n // workloads.BLOCK_ROWS, workloads.BLOCK_ROWS, d)
                fitted = LSSRegressor("huber", solver=solver, store=store, random_state=0).fit(X, y)
                seen = sorted({counts[index] for index in range(X.numblocks[0])})
                size = fitted.details_["summary_bytes"] / 1e6
                print(
                    f"{store:10} {d:7} {n:11,}  {solver:15} {seen!s:>16} {size:11.1f}", flush=True
                )


def heavy(n: int = 100_000, d: int = 8, seeds: int = 10) -> None:
    """8 rows are planted along a direction that the sketch, a sum of 4 parts, is not told."""
    print("planted residual over the others' 2-norm, planted rows found, other rows returned")
    for share in (0.15, 0.25, 0.5):
        found = strays = 0
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            X, y, x = rng.standard_normal((n, d)), rng.standard_normal(n), rng.standard_normal(d)
            planted, residuals = rng.choice(n, 8, replace=False), X @ x - y
            wanted = share * np.linalg.norm(residuals) * rng.choice([-1, 1], 8)
            X[planted] += np.outer(wanted - residuals[planted], x / (x @ x))
            parts = np.array_split(np.arange(n), 4)
            sketch = sum(GradientSketch.build(X[p], y[p], 1, seed, p[0]) for p in parts)
            is_planted = np.isin(sketch.heavy_rows(x), planted)
            found, strays = found + is_planted.sum(), strays + (~is_planted).sum()
        print(f"  {share:4} {found:3} of {8 * seeds} {strays:3}")


def problems() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    yield "robust", *workloads.in_memory("robust", 2_000_000)
    yield "flights", *real_data.flights("huber")


def one_epoch(problem: Objective, seed: int, **options: float) -> Line:
    """SGDRegressor on standardised, shuffled rows. Its Huber loss is delta times this project's."""
    scaler = StandardScaler().fit(problem.X)
    alpha = problem.delta * problem.strength
    model = SGDRegressor("huber", epsilon=problem.delta, alpha=alpha, random_state=seed, **options)
    model.partial_fit(scaler.transform(problem.X), problem.y)
    coef = model.coef_ / scaler.scale_
    return coef, model.intercept_[0] - scaler.mean_ @ coef


def uniform_sample(problem: Objective, nbytes: int, seed: int) -> Line:
    """The exact minimum over as many uniformly drawn rows of [X, y] as fit in `nbytes`."""
    n, d = problem.X.shape
    rows = np.random.default_rng(seed).choice(n, nbytes // (8 * (d + 1)), replace=False)
    exact = LSSRegressor("huber", problem.strength, delta=problem.delta, random_state=seed)
    exact.fit(problem.X[rows], problem.y[rows])
    return exact.coef_, exact.intercept_


def accuracy() -> None:
    spiky = one_pass_steps.problem_of("Example 1.1", 2_000_000)
    for name, X, y in chain(problems(), [("Example 1.1", spiky.A, spiky.b)]):
        gaps: dict[str, list[float]] = defaultdict(list)
        for seed in range(SEEDS):
            for label, gap in _gaps(X, y, seed, with_linear=name == "robust" and seed == 0):
                gaps[label].append(gap)
        print(f"{name}, {X.shape[0]:,} x {X.shape[1]}: median and worst (F - F*) / F*, and seeds")
        for label, values in gaps.items():
            print(f"  {label:48} {np.median(values):.1e}  {max(values):.1e}  {len(values)}")


def _gaps(
    X: np.ndarray, y: np.ndarray, seed: int, with_linear: bool
) -> Iterator[tuple[str, float]]:
    """Each of this project's fits is judged at its own delta="auto", and the peers at the last."""
    minima: dict[float, float] = {}
    for store in ("linear", "reservoir") if with_linear else ("reservoir",):
        for solver in SOLVERS:
            fitted = LSSRegressor("huber", solver=solver, store=store, random_state=seed).fit(X, y)
            problem = Objective(X, y, "huber", delta=fitted.delta_)
            line, nbytes = (fitted.coef_, fitted.intercept_), fitted.details_["summary_bytes"]
            if problem.delta not in minima:
                minima[problem.delta] = problem.minimum(*line)
            best = minima[problem.delta]
            yield f"{solver}, {store} of {nbytes / 1e6:.0f} MB", problem(*line) / best - 1
    peers = {
        "uniform sample of equal memory": uniform_sample(problem, nbytes, seed),
        "SGDRegressor, defaults": one_epoch(problem, seed),
    }
    for rate in RATES:
        line = one_epoch(problem, seed, eta0=rate, average=len(y) // 4)
        peers[f"SGDRegressor, averaged, eta0={rate:g}"] = line
    for label, line in peers.items():
        yield label, problem(*line) / best - 1


def times() -> None:
    for name, X, y in problems():
        print(f"{name}: seconds in memory, the better of two, and the ratio to SGDRegressor")
        seconds = {label: min(_seconds(run), _seconds(run)) for label, run in _runs(X, y).items()}
        for label, value in seconds.items():
            print(f"  {label:16} {value:6.2f} {value / seconds['SGDRegressor']:6.2f}", flush=True)


def _runs(X: np.ndarray, y: np.ndarray) -> dict[str, Callable[[], object]]:
    def fit(solver: str) -> LSSRegressor:
        return LSSRegressor("huber", solver=solver, random_state=0).fit(X, y)

    first = fit("sampled-newton")
    problem = Objective(X, y, "huber", delta=first.delta_)
    return {
        **{solver: lambda solver=solver: fit(solver) for solver in (*SOLVERS, "appm")},
        "uniform sample": lambda: uniform_sample(problem, first.details_["summary_bytes"], 0),
        "SGDRegressor": lambda: one_epoch(problem, 0),
    }


def _seconds(run: Callable[[], object]) -> float:
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


if __name__ == "__main__":
    parts = {"reads": reads, "heavy": heavy, "accuracy": accuracy, "time": times}
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]]()
