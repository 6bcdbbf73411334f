"""The lasso and its cross-validated path, against scikit-learn, skglm and adelie."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import adelie_server, workloads
from benchmarks.adelie_server import receive, send
from benchmarks.contestants import TOLERANCES
from benchmarks.in_memory import ROWS, races, table_of, title
from benchmarks.page import Page
from benchmarks.race import Contestant, Solver

ADELIE = Path(sys.prefix) / "adelie" / "bin" / "python"  # `make bench` installs it
FOLDS, ALPHAS = 5, 20


@dataclass(eq=False)
class Lasso:
    """Its value is the largest F / F* over the `alphas`, of fits to all rows."""

    X: np.ndarray
    y: np.ndarray
    alphas: np.ndarray

    def __post_init__(self) -> None:
        self.least = self.values(*_scikit_learn_path(self.X, self.y, self.alphas, 1e-10))

    def __call__(self, coefs: np.ndarray, intercepts: np.ndarray) -> float:
        return float(np.max(self.values(coefs, intercepts) / self.least))

    def values(self, coefs: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        coefs = np.atleast_2d(coefs)
        residuals = coefs @ self.X.T + np.reshape(intercepts, (-1, 1)) - self.y
        return np.mean(residuals**2, axis=1) / 2 + self.alphas * np.abs(coefs).sum(axis=1)

    def parts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows of each fit that a peer must make, with all rows last."""
        folds = np.arange(len(self.y)) % FOLDS
        masks = [folds != fold for fold in range(FOLDS if len(self.alphas) > 1 else 0)]
        return [(np.asfortranarray(self.X[m]), self.y[m]) for m in (*masks, slice(None))]


def _ours(problem: Lasso) -> Solver:
    from lss_dask import LSSRegressor, regularization_path

    def solve(tol):
        model = LSSRegressor(alpha=problem.alphas[0], l1_ratio=1, tol=tol, random_state=0)
        if len(problem.alphas) == 1:
            return model.fit(problem.X, problem.y).coef_, model.intercept_, model.n_passes_
        model.set_params(alpha="auto")
        path = regularization_path(model, problem.X, problem.y, alphas=problem.alphas, cv=FOLDS)
        return path.coefs, path.intercepts, path.n_passes

    return solve


def _scikit_learn_path(X: np.ndarray, y: np.ndarray, alphas: np.ndarray, tol: float):
    from sklearn.linear_model import lasso_path

    mean = X.mean(axis=0)
    options = {"alphas": alphas, "tol": tol, "max_iter": 100_000, "copy_X": False}
    coefs = lasso_path(np.subtract(X, mean, order="F"), y - y.mean(), **options)[1].T
    return coefs, y.mean() - coefs @ mean


def _skglm_path(X: np.ndarray, y: np.ndarray, alphas: np.ndarray, tol: float):
    from skglm import Lasso as Skglm

    coefs = Skglm(tol=tol, max_iter=1000).path(X, y, alphas)[1].T
    return coefs[:, :-1], coefs[:, -1]


def _peer(path, problem: Lasso) -> Solver:
    parts = problem.parts()
    path(
        np.asfortranarray(problem.X[:50, :20]), problem.y[:50], problem.alphas[:1], 0.1
    )  # compiles
    return lambda tol: (*[path(X, y, problem.alphas, tol) for X, y in parts][-1], None)


def _adelie(problem: Lasso) -> Solver:
    line, parts = [ADELIE, "-I", adelie_server.__file__], problem.parts()
    server = subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    send(server.stdin, len(parts), *(array for part in parts for array in part))
    receive(server.stdout)

    def solve(tol):
        send(server.stdin, problem.alphas, tol)
        return receive(server.stdout), receive(server.stdout), None

    return solve


def _problems(page: Page) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    for n, d in ((100, 1000), (1000, page.rows(20_000))):
        X = rng.standard_normal((n, d))
        yield "normal", X, X[:, : n // 20] @ rng.standard_normal(n // 20) + rng.standard_normal(n)
    yield "dense", *workloads.in_memory("dense", page.rows(ROWS["dense"] // 2))


def lasso(page: Page) -> None:
    settings = (1e-1, 1e-2, *TOLERANCES, 1e-11, 1e-13)
    field = [
        Contestant("lss_dask", _ours, (1e-6,)),
        *[Contestant("adelie", _adelie, settings[4:])] * ADELIE.exists(),
        Contestant("scikit-learn", partial(_peer, _scikit_learn_path), settings),
        Contestant("skglm", partial(_peer, _skglm_path), settings),
    ]
    panels = {}
    for name, X, y in _problems(page):
        top = np.abs((y - y.mean()) @ X).max() / len(y)
        for alphas in (np.array([top / 20]), np.geomspace(top, top / 100, ALPHAS)):
            problem = Lasso(X, y, alphas)
            print(label := title(name, problem) + ", path" * (len(alphas) > 1), flush=True)
            panels[label] = races(problem, field, page, least=1.0)
    table_of(page, "lasso", panels)
