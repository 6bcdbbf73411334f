"""The product and its peers in memory, each on the same objective."""

from __future__ import annotations

from functools import partial
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import scipy.sparse

from benchmarks.race import Contestant, Solver
from benchmarks.reference import Objective

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-9)


def product_solver(problem: Objective, X=None, y=None, **options) -> Solver:
    from lss_dask import LSSClassifier, LSSRegressor

    kind = LSSClassifier if problem.loss == "logistic" else LSSRegressor
    offset = problem.offset if np.ndim(problem.offset) else None
    X, y = (problem.X, problem.y) if X is None else (X, y)

    def solve(tol):
        fitted = kind(
            problem.loss, problem.strength, problem.l1_ratio, tol=tol, random_state=0, **options
        )
        fitted.fit(X, y, offset=offset)
        return fitted.coef_, fitted.intercept_, fitted.n_passes_

    return solve


def _scikit_learn(solver: str, problem: Objective, package: str = "sklearn") -> Solver:
    from sklearn.linear_model import PoissonRegressor

    X, y, n, alpha, weight = problem.X, problem.y, len(problem.y), problem.strength, None
    if problem.loss == "poisson" and package != "sklearn":
        raise NotImplementedError
    if problem.loss == "poisson":  # it has no offset; rates weighted by exposure are the same fit
        weight = np.exp(problem.offset)
        y, model = y / weight, PoissonRegressor(alpha=alpha * n / weight.sum(), solver=solver)
    else:
        kind = import_module(f"{package}.linear_model").LogisticRegression
        model = kind(C=1 / (alpha * n), solver=solver)

    def solve(tol):
        model.set_params(tol=tol, max_iter=100_000).fit(X, y, sample_weight=weight)
        return model.coef_, model.intercept_, int(np.max(model.n_iter_))

    return solve


def _glum(problem: Objective) -> Solver:
    from glum import GeneralizedLinearRegressor

    family = {"logistic": "binomial", "squared": "normal"}.get(problem.loss, problem.loss)
    offset = problem.offset if np.ndim(problem.offset) else None

    def solve(tol):
        model = GeneralizedLinearRegressor(
            family=family, alpha=problem.strength, l1_ratio=problem.l1_ratio, gradient_tol=tol
        ).fit(problem.X, problem.y, offset=offset)
        return model.coef_, model.intercept_, model.n_iter_

    return solve


def _snap_ml(problem: Objective) -> Solver:
    from snapml import LogisticRegression

    if problem.loss != "logistic":
        raise NotImplementedError
    # The primal solver is the faster one on tall data. It leaves its own intercept at 0, so it gets
    # a column of ones, whose penalty is far too weak to show in the gap.
    parts = [problem.X, np.ones((len(problem.y), 1))]
    is_sparse = scipy.sparse.issparse(problem.X)
    X = scipy.sparse.csr_matrix(scipy.sparse.hstack(parts)) if is_sparse else np.hstack(parts)
    options = {"regularizer": problem.strength * len(problem.y), "dual": False, "n_jobs": 2}

    def solve(tol):
        model = LogisticRegression(tol=tol, max_iter=100_000, **options).fit(X, problem.y)
        return np.ravel(model.coef_)[:-1], np.ravel(model.coef_)[-1], model.n_iter_

    return solve


def _liblinear(problem: Objective) -> Solver:
    from liblinear import liblinearutil

    if problem.loss != "logistic":
        raise NotImplementedError
    rows = liblinearutil.problem(problem.y, scipy.sparse.csr_matrix(problem.X), bias=1)
    cost = 1 / (problem.strength * len(problem.y))

    def solve(tol):  # -R leaves the intercept without a penalty
        model = liblinearutil.train(rows, f"-s 0 -c {cost} -B 1 -R -e {tol} -q")
        return *model.get_decfun(model.get_labels().index(1)), None

    return solve


def product(name: str = "lss_dask", **options) -> Contestant:
    return Contestant(name, partial(product_solver, **options), (1e-6,))


def scikit_learn(solver: str) -> Contestant:
    return Contestant(f"scikit-learn {solver}", partial(_scikit_learn, solver), TOLERANCES)


def intelex(*solvers: str) -> list[Contestant]:
    """None where Intel's library does not install."""
    return [
        Contestant(f"intelex {s}", partial(_scikit_learn, s, package="sklearnex"), TOLERANCES)
        for s in solvers
        if find_spec("sklearnex")
    ]


GLUM = Contestant("glum", _glum, (1e-1, 1e-2, *TOLERANCES))
SNAP_ML = [Contestant("Snap ML", _snap_ml, TOLERANCES)] * bool(find_spec("snapml"))
LIBLINEAR = Contestant("LIBLINEAR", _liblinear, (1e-2, *TOLERANCES))
