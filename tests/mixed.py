"""Rows with groups, and a dense mixed model in NumPy that shares no code with the product."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import expit, log_expit

from lss_dask import LSSClassifier, LSSRegressor


def estimator(loss="squared", **options):
    is_classifier = loss in ("logistic", "probit", "squared_hinge")
    return (LSSClassifier if is_classifier else LSSRegressor)(loss, **{"random_state": 0} | options)


def grouped(loss="squared", n=600, seed=0, levels=25, sd=0.7):
    """g is crossed with h, and x has a slope that varies by g. u acts through a curve."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"g": rng.integers(levels, size=n), "h": rng.integers(8, size=n)})
    rows = rows.assign(x=rng.normal(1, 1, n), u=rng.random(n), f=rng.choice(list("abc"), n))
    rows = rows.assign(w=rng.integers(0, 4, n), e=rng.uniform(0.5, 2, n))
    effects = rng.normal(0, sd, (levels, 2)) @ [[1, 0.3], [0, 0.5]]
    margin = effects[rows.g, 0] + (0.3 + effects[rows.g, 1]) * rows.x + 0.5 * np.sin(6 * rows.u)
    margin += rng.normal(0, 0.5, 8)[rows.h] + 0.4 * (rows.f == "b") - 0.3
    mean = np.exp(margin)
    draw = {
        "logistic": lambda: 1 * (rng.random(n) < expit(margin)),
        "probit": lambda: 1 * (margin + rng.standard_normal(n) > 0),
        "squared_hinge": lambda: 1 * (margin + rng.standard_normal(n) > 0),
        "poisson": lambda: rng.poisson(mean * rows.e),
        "negative_binomial": lambda: rng.poisson(mean * rng.gamma(3, 1 / 3, n)),
        "gamma": lambda: mean * rng.gamma(4, 1 / 4, n),
        "tweedie": lambda: rng.gamma(2 * rng.poisson(2 * mean**0.5), mean**0.5 / 4),
    }.get(loss, lambda: margin + rng.standard_normal(n))
    return rows.assign(y=draw())


def log_density(loss, margins, y, own=1.0):
    """`own` is the variance of least squares, or theta."""
    if loss == "squared":
        return stats.norm.logpdf(y, margins, own**0.5)
    if loss in ("logistic", "probit"):
        return (log_expit if loss == "logistic" else stats.norm.logcdf)((2 * y - 1) * margins)
    if loss == "poisson":
        return stats.poisson.logpmf(y, np.exp(margins))
    return stats.nbinom.logpmf(y, own, own / (own + np.exp(margins)))


class DenseMixedModel:
    """`terms` pairs each group's codes with its effects' values, of shape (n, q)."""

    def __init__(self, loss, X, terms, y, weight=1.0, offset=0.0):
        self.loss, self.X, self.y, self.offset = loss, X, np.asarray(y, float), np.asarray(offset)
        self.weight = np.asarray(weight) * np.ones(len(y))
        self.dummies = [pd.get_dummies(codes).to_numpy(float) for codes, _ in terms]
        pairs = zip(self.dummies, terms, strict=True)
        self.Z = np.hstack([own * x[:, None] for own, (_, values) in pairs for x in values.T])

    def log_likelihood(self, fixed, roots, own=1.0):
        """By Laplace's approximation. Each term's covariance is root root^T.

        Least squares gets the restricted likelihood, and ignores `fixed`. Sets `mode`, and the
        `covariance` of the fixed coefficients and the effects.
        """
        pairs = zip(roots, self.dummies, strict=True)
        turn = block_diag(*(np.kron(root, np.eye(levels.shape[1])) for root, levels in pairs))
        whole, p = np.hstack([self.X, self.Z @ turn]), self.X.shape[1]
        prior = np.r_[np.zeros(p), np.ones(len(turn))]
        free = slice(0 if self.loss == "squared" else p, None)
        point = np.r_[fixed, np.zeros(len(turn))]
        for _ in range(100):
            value, slope, curvature = self._derivatives(whole @ point + self.offset, own)
            hessian = whole.T @ (whole * curvature[:, None]) + np.diag(prior)
            step = np.linalg.solve(hessian[free, free], (whole.T @ slope - prior * point)[free])
            if np.abs(step).max() < 1e-8:
                break
            point[free] += step / max(np.abs(whole[:, free] @ step).max() / 2, 1)
        back = block_diag(np.eye(p), turn)
        self.mode, self.covariance = back @ point, back @ np.linalg.inv(hessian) @ back.T
        restricted = (self.loss == "squared") * p * np.log(2 * np.pi)
        return value - 0.5 * (
            prior @ point**2 + np.linalg.slogdet(hessian[free, free])[1] - restricted
        )

    def _derivatives(self, margins, own, step=0.01):
        a, b, c, d, e = (
            self.weight * log_density(self.loss, margins + k * step, self.y, own)
            for k in range(-2, 3)
        )
        slope = (a - 8 * b + 8 * d - e) / (12 * step)
        return c.sum(), slope, (a - 16 * b + 30 * c - 16 * d + e) / (12 * step**2)
