"""The default solver's estimate of its gap against the truth, on problems made to strain it."""

from __future__ import annotations

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linprog

from benchmarks import hard_problems
from benchmarks.hard_problems import CORNERED, DELTA, LOSSES, POWER, QUANTILE, stored, targets
from benchmarks.page import OURS, THEIRS, Page
from lss_dask import LSSClassifier, LSSRegressor
from tests.tangents import tangents_on_few_rows

PENALTIES = ("ridge", "none", "lasso", "elastic net", "groups", "bounds", "strong ridge")
WAYS = ("From storage", "In memory", "Tangents from storage", "Tangents in memory")
TANGENT_SCALE = 3
STRAINS = ("heavy tails", "rare levels", "drift", "sorted rows", "near separation")


@dataclass(eq=False)
class Case:
    loss: str
    X: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    options: dict[str, Any]
    strains: list[str]
    n_blocks: int
    is_huge: np.ndarray  # the rows in which a huge value was planted


def generate(seed: int, scale: float = 1.0) -> Case:
    rng, loss = np.random.default_rng([13, seed]), LOSSES[seed % len(LOSSES)]
    strains = [name for name in STRAINS if rng.random() < 0.35]
    is_large = rng.random() < 0.2 and loss not in CORNERED
    n = int(scale * (rng.integers(100_000, 200_000) if is_large else rng.integers(20_000, 50_000)))
    d = int(rng.integers(2, 10))
    X = rng.standard_normal((n, d)) @ (np.eye(d) + 0.5 * rng.standard_normal((d, d)))
    X /= X.std(axis=0)
    if "heavy tails" in strains:
        X /= np.sqrt(rng.chisquare(2.5, (n, 1)) / 2.5)
    z = X @ rng.normal(0, d**-0.5, d)
    position = np.linspace(0, 1, n)
    if "rare levels" in strains:
        shares = np.arange(1, 13) ** -3.0
        level = rng.choice(12, n, p=shares / shares.sum())
        level[(position > 0.95) & (rng.random(n) < 0.02)] = 12
        X, z = np.c_[X, np.eye(13)[level, 1:]], z + rng.normal(0, 1.5, 13)[level]
    if "drift" in strains:
        z += position * (X[:, 0] + 1)
        X[:, 1] += 2 * position
    if loss in ("poisson", "gamma", "tweedie"):
        z = 4 * np.tanh(z / 4) - 4 * ("near separation" in strains)
    elif "near separation" in strains:
        z *= 30
    X[:, :d] *= 10 ** rng.uniform(-1, 1, d)
    y, weight = targets(loss, z, rng), rng.uniform(0.5, 2, n) ** rng.choice([0, 1, 3])
    is_huge = np.zeros(n, bool)
    if (huge := np.random.default_rng([14, seed])).random() < 0.2:
        strains.append("huge values")
        for row in huge.choice(n, huge.integers(1, 4)):
            X[row, huge.integers(d)] = huge.choice([-1, 1]) * 10 ** huge.uniform(3, 9)
            is_huge[row] = True
    order = np.argsort(y, kind="stable") if "sorted rows" in strains else np.arange(n)
    penalty = "none" if loss in CORNERED else PENALTIES[seed // len(LOSSES) % len(PENALTIES)]
    options = _penalty(penalty, rng, n, X.shape[1]) | {"random_state": seed}
    options["tol"] = 1e-4 if loss in CORNERED else float(rng.choice([1e-4, 1e-6, 1e-8]))
    options["sample_size"] = "auto" if is_large else int(rng.integers(60, 250)) * (X.shape[1] + 1)
    rows, n_blocks = (X[order], y[order], weight[order]), int(rng.integers(4, 33))
    return Case(loss, *rows, options, strains, n_blocks, is_huge[order])


def _penalty(name: str, rng: np.random.Generator, n: int, d: int) -> dict[str, Any]:
    alpha = float(10 ** rng.uniform(-4, -2))
    return {
        "ridge": {"alpha": 1 / n},
        "none": {"alpha": 0.0},
        "lasso": {"alpha": alpha, "l1_ratio": 1.0},
        "elastic net": {"alpha": alpha, "l1_ratio": 0.5},
        "groups": {"alpha": alpha, "l1_ratio": 0.9, "groups": np.arange(d) // 3},
        "bounds": {"alpha": 1 / n, "bounds": (-0.1, 2.0)},
        "strong ridge": {"alpha": 10 * alpha},
    }[name]


class Reference(hard_problems.Reference):
    """Proximal Newton steps with a finite-difference Hessian, or a linear programme."""

    def __init__(self, case: Case) -> None:
        self.loss, self.options = case.loss, case.options
        self.A, self.y = np.c_[case.X, np.ones(len(case.y))], case.y[:, None]
        self.weight, ratio = case.weight / case.weight.sum(), self.options.get("l1_ratio", 0.0)
        self.alpha, self.lasso = self.options["alpha"] * (1 - ratio), self.options["alpha"] * ratio

    def value(self, point: np.ndarray) -> float:
        sharp = self.lasso * np.sum(self._limits(point[:-1])[1])
        return float(self.weight @ self.rows(point)[0] + self.penalty(point) + sharp)

    def minimum(self, point: np.ndarray) -> float:
        if self.loss in CORNERED:
            ends = (-1, 1) if self.loss == "absolute" else (QUANTILE - 1, QUANTILE)
            bounds, zeros = np.outer(len(self.y) * self.weight, ends), np.zeros(self.A.shape[1])
            dual = linprog(
                -self.y[:, 0], A_eq=self.A.T, b_eq=zeros, bounds=bounds, method="highs-ipm"
            )
            return -dual.fun / len(self.y)
        return self.value(self.minimiser(point))

    def minimiser(self, point: np.ndarray) -> np.ndarray:
        value = self.value(point)
        for _ in range(30):
            step = self._newton_target(point) - point
            trials = (point + size * step for size in 0.5 ** np.arange(12))
            better = next((trial for trial in trials if self.value(trial) < value), point)
            point, value, before = better, self.value(better), value
            if before - value <= 1e-13 * value:
                break
        return point

    def _limits(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each slope, its group's root size over its norm; and each group's weighted norm."""
        if (groups := self.options.get("groups")) is None:
            return 1 / np.maximum(np.abs(slopes), 1e-300), np.abs(slopes)
        norms = np.sqrt(np.bincount(groups, np.square(slopes).sum(axis=1)))
        roots = np.sqrt(np.bincount(groups))
        return (roots / np.maximum(norms, 1e-300))[groups, None], roots * norms

    def _newton_target(self, point: np.ndarray) -> np.ndarray:
        """The quadratic model's minimum, by ADMM unless the penalty is smooth."""
        gradient, sizes = self.gradient(point).ravel(), 1e-6 / np.abs(self.A).max(axis=0)
        steps = np.diag(np.repeat(sizes, point.shape[1]))
        moved = [self.gradient(point + step.reshape(point.shape)).ravel() for step in steps]
        hessian = (np.array(moved) - gradient) / steps.diagonal()[:, None]
        hessian = (hessian + hessian.T) / 2
        if not (self.lasso or "bounds" in self.options):
            unit = np.maximum(hessian.diagonal(), 1e-300) ** -0.5
            step = unit * np.linalg.lstsq(hessian * unit * unit[:, None], unit * gradient, 1e-7)[0]
            return point - step.reshape(point.shape)
        rho = np.exp(np.log(np.maximum(np.linalg.eigvalsh(hessian), 1e-5)).mean())
        inverse = np.linalg.inv(hessian + rho * np.eye(len(hessian)))
        fixed, target, dual = hessian @ point.ravel() - gradient, point, -gradient / rho
        for _ in range(3000):
            free = inverse @ (fixed + rho * (target.ravel() - dual)) + dual
            target = free.reshape(point.shape).copy()
            target[:-1] *= 1 - np.minimum(self.lasso / rho * self._limits(target[:-1])[0], 1)
            target[:-1] = np.clip(target[:-1], *self.options.get("bounds", (-np.inf, np.inf)))
            dual = free - target.ravel()
        return target


@dataclass(frozen=True)
class Outcome:
    status: str
    route: str
    tol: float
    estimate: float
    truth: float
    reads: int
    is_sketched: bool


def least_value(case: Case, point: np.ndarray) -> float:
    """A huge value's curvature can stall Newton's method, so it also starts without those rows."""
    reference, starts = Reference(case), [point]
    if case.is_huge.any() and case.loss not in CORNERED:
        others = {name: vars(case)[name][~case.is_huge] for name in ("X", "y", "weight")}
        starts.append(Reference(replace(case, **others)).minimiser(point))
    return np.nanmin([reference.minimum(s) for s in starts if np.isfinite(reference.value(s))])


def try_case(case: Case) -> list[Outcome]:
    """The fit to blocks that each read must fetch, and the fit to an array."""
    loss, reads = case.loss.replace("multinomial", "logistic"), []
    own = {
        "huber": {"delta": DELTA},
        "quantile": {"quantile": QUANTILE},
        "tweedie": {"power": POWER},
    }
    kind = LSSClassifier if loss in ("logistic", "squared_hinge") else LSSRegressor
    with warnings.catch_warnings(action="ignore"):
        models = [
            kind(loss, **case.options, **own.get(loss, {})).fit(X, case.y, case.weight)
            for X in (stored(case.X, case.n_blocks, reads), case.X)
        ]
        points = [np.vstack([np.atleast_2d(m.coef_).T, m.intercept_]) for m in models]
        values = list(map(Reference(case).value, points))
        least = least_value(case, points[np.nanargmin(values)])
    assert len(reads) == case.n_blocks * models[0].n_passes_
    return [
        Outcome(
            *(model.status_, model.details_["plan"]["route"], case.options["tol"], model.gap_),
            *(value / least - 1, model.n_passes_, model.objective_error_ > 0),
        )
        for model, value in zip(models, values, strict=True)
    ]


def try_tangents(seed: int, scale: float = TANGENT_SCALE) -> list[Outcome]:
    """`try_case` on the route that only far more rows would take, if the loss allows it."""
    if (case := generate(seed, scale)).loss in (*CORNERED, "multinomial"):
        return []
    with tangents_on_few_rows():
        return try_case(replace(case, options=case.options | {"sample_size": "auto"}))


def _try_seed(seed: int) -> list[Outcome]:
    return try_case(generate(seed)) + try_tangents(seed)


def _figures(outcomes: list[Outcome]) -> dict[str, object]:
    done = [outcome for outcome in outcomes if outcome.status == "converged"]
    return {
        "Problems": len(outcomes),
        "Ended on the route `tangents`": sum(o.route == "tangents" for o in outcomes),
        "Said to be converged": len(done),
        "of them, with a true gap above `tol`": sum(o.truth > o.tol for o in done),
        "Their largest true gap, over `tol`": f"{max(o.truth / o.tol for o in done):.2f}",
        "Mean reads": f"{np.mean([o.reads for o in outcomes]):.2f}",
    }


def honesty(page: Page) -> None:
    from matplotlib.figure import Figure

    with ProcessPoolExecutor(2) as pool:
        found = list(pool.map(_try_seed, range(page.rows(300))))
    columns = [_figures([ways[k] for ways in found if k < len(ways)]) for k in range(len(WAYS))]
    page.table("honesty", ["", *WAYS], [[key, *(c[key] for c in columns)] for key in columns[0]])
    done = [outcome for ways in found for outcome in ways if outcome.status == "converged"]
    figure = Figure(figsize=(5.2, 4.6), layout="constrained")
    axes = figure.subplots()
    for is_sketched, colour, label in (False, THEIRS, "by a pass"), (True, OURS, "by a sketch"):
        pairs = [(o.estimate, o.truth) for o in done if o.is_sketched == is_sketched]
        axes.scatter(*np.maximum(pairs, 1e-15).T, 12, colour, label=f"ended {label}", alpha=0.7)
    axes.plot([1e-15, 1e-3], [1e-15, 1e-3], color="black", linewidth=0.8)
    axes.set(xscale="log", yscale="log", xlabel="estimated gap, gap_", ylabel="true gap")
    axes.set_title("Under the line, a fit is better than it says", loc="left", fontsize=10)
    axes.legend(frameon=False)
    (page.folder / "img").mkdir(parents=True, exist_ok=True)
    figure.savefig(page.folder / "img" / "honesty.png", dpi=100)


if __name__ == "__main__":
    for number in range(int(sys.argv[1]), int(sys.argv[2])):
        problem = generate(number)
        print(number, problem.loss, problem.strains, *_try_seed(number), sep="\n  ", flush=True)
