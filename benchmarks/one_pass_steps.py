"""Error against SGD steps, for uniform, exact-importance and sketched sampling.

    python -m benchmarks.one_pass_steps [PLOT.png]

The uniform and exact-importance runs share no code with the product. They get every advantage:
all the rows, exactly whitened columns, and at each step the best step size and the better of
the last and the averaged iterate, all chosen with the true objective.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lss_dask import LSSRegressor
from lss_dask.data.schema import Schema
from lss_dask.engine.inputs import as_dataset
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import make_problem
from lss_dask.solvers.published.one_pass import sgd
from lss_dask.solvers.published.one_pass.one_pass import open_store
from lss_dask.summaries.stored import summarise

RATES = 2.0 ** np.arange(-12, 2)
STEPS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 100, 200)
BATCH, SEEDS, TARGET = 64, 5, 1e-2
MOST_UNIFORM_STEPS = 20_000


@dataclass(eq=False)
class LeastSquares:
    A: np.ndarray
    b: np.ndarray

    @cached_property
    def white(self) -> np.ndarray:
        """The rows in coordinates where the Hessian is the identity."""
        return np.linalg.qr(self.A)[0] * np.sqrt(len(self.b))

    @cached_property
    def best(self) -> np.ndarray:
        return self.white.T @ self.b / len(self.b)

    @cached_property
    def least(self) -> float:
        return float(np.mean((self.white @ self.best - self.b) ** 2))

    def gap(self, coef: np.ndarray) -> float:
        return float(np.mean((self.A @ coef - self.b) ** 2)) / self.least - 1


def problem_of(kind: str, n: int = 100_000, d: int = 8) -> LeastSquares:
    """Gaussian rows; for Example 1.1, nearly all of the matrix lies in 20 of them."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, d))
    if kind == "Example 1.1":
        A *= np.where(rng.permutation(n) < 20, 100, 1e-2)[:, None]
    return LeastSquares(A, A @ rng.standard_normal(d) + rng.standard_normal(n))


def tuned_gaps(
    problem: LeastSquares, steps: int, batch: int, importance: bool = False, seeds: int = SEEDS
) -> np.ndarray:
    """After each step, the median gap over seeds at that step's best rate."""
    with np.errstate(all="ignore"):  # the largest rates diverge
        runs = [_descend(problem, steps, batch, importance, seed) for seed in range(seeds)]
    return np.median(np.nan_to_num(runs, nan=np.inf), axis=0).min(axis=(1, 2))


def _descend(
    problem: LeastSquares, steps: int, batch: int, importance: bool, seed: int
) -> np.ndarray:
    """Gaps of shape (steps, last or averaged, rate)."""
    A, b, rng = problem.white, problem.b, np.random.default_rng(seed)
    rates, lengths = RATES[-6:-1] if importance else RATES, np.linalg.norm(A, axis=1)
    points = np.zeros((len(rates), A.shape[1]))
    averages, gaps = points.copy(), np.empty((steps, 2, len(rates)))
    for step in range(steps):
        if importance:
            for point, rate in zip(points, rates, strict=True):
                masses = np.abs(A @ point - b) * lengths
                rows = np.searchsorted(np.cumsum(masses), masses.sum() * rng.random(batch))
                slopes = (A[rows] @ point - b[rows]) * masses.mean() / masses[rows]
                point -= rate * slopes @ A[rows] / batch
        else:
            rows = rng.integers(len(b), size=batch)
            points -= rates[:, None] * ((points @ A[rows].T - b[rows]) @ A[rows]) / batch
        averages += (points - averages) * 4 / (step + 4)  # favours late iterates
        gaps[step] = np.sum((np.array([points, averages]) - problem.best) ** 2, axis=2)
    return gaps / problem.least


def sketched_gap(problem: LeastSquares, store: str, steps: int, seed: int) -> float:
    """The product's SGD from x = 0 with batches of BATCH rows, on a summary made for `steps`."""
    size = {"steps": steps} if store == "linear" else {}
    options = FitOptions(alpha=0, fit_intercept=False, solver="sgd", store=store, seed=seed, **size)
    schema, rng = Schema.for_array(problem.A.shape[1], None), np.random.default_rng(seed)
    digest = summarise(as_dataset(problem.A, problem.b), schema, options).statistics
    posed = make_problem(options, digest.survey)
    point, _ = sgd.minimise(open_store(posed, digest.sketch, steps, rng), None, steps, rng, BATCH)
    return problem.gap(posed.coordinates.coefficients(point)[:-1, 0])


def default_steps(problem: LeastSquares, seeds: int = SEEDS) -> tuple[int, int]:
    """The fewest `steps` with which the estimator reaches TARGET, and the batch that it chose."""
    for steps in STEPS:
        model = LSSRegressor(alpha=0, fit_intercept=False, solver="sgd", steps=steps)
        gaps = [
            problem.gap(model.set_params(random_state=seed).fit(problem.A, problem.b).coef_)
            for seed in range(seeds)
        ]
        if np.median(gaps) <= TARGET:
            return steps, model.details_["batch"]
    raise RuntimeError(f"sgd did not reach a gap of {TARGET}")


def steps_to_target(steps: np.ndarray, gaps: np.ndarray) -> float:
    return float(np.min(steps, where=gaps <= TARGET, initial=np.inf))


def curves(problem: LeastSquares) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    found = {}
    for label, steps in (("uniform", MOST_UNIFORM_STEPS), ("exact importance", STEPS[-1])):
        gaps = tuned_gaps(problem, steps, BATCH, importance=label != "uniform")
        found[f"{label}, tuned"] = np.arange(1.0, steps + 1), gaps
    for store in ("reservoir", "linear"):
        runs = [[sketched_gap(problem, store, t, seed) for seed in range(SEEDS)] for t in STEPS]
        found[f"sgd, {store} store"] = np.array(STEPS, float), np.median(runs, axis=1)
    return found


def main(plot: str | None = None) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, kind in zip(panels, ("Example 1.1", "Gaussian rows"), strict=True):
        problem = problem_of(kind)
        print(f"{kind}: steps to a gap of {TARGET}")
        for label, (steps, gaps) in curves(problem).items():
            print(f"  batch {BATCH:5}  {label:24} {steps_to_target(steps, gaps):6.0f}", flush=True)
            shown = np.unique(np.geomspace(1, len(steps), 80).round().astype(int)) - 1
            panel.loglog(steps[shown], gaps[shown], "o-" if "sgd" in label else "-", label=label)
        needed, batch = default_steps(problem)
        uniform = steps_to_target(np.arange(1.0, 1001), tuned_gaps(problem, 1000, batch))
        print(f"  batch {batch:5}  {'LSSRegressor, sgd':24} {needed:6}")
        print(f"  batch {batch:5}  {'uniform, tuned':24} {uniform:6.0f}")
        panel.set(title=kind, xlabel=f"steps of {BATCH} rows", ylim=(1e-6, 30))
    panels[0].set_ylabel("(F - F*) / F*")
    panels[1].legend()
    if plot:
        figure.savefig(plot, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
