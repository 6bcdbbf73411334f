"""Restates a fitted case as a `Problem`, from the documented objective, and measures its gap.

Only the estimator's public attributes are read. The design is built here from the case's table.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from benchmarks.combination_cases import ARRAYS, COUNTING, PARAMETERS, Case, indicators
from benchmarks.optimum import Problem, bracket, gain_by_theta

ALLOWED = 3  # times tol
ROUNDING = 1e-10


class WrongAnswer(Exception):
    """A fit that claims to have converged is not the optimum."""


class Undecided(Exception):
    """The reference could neither confirm a fit nor improve on it enough."""


@dataclass(frozen=True)
class Answer:
    """`coef` has shape (K, d), and `intercept` (K,)."""

    coef: np.ndarray
    intercept: np.ndarray
    alpha: float

    @classmethod
    def of(cls, coef: Any, intercept: Any, alpha: float) -> Answer:
        return cls(np.atleast_2d(coef), np.atleast_1d(intercept), float(alpha))


def check_fit(case: Case, model: Any) -> float:
    """The true gap over tol of a fit that says "converged". Raises unless it is the optimum."""
    alpha = model.alpha if model.alpha != "auto" else 1 / _weights(case)[1].sum()
    if not np.isclose(model.alpha_, alpha, rtol=1e-9, atol=0):
        raise WrongAnswer(f"alpha_ is {model.alpha_:.9g}, not {alpha:.9g}")
    answer = Answer.of(model.coef_, model.intercept_, alpha)
    value, gap = true_gap(case, model, answer)
    if not abs(model.objective_ - value) <= 5 * model.objective_error_ + _allowed(model) * value:
        stated = f"{model.objective_:.10g} +- {model.objective_error_:.2g}"
        raise WrongAnswer(f"objective_ is {stated}, but the objective is {value:.10g}")
    return gap


def check_path(case: Case, path: Any) -> float:
    """The largest true gap over tol among the alphas of a path with `cv` that claim convergence."""
    if "cv" not in case.path or case.options.get("theta") == "auto":
        return 0.0  # those fits are to rows, or at a theta, that the path does not report
    gaps = [0.0]
    for index in np.flatnonzero(path.converged):
        answer = Answer.of(path.coefs[index], path.intercepts[index], path.alphas[index])
        try:
            gaps.append(true_gap(case, path.best_estimator, answer)[1])
        except WrongAnswer as error:
            raise WrongAnswer(f"at the path's alpha {answer.alpha:.3g}, {error}") from None
    return max(gaps)


def true_gap(case: Case, model: Any, answer: Answer) -> tuple[float, float]:
    """The answer's objective F, and an upper bound on (F - F*) / F over tol."""
    problem, x = restate(case, model, answer)
    inside = np.clip(x, problem.lower, problem.upper)
    if not np.allclose(x, inside, rtol=1e-9, atol=1e-12):
        raise WrongAnswer(f"a coefficient is {np.abs(x - inside).max():.2g} beyond its bound")
    if not np.isfinite(value := problem.value(inside)):
        raise WrongAnswer(f"the objective is {value}")
    if _has_separating_column(problem):
        raise WrongAnswer("a column without a penalty separates the targets: there is no optimum")
    precision = 0.03 * model.tol * value
    found, gain = bracket(problem, inside, precision), 0.0
    if case.options.get("theta") == "auto":
        gain = gain_by_theta(problem, found.point, precision)
    least, most = ((value + gain - end) / value for end in (found.upper, found.lower))
    if least > _allowed(model):
        by_theta = f", {gain / value:.2g} of it by theta" if gain else ""
        raise WrongAnswer(f"the true gap is {least:.2g}, or {least / model.tol:.3g} tol{by_theta}")
    if not most <= _allowed(model):
        raise Undecided(f"the true gap is between {least:.2g} and {most:.2g}")
    return value, most / model.tol


def restate(case: Case, model: Any, answer: Answer) -> tuple[Problem, np.ndarray]:
    """The objective, and the answer as its point: coefficients, absorbed effects, intercept."""
    options, table, K = case.options, case.table, len(answer.coef)
    given, weight = _weights(case)
    A, features = _design(case, list(model.feature_names_))
    absorbed = [indicators(table[name]) for name in _absorbed(case)]
    effects = [
        model.effects_[name].reindex(levels).to_numpy(float)
        for name, (_, levels) in zip(_absorbed(case), absorbed, strict=True)
    ]
    free = [block for block, _ in absorbed]
    if options.get("fit_intercept", True):
        free.append(sp.csr_array(np.ones((len(table), 1))))
    elif answer.intercept.any():
        raise WrongAnswer("there is an intercept, though fit_intercept is False")
    # A coefficient is NaN where the absorbed effects explain its feature, which then adds nothing.
    coef = np.where(np.isnan(answer.coef) & bool(absorbed), 0, answer.coef)
    whole = sp.hstack([A, *free], format="csr")
    x = np.column_stack([coef, *(e[None] for e in effects), answer.intercept])[:, : whole.shape[1]]
    kept = weight > 0
    if absorbed:  # an infinite effect is right only where it brings its rows' loss to 0
        is_infinite = whole @ np.isinf(x[0]) != 0
        kept &= ~(is_infinite & _in_pure_levels(case, kept))
        is_unused = abs(whole[kept]).sum(axis=0) == 0
        x = np.where(is_unused & ~np.isfinite(x), 0, x)
    y = table["y"].to_numpy(float)[:, None]
    y = y if K == 1 else 1.0 * (y == np.arange(K))
    loss = "pseudo_huber" if "own" in case.drawn["loss"] else case.drawn["loss"]
    parameter = case.drawn["parameter"]
    # The problem is stated in the units that are penalised.
    scales = np.append(_scales(A, given, options), np.ones(whole.shape[1] - A.shape[1]))
    problem = Problem(
        whole[kept] @ sp.diags_array(1 / scales),
        y[kept],
        weight[kept] / weight.sum(),
        table["o"].to_numpy()[kept] if "o" in table else np.zeros(kept.sum()),
        "multinomial" if loss == "logistic" and K > 1 else loss,
        getattr(model, f"{PARAMETERS[loss][0]}_") if parameter == "auto" else parameter,
        *_penalty(options, features, scales, answer.alpha, K),
    )
    return problem, (x * scales).ravel()


def _allowed(model: Any) -> float:
    return ALLOWED * model.tol + ROUNDING


def _weights(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The rows' weights, without and with `class_weight`."""
    y, by_class = case.table["y"].to_numpy(), case.options.get("class_weight")
    given = case.table["w"].to_numpy(float) if "w" in case.table else np.ones(len(y))
    if by_class == "balanced":
        totals = np.bincount(y, given)
        return given, given * (totals.mean() / totals)[y]
    return given, given * np.array([by_class.get(k, 1) for k in range(3)])[y] if by_class else given


def _absorbed(case: Case) -> list[str]:
    return case.ids if case.drawn["ids"] == "absorbed slopes" else case.options.get("absorb", [])


def _design(case: Case, names: list[str]) -> tuple[sp.csr_array, pd.Series]:
    """The columns that `names` stand for, and each one's term by its name."""
    table, has_formula = case.table, "formula" in case.options
    if case.drawn["input"] == "csr":
        A, sources = case.one_hot()
        return A, pd.Series(sources, [f"x{j}" for j in range(len(sources))])
    terms = {name: (sp.csr_array(table[[name]].to_numpy()), [name]) for name in case.numbers}
    for position, name in enumerate(case.ids, len(case.numbers)):
        block, levels = indicators(table[name])
        term = f"x{position}" if case.drawn["input"] in ARRAYS else name
        if has_formula and name == "id":
            term, slopes = "C(id)", sp.diags_array(table["x0"].to_numpy()) @ block
            terms["x0:C(id)"] = slopes, [f"x0:C(id)={level}" for level in levels]
            del terms["x0"]
        if name not in _absorbed(case):
            terms[term] = block, [f"{term}={level}" for level in levels]
    known = pd.Series({label: term for term, (_, labels) in terms.items() for label in labels})
    if unknown := set(names) - set(known.index):
        raise WrongAnswer(f"there is an unknown feature, {min(unknown)!r}")
    for term, count in known.drop(names).value_counts().items():
        has_base = (has_formula or case.options.get("drop_first")) and term != "x0:C(id)"
        if count > bool(has_base and term not in case.numbers):
            raise WrongAnswer(f"{count} features of {term} are missing")
    A = sp.hstack([block for block, _ in terms.values()], format="csr")
    return A[:, known.index.get_indexer(names)], known[names]


def _scales(A: sp.csr_array, weight: np.ndarray, options: dict[str, Any]) -> np.ndarray:
    """What each coefficient is multiplied by before it is penalised."""
    if not options.get("standardize"):
        return np.ones(A.shape[1])
    share = weight / weight.sum()
    variance = share @ A**2 - (share @ A) ** 2
    return np.sqrt(np.where(variance > 0, variance, 1))


def _penalty(
    options: dict[str, Any], features: pd.Series, scales: np.ndarray, alpha: float, K: int
) -> tuple[np.ndarray, ...]:
    """A `Problem`'s ridge, groups, lasso, lower and upper, for K outputs."""
    width, d = len(scales), len(features)
    by_name, ratio = options.get("penalty_weights", {}), options.get("l1_ratio", 0.0)
    factors = np.zeros(width)
    factors[:d] = [by_name.get(name, by_name.get(term, 1)) for name, term in features.items()]
    groups, lasso = np.arange(K * width), np.tile(factors, K)
    if (labels := options.get("groups")) is not None:  # a group spans all outputs
        codes = np.zeros(width, int)
        codes[:d] = 1 + pd.factorize(features if isinstance(labels, str) else labels)[0]
        shared = np.sqrt(np.bincount(codes, factors**2))
        groups = np.where(lasso > 0, np.tile(codes, K), len(shared) + groups)
        lasso = np.append(shared, np.zeros(K * width))
    bounds = options.get("bounds", {})
    pairs = [
        bounds.get(n, (None, None)) if isinstance(bounds, dict) else bounds for n in features.index
    ]
    limits = np.array(pairs + [(None, None)] * (width - d), float)
    lower, upper = np.where(np.isnan(limits), [-np.inf, np.inf], limits).T * scales
    ridge = alpha * (1 - ratio) * np.tile(factors, K)
    return ridge, groups, alpha * ratio * lasso, np.tile(lower, K), np.tile(upper, K)


def _free_sides(loss: str, y: np.ndarray) -> np.ndarray:
    """For each target the direction, 1 or -1, in which its loss falls to 0 for ever; or else 0."""
    if loss in COUNTING:
        return -1.0 * (y == 0)
    return (2 * y - 1) * (loss in ("logistic", "probit", "multinomial"))


def _in_pure_levels(case: Case, kept: np.ndarray) -> np.ndarray:
    """The rows that absorbed effects alone can fit perfectly, level after level."""
    loss = case.drawn["loss"].replace("squared_hinge", "logistic")
    sides, left = _free_sides(loss, case.table["y"].to_numpy(float)), kept.copy()
    while True:
        count = left.sum()
        for name in _absorbed(case):
            codes = pd.factorize(case.table[name])[0]
            left &= (np.abs(np.bincount(codes, sides * left)) < np.bincount(codes, left))[codes]
        if left.sum() == count:
            return kept & ~left


def _has_separating_column(problem: Problem) -> bool:
    """Whether some coefficient alone can go to infinity, with every row that it moves gaining."""
    sides, signs = _free_sides(problem.loss, problem.y), problem.A.sign()
    agreement = (signs.T @ sides).T.ravel()
    counts = np.tile(abs(signs).sum(axis=0), sides.shape[1])
    is_open = np.isinf(np.where(agreement > 0, problem.upper, problem.lower))
    is_free = (problem.ridge == 0) & (problem.lasso[problem.groups] == 0) & is_open
    return bool((is_free & (counts > 0) & (np.abs(agreement) == counts)).any())
