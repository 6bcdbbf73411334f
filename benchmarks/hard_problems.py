"""Small problems with extreme cells, outliers, absent rows and separated levels planted in them.

    python -m benchmarks.hard_problems 2000

Each fit must be within 10 tol of a reference that shares no code with the product, or must not
say "converged". The gap is measured against the loss of the ordinary rows, since an outlier's
own loss would excuse any answer.
"""

from __future__ import annotations

import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy.optimize import linprog

from lss_dask import LSSClassifier, LSSRegressor

LOSSES = (
    *("squared", "huber", "absolute", "quantile", "poisson", "gamma", "tweedie"),
    *("logistic", "multinomial", "squared_hinge"),
)
SEPARABLE = ("poisson", "tweedie", "logistic", "multinomial")
CORNERED = ("absolute", "quantile")
TOL, DELTA, QUANTILE, POWER = 1e-8, 0.8, 0.8, 1.5
Wide = np.longdouble


@dataclass(eq=False)
class Case:
    loss: str
    X: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    alpha: float
    sample_size: Any
    outliers: np.ndarray  # rows whose target was replaced
    planted: list[str]


def generate(seed: int) -> Case:
    rng, loss = np.random.default_rng(seed), LOSSES[seed % len(LOSSES)]
    is_sampled = seed // len(LOSSES) % 2
    n = int(rng.integers(500, 800) if is_sampled else rng.integers(60, 250))
    X = np.c_[rng.normal(size=(n, 2)) + rng.choice([0, 3], 2), rng.random(n) < 0.15]
    z = (X - X.mean(axis=0)) @ rng.normal(0, 0.6, 3)
    y, planted = targets(loss, z, rng), []
    weight = rng.uniform(0.5, 2, n) if rng.random() < 0.5 else np.ones(n)
    outliers = np.zeros(n, bool)
    if rng.random() < 0.6:
        planted.append("cells")
        for row in rng.choice(n, rng.integers(1, 4)):
            columns = [[0], [1], [0, 1]][rng.integers(3)]
            X[row, columns] = rng.choice([-1, 1]) * 10 ** rng.uniform(3, 12)
    if loss in LOSSES[:7] and rng.random() < 0.5:
        planted.append("outliers")
        outliers[rng.choice(n, rng.integers(1, 4))] = True
        signs = rng.choice([-1, 1], outliers.sum()) if loss in LOSSES[:4] else 1
        y[outliers] = signs * 10 ** rng.uniform(4, 12, outliers.sum())
    if loss in SEPARABLE and rng.random() < 0.3:
        planted.append("level")
        y[X[:, 2] == 1] = 0
    if rng.random() < 0.4:
        planted.append("absent")
        absent, junk = rng.choice(n, 5), [np.nan, np.inf, -1e300, 99_999, -3.5]
        X[absent, 0], y[absent], weight[absent] = rng.choice(junk, 5), rng.choice(junk, 5), 0
    alpha = float(rng.choice([0, 1 / n]))
    return Case(loss, X, y, weight, alpha, 200 if is_sampled else "auto", outliers, planted)


def targets(loss: str, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if loss == "multinomial":
        return (np.c_[z, -z, 0 * z] + rng.gumbel(size=(len(z), 3))).argmax(axis=1) * 1.0
    if loss in ("logistic", "squared_hinge"):
        return (z + rng.logistic(size=len(z)) > 0) * 1.0
    if loss == "gamma":
        return rng.gamma(3, np.exp(z) / 3)
    if loss in ("poisson", "tweedie"):
        counts = rng.poisson(np.exp(z)) * 1.0
        return counts if loss == "poisson" else rng.gamma(counts, 1.0)
    return z + rng.standard_t(4, len(z))


class Reference:
    """The objective in extended precision. Points have shape (d + 1, K)."""

    def __init__(self, case: Case) -> None:
        kept = case.weight > 0
        self.loss, self.alpha, self.outliers = case.loss, case.alpha, case.outliers[kept]
        self.A = np.c_[case.X[kept], np.ones(kept.sum())].astype(Wide)
        self.y = case.y[kept, None].astype(Wide)
        self.weight = (case.weight[kept] / case.weight.sum()).astype(Wide)

    def rows(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's loss, of shape (n,), and slopes, of shape (n, K)."""
        z, y = self.A @ point, self.y
        r, sign = z - y, 2 * y - 1
        match self.loss:
            case "multinomial":
                own = y == np.arange(3)
                z = z - z[own][:, None]
                total = np.logaddexp.reduce(z, axis=1, keepdims=True)
                others = np.exp(z - total) * ~own
                value, slope = total, others - own * others.sum(axis=1, keepdims=True)
            case "logistic":
                value, slope = np.logaddexp(0, -sign * z), -sign / (1 + np.exp(sign * z))
            case "squared_hinge":
                short = np.maximum(1 - sign * z, 0)
                value, slope = short**2, -2 * sign * short
            case "squared":
                value, slope = r**2 / 2, r
            case "huber":
                slope = np.clip(r / DELTA, -1, 1)
                value = slope * (r - DELTA * slope / 2)
            case "absolute" | "quantile":
                over, under = (1, 1) if self.loss == "absolute" else (1 - QUANTILE, QUANTILE)
                slope = np.where(r > 0, over, -under)
                value = slope * r
            case _:
                value, slope = self._deviance(z)
        return value[:, 0], slope

    def _deviance(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        power = {"poisson": 1, "gamma": 2}.get(self.loss, POWER)
        y, up, down = np.where(self.y > 0, self.y, 1), 2 - power, 1 - power
        t = z - np.log(y)
        rising, falling = (np.expm1(k * t) / k if k else t for k in (up, down))
        value, slope = y**up * (rising - falling), y**up * (np.exp(up * t) - np.exp(down * t))
        zero = np.exp(up * z)
        return np.where(self.y > 0, value, zero / (up or 1)), np.where(self.y > 0, slope, zero)

    def penalty(self, point: np.ndarray) -> Any:
        return self.alpha / 2 * np.sum(point[:-1] ** 2)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        gradient = self.A.T @ (self.weight[:, None] * self.rows(point)[1])
        gradient[:-1] += self.alpha * point[:-1]
        return gradient

    def excess(self, point: np.ndarray, other: np.ndarray) -> float:
        """F(point) - F(other), summed row by row."""
        losses = self.weight @ (self.rows(point)[0] - self.rows(other)[0])
        return float(losses + self.penalty(point) - self.penalty(other))

    def is_separated(self) -> bool:
        """Whether some direction helps a row and harms none, by a linear programme."""
        if self.alpha or self.loss not in SEPARABLE:
            return False
        A = (self.A / np.abs(self.A).max(axis=1, keepdims=True)).astype(float)
        y = self.y[:, 0].astype(int)
        if self.loss == "multinomial":
            contrasts = (np.eye(3)[y] - np.eye(3)[(y + k) % 3] for k in (1, 2))
            moves = np.vstack([(A[:, :, None] * c[:, None]).reshape(len(A), -1) for c in contrasts])
        elif self.loss == "logistic":
            moves = A * (2 * y - 1)[:, None]
        else:
            moves = np.vstack([-A, A[self.y[:, 0] > 0]])
        return linprog(-moves.sum(axis=0), -moves, np.zeros(len(moves)), bounds=(-1, 1)).fun < -1e-4

    def gap(self, point: np.ndarray) -> float:
        """(F - F*) / F, with a robust loss's outliers left out of the denominator."""
        point = point.astype(Wide)
        values = self.weight * self.rows(point)[0]
        is_robust = self.loss in ("huber", *CORNERED)
        scale = float(values[~(self.outliers & is_robust)].sum() + self.penalty(point))
        rivals = self._programme(point) if self.loss in CORNERED else self._searches(point)
        gaps = [self.excess(point, rival) for rival in rivals]
        return float(np.nanmax([0.0, *gaps])) / scale

    def _searches(self, start: np.ndarray) -> list[np.ndarray]:
        """Exact line searches by the sign of the slope, which no row's curvature can mislead.

        They go along each coordinate, across each far row, and along each round's whole move.
        """
        slopes = [*np.eye(3, dtype=Wide)]
        slopes += [np.array([b, -a, 0]) / abs(a) for a, b, *_ in self.A if min(abs(a), abs(b)) > 99]
        middle, outputs = np.median(self.A[:, :-1], axis=0), np.eye(start.shape[1])
        columns = [np.append(slope, -middle @ slope) for slope in slopes] + [np.eye(4)[-1]]
        outputs = np.unique([*outputs, outputs.sum(axis=0)], axis=0)
        point, units = start, [np.outer(column, output) for column in columns for output in outputs]
        for _ in range(4):
            before = point
            for direction in units:
                point = self._line_minimum(point, direction)
            point = self._line_minimum(point, point - before)
            if self.excess(before, point) < 1e-3 * TOL:
                break
        return [point]

    def _line_minimum(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        direction = -direction * np.sign(np.sum(self.gradient(point) * direction))
        low, high = -60.0, 8.0  # of the step's logarithm
        for _ in range(12):
            middle = (low + high) / 2
            falls = np.sum(self.gradient(point + np.exp(middle) * direction) * direction) < 0
            low, high = (middle, high) if falls else (low, middle)
        return point + np.exp(low) * direction

    def _programme(self, point: np.ndarray) -> list[np.ndarray]:
        """Points on the way to the linear programme's minimum, with the ridge taken as straight."""
        over, under = (1, 1) if self.loss == "absolute" else (1 - QUANTILE, QUANTILE)
        size = np.maximum(np.abs(self.A).max(axis=1, keepdims=True) / 100, 1)
        residual = np.clip(((self.y - self.A @ point) / size)[:, 0], -1e4, 1e4).astype(float)
        weight = (self.weight * size[:, 0] * len(size)).astype(float)
        tilt = len(size) * self.alpha * np.append(point[:-1, 0], 0).astype(float)
        A, box = (self.A / size).astype(float), np.c_[-over * weight, under * weight]
        dual = linprog(-residual, A_eq=A.T, b_eq=tilt, bounds=box)
        if dual.status:
            return self._searches(point)
        step = -dual.eqlin.marginals[:, None].astype(Wide)
        return [point + share * step for share in (1, 0.3, 0.1, 0.01)] + self._searches(point)


def stored(array: np.ndarray, n_blocks: int, reads: list[int] | None = None) -> da.Array:
    """A Dask array that computes each block anew, and notes each time in `reads`."""
    parts = np.array_split(array, n_blocks)

    def read(index: int) -> np.ndarray:
        if reads is not None:
            reads.append(index)
        return parts[index]

    return da.concatenate(
        [da.from_delayed(dask.delayed(read)(i), p.shape, p.dtype) for i, p in enumerate(parts)]
    )


def fit(case: Case, seed: int) -> tuple[Any, str]:
    """The fitted estimator, and what it warned of."""
    name = case.loss.replace("multinomial", "logistic")
    kind = LSSClassifier if name in ("logistic", "squared_hinge") else LSSRegressor
    own = {"huber": {"delta": DELTA}, "quantile": {"quantile": QUANTILE}}.get(name, {})
    model = kind(name, case.alpha, tol=TOL, sample_size=case.sample_size, random_state=seed, **own)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        is_stored = seed // len(LOSSES) % 4 == 3  # which takes the route of one read
        model.fit(stored(case.X, 1 + seed % 7) if is_stored else case.X, case.y, case.weight)
    return model, " ".join(str(warning.message) for warning in caught)


def outcome(seed: int) -> str:
    """Those that start with "wrong" must never occur."""
    case = generate(seed)
    model, warning = fit(case, seed)
    reference = Reference(case)
    is_separated = reference.is_separated()
    if "are separa" in warning and "If the" not in warning:
        return "separated, and said so" if is_separated else "wrong: not separated"
    if model.status_ != "converged":
        return "did not converge, and said so" if warning else "wrong: no warning"
    if is_separated:
        return "wrong: converged though separated"
    point = np.vstack([np.atleast_2d(model.coef_).T, np.atleast_1d(model.intercept_)])
    with np.errstate(all="ignore"):
        gap = reference.gap(point)
    return "converged, within 10 tol" if gap <= 10 * TOL else "wrong: converged above 10 tol"


if __name__ == "__main__":
    outcomes = [outcome(seed) for seed in range(int(sys.argv[1]))]
    for found, count in Counter(outcomes).most_common():
        print(f"{count:6,} {found}")
    sys.exit(any(found.startswith("wrong") for found in outcomes))
