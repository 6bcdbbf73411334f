"""The objective and its minimum, written from the definitions with no code of the product."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.special import expit, log_ndtr, logsumexp, softmax, xlogy


def row_losses(
    loss: str, z: np.ndarray, y: np.ndarray, parameter: float = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's loss and its first two derivatives by the prediction z.

    `parameter` is the loss's delta, quantile, power or theta. Two classes are 0 and 1.
    """
    r = z - y
    match loss:
        case "squared":
            return r**2 / 2, r, np.ones(r.shape)
        case "huber":
            inside = np.abs(r) <= parameter
            value = np.where(inside, r**2 / (2 * parameter), np.abs(r) - parameter / 2)
            return value, np.clip(r / parameter, -1, 1), inside / parameter
        case "pseudo_huber":
            root = np.hypot(1, r)
            return root - 1, r / root, root**-3
        case "absolute" | "quantile":
            slope = np.sign(r) if loss == "absolute" else (r > 0) - parameter
            return slope * r, slope, np.zeros(r.shape)
        case "poisson":
            return xlogy(y, y) - y * z - y + np.exp(z), np.exp(z) - y, np.exp(z)
        case "gamma":
            ratio = y * np.exp(-z)
            return z - np.log(y) + ratio - 1, 1 - ratio, ratio
        case "tweedie":
            up, down = 2 - parameter, 1 - parameter
            rising, falling = np.exp(up * z), y * np.exp(down * z)
            value = y**up / (up * down) - falling / down + rising / up
            return value, rising - falling, up * rising - down * falling
        case "negative_binomial":
            total, odds = y + parameter, z - np.log(parameter)
            value = xlogy(y, y) - y * z + total * (np.logaddexp(0, odds) - np.log1p(y / parameter))
            return value, total * expit(odds) - y, total * expit(odds) * expit(-odds)
        case "logistic":
            return np.logaddexp(0, z) - y * z, expit(z) - y, expit(z) * expit(-z)
        case "probit":
            margin = (2 * y - 1) * z
            value = -log_ndtr(margin)
            hazard = np.exp(value - margin**2 / 2) / np.sqrt(2 * np.pi)
            return value, (1 - 2 * y) * hazard, hazard * (hazard + margin)
        case "squared_hinge":
            short = np.maximum(1 - (2 * y - 1) * z, 0)
            return short**2, 2 * (1 - 2 * y) * short, 2.0 * (short > 0)
    raise ValueError(f"there is no loss {loss!r}")


@dataclass(eq=False)
class Objective:
    """mean(loss) + alpha (l1_ratio |x|_1 + (1 - l1_ratio) / 2 |x|^2); alpha None is 1 / n."""

    X: Any
    y: np.ndarray
    loss: str = "logistic"
    alpha: float | None = None
    l1_ratio: float = 0.0
    delta: float = 1.0
    offset: np.ndarray | float = 0.0

    @property
    def strength(self) -> float:
        return 1 / len(self.y) if self.alpha is None else self.alpha

    def rows(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's loss, slope and curvature at predictions z."""
        return row_losses(self.loss, z, self.y, self.delta)

    def __call__(self, coef: Any, intercept: Any) -> float:
        x = np.ravel(coef).astype(float)
        z = self.X @ x + np.ravel(intercept)[0] + self.offset
        penalty = self.l1_ratio * np.abs(x).sum() + (1 - self.l1_ratio) / 2 * (x @ x)
        return float(self.rows(z)[0].mean() + self.strength * penalty)

    def minimum(self, coef: Any = None, intercept: Any = 0.0) -> float:
        """F* for a ridge penalty, by Newton's method on all rows. Any start gives the same."""
        assert self.l1_ratio == 0
        n, d = self.X.shape
        mean = np.asarray(self.X.mean(axis=0, dtype=float)).ravel()
        varies = scipy.sparse.issparse(self.X) or np.ptp(self.X, axis=0) > 0
        mean = mean if np.all(varies) else np.where(varies, mean, self.X[0])
        x = np.zeros(d) if coef is None else np.ravel(coef).astype(float)
        b = float(np.ravel(intercept)[0])
        value = self(x, b)
        for _ in range(100):
            _, slope, curvature = self.rows(self.X @ x + b + self.offset)
            gradient = np.append(self.X.T @ slope - mean * slope.sum(), slope.sum()) / n
            gradient[:-1] = varies * gradient[:-1] + self.strength * x
            step = -self._solve((curvature + 1e-9 * curvature.mean()) / n, mean, gradient)
            if -gradient @ step <= 2e-13 * value:
                return value
            dx, db = step[:-1], step[-1] - mean @ step[:-1]
            while not (trial := self(x + dx, b + db)) <= value * (1 + 1e-14):
                dx, db = dx / 2, db / 2
            x, b, value, before = x + dx, b + db, trial, value
            if before - value <= 1e-13 * value and -gradient @ step <= 1e-10 * value:
                return value
        raise RuntimeError("the reference did not converge")

    def _solve(self, h: np.ndarray, mean: np.ndarray, right: np.ndarray) -> np.ndarray:
        X, ridge = self.X, np.append(np.full(len(mean), self.strength), 0.0)
        if scipy.sparse.issparse(X):

            def product(v: np.ndarray) -> np.ndarray:
                bent = h * (X @ v[:-1] - mean @ v[:-1] + v[-1])
                return np.append(X.T @ bent - mean * bent.sum(), bent.sum()) + ridge * v

            operator = scipy.sparse.linalg.LinearOperator((len(right),) * 2, product)
            jacobi = scipy.sparse.diags(1 / (np.append(X.multiply(X).T @ h, h.sum()) + ridge))
            return scipy.sparse.linalg.cg(operator, right, rtol=1e-7, M=jacobi)[0]
        hessian = np.diag(ridge)
        for start in range(0, len(h), 20_000):
            rows = slice(start, start + 20_000)
            A = np.column_stack([X[rows] - mean, np.ones(len(h[rows]))]) * np.sqrt(h[rows, None])
            hessian += A.T @ A
        unit = 1 / np.sqrt(np.maximum(np.diag(hessian), 1e-300))
        return unit * np.linalg.lstsq(hessian * unit * unit[:, None], right * unit, 1e-14)[0]


class Multinomial(Objective):
    """For classes 0 to K - 1 under a ridge, with `coef` of shape (K, d)."""

    def __call__(self, coef: Any, intercept: Any) -> float:
        coef = np.asarray(coef, float)
        z = self.X @ coef.T + intercept
        own = z[np.arange(len(z)), self.y.astype(int)]
        return float((logsumexp(z, axis=1) - own).mean() + self.strength / 2 * np.sum(coef**2))

    def minimum(self, coef: Any = None, intercept: Any = 0.0) -> float:
        """F*, from a start so near that one Newton step's predicted gain is all that is left."""
        A = np.column_stack([self.X, np.ones(len(self.y))])
        x, ridge = np.vstack([coef.T, intercept]), np.full((A.shape[1], 1), self.strength)
        ridge[-1] = 0
        p, n = softmax(A @ x, axis=1), len(A)
        gradient = A.T @ (p - (self.y[:, None] == np.arange(x.shape[1]))) / n + ridge * x
        some, bends = A[:: (step := max(n // 15_000, 1))], (p * (1 - p))[::step].T
        blocks = [(some.T * h) @ some / len(h) + self.strength * np.eye(len(x)) for h in bends]
        inverses = np.linalg.inv(blocks)

        def product(v: np.ndarray) -> np.ndarray:
            z = p * (A @ (v := v.reshape(x.shape)))
            return (A.T @ (z - p * z.sum(axis=1, keepdims=True)) / n + ridge * v).ravel()

        def precondition(v: np.ndarray) -> np.ndarray:
            v = np.einsum("kij,jk->ik", inverses, v.reshape(x.shape))
            return (v - v.mean(axis=1, keepdims=True)).ravel()

        H, M = (
            scipy.sparse.linalg.LinearOperator((x.size,) * 2, f) for f in (product, precondition)
        )
        step = scipy.sparse.linalg.cg(H, gradient.ravel(), rtol=1e-2, maxiter=40, M=M)[0]
        value, gain = self(coef, intercept), gradient.ravel() @ step / 2
        if not abs(gain) <= 1e-8 * value:
            raise RuntimeError("the reference needs a nearer start")
        return value - gain


def gap_of(estimator: Any, X: Any, y: np.ndarray, offset: Any = 0.0) -> float:
    """(F - F*) / F* of one of the product's fitted ridge estimators."""
    alpha = None if estimator.alpha == "auto" else estimator.alpha
    delta = getattr(estimator, "delta_", 1.0)
    objective = Objective(X, y, estimator.loss, alpha, delta=delta, offset=offset)
    found = estimator.coef_, estimator.intercept_
    return objective(*found) / objective.minimum(*found) - 1
