"""The search in a sample for a direction along which some losses fall for ever, and none rises.

`statistics.separation` says what an entry and its move are.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from lss_dask.block import Array
from lss_dask.matrix.linalg import positive
from lss_dask.objective.loss import Loss
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.problem import Problem
from lss_dask.statistics.separation import NO_MOVE, moves

_GONE = 1e30  # a prediction that leaves an entry no slope or curvature
_MOST_COEFFICIENTS, _MOST_COUPLED = 2048, 600
_MOST_FREE_DIRECTIONS = 100
_ROUNDS = 30
_PRICE = 1e-5  # of a coefficient's size, against one more entry that moves


def may_separate(problem: Problem) -> bool:
    """Whether the loss, the penalty and the targets allow a separation at all."""
    is_free = problem.loss.traits.may_separate and problem.penalty.spares_some
    return is_free and (problem.labels is not None or problem.survey.lowest_target == 0)


def is_searchable(problem: Problem) -> bool:
    """Whether the driver can afford the Hessians that `find_separation` forms."""
    limit = _MOST_COEFFICIENTS if problem.n_outputs == 1 else _MOST_COUPLED
    return problem.coordinates.size <= limit


def find_separation(problem: Problem, rows: Rows, point: Array) -> Array | None:
    """A direction that separates some of `rows`, by moves of about 1 or more; or None.

    `point` is any rough fit. Where nothing is separated the cost is that of one Newton step.
    """
    if not (may_separate(problem) and is_searchable(problem)):
        return None
    sides = problem.loss._free_sides(rows.y, rows.n_outputs)
    if sides is None:
        return None
    sides = sides * (rows.weight[:, None] > 0)
    suspects = _suspects(problem.loss, rows, sides, point)
    if not suspects.any():
        return None
    basis = _unseen_directions(problem, rows, suspects)
    direction = _sparsest(problem, rows, sides * suspects, basis) if basis.size else None
    if direction is None:
        return None
    found = moves(problem.loss, rows.design.predict(direction), rows.y)[rows.weight > 0]
    return direction if found.min() > -NO_MOVE and found.max() > 0.5 else None


def saturated(problem: Problem, rows: Rows, point: Array, direction: Array) -> Array:
    """So far along `direction` that the entries it moves have no say in the rest of the fit."""
    change, start, step = rows.design.predict(direction), rows.predict(point), 40.0
    moved = (moves(problem.loss, change, rows.y) > 0.5) & (rows.weight[:, None] > 0)
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            slope = rows.derivatives(problem.loss, start + step * change)[1]
            if np.abs(slope[moved]).max(initial=0) < 1e-16:
                break
            step *= 1.5
    return problem.penalty.project(point + step * direction)


def allowed_signs(problem: Problem) -> tuple[Array, Array]:
    """For each coordinate, whether the penalty lets it fall for ever, and rise for ever."""
    ends = (np.full(problem.coordinates.size, end) for end in (-np.inf, np.inf))
    falls, rises = (np.isinf(problem.penalty.project(end)) for end in ends)
    return falls & _is_free(problem), rises & _is_free(problem)


def _is_free(problem: Problem) -> Array:
    return np.repeat(np.append(~problem.penalty.is_penalised, True), problem.n_outputs)


@np.errstate(all="ignore")
def _suspects(loss: Loss, rows: Rows, sides: Array, point: Array) -> Array:
    """Entries that may be separated. The others surely are not.

    The slopes that a Newton step predicts balance exactly. If each still pulls its own way, then
    no direction can move one of them without harming another (Stiemke's lemma).
    """
    prediction, weight = rows.predict(point), rows.weight[:, None]
    suspects = np.zeros(sides.shape, bool)
    for _ in range(_ROUNDS // 3):
        pushed = np.where(suspects, _GONE * sides, prediction)
        _, slope, curvature = rows.derivatives(loss, pushed)
        own, coupling = loss._hessian_terms(pushed, curvature, weight)
        slope = slope * weight
        if not np.isfinite(slope).all():
            break
        step = Cholesky(rows.design.hessian(own, coupling)).solve(rows.design.gradient(slope))
        change = rows.design.predict(-step)
        after = slope + own * change
        if coupling is not None:
            after -= coupling * np.einsum("ik,ik->i", coupling, change)[:, None]
        least = np.maximum(0.1 * np.abs(slope), 1e-10 * np.sum(weight * curvature))
        new = (sides != 0) & ~suspects & ~(-sides * after > least)
        if not new.any():
            return suspects
        suspects |= new
    return sides != 0


def _unseen_directions(problem: Problem, rows: Rows, suspects: Array) -> Array:
    """Columns that span the unpenalised directions which move no entry but suspects."""
    design, moments = rows.design, problem.second_moments
    unit, weight = 1 / np.sqrt(positive(moments)), 1.0 * (rows.weight > 0)
    if problem.coordinates.has_outliers:  # one such row would make all others look like rounding
        factors = (unit[:: rows.n_outputs][:-1] / problem.coordinates.scale) ** 2
        weight /= 1 + design.matrix.squared().matvec(factors) / len(factors)
    terms = problem.loss._hessian_terms(-_GONE * suspects, 1.0 * ~suspects, weight[:, None])
    active = np.flatnonzero(moments * _is_free(problem))
    gram = (design.hessian(*terms) * unit * unit[:, None])[np.ix_(active, active)]
    values, vectors = np.linalg.eigh(gram)
    null = vectors[:, values <= 1e-12 * max(values[-1], weight.sum())]
    basis = np.zeros((len(unit), null.shape[1]))
    basis[active] = np.where(np.abs(null) > 1e-9, null, 0.0) * unit[active, None]
    return basis


def _sparsest(problem: Problem, rows: Rows, sides: Array, basis: Array) -> Array | None:
    """In the span of `basis`, the direction that moves the most entries with the least slopes."""
    loss, rank = problem.loss, basis.shape[1]
    # Entries that a random direction moves alike are one constraint: all the rows of a level.
    probe = basis @ np.random.default_rng(0).normal(size=rank)
    probed = np.where(sides != 0, moves(loss, rows.design.predict(probe), rows.y), 0.0).ravel()
    entries = np.flatnonzero(np.abs(probed) > NO_MOVE)
    entries = entries[np.unique(probed[entries].round(9), return_index=True)[1]]
    if not len(entries) or (rank > _MOST_FREE_DIRECTIONS and len(entries) > 4 * rank):
        return None  # in the second case whole classes are apart, which the objective shows
    batch = 4 * rank + 100
    chosen = entries[:: -(-len(entries) // batch)]
    for _ in range(_ROUNDS):
        direction, is_any_moved = _programme(
            problem, _constraints(rows, loss, sides, chosen), basis
        )
        found = moves(loss, rows.design.predict(direction), rows.y).ravel()
        others = np.setdiff1d(entries, chosen)
        # Rows left out may be harmed, or be left where they are though they could move.
        short = others[found[others] < (NO_MOVE if len(chosen) < 4 * batch else -0.1 * NO_MOVE)]
        if not len(short):
            return direction if is_any_moved else None
        chosen = np.append(chosen, short[np.argsort(found[short], kind="stable")[:batch]])
    return None


def _constraints(rows: Rows, loss: Loss, sides: Array, entries: Array) -> Array:
    """A row for each of the `entries`: its move, as a linear function of a direction."""
    numbers, outputs = np.divmod(entries, rows.n_outputs)
    factors = np.eye(rows.n_outputs)[outputs] * sides[numbers, outputs, None]
    if loss.link == "softmax":
        factors += np.eye(rows.n_outputs)[rows.y[numbers].astype(np.intp)]
    features = rows.design.dense_rows(numbers)
    return (features[:, :, None] * factors[:, None, :]).reshape(len(entries), -1)


def _programme(problem: Problem, constraints: Array, basis: Array) -> tuple[Array, bool]:
    """max sum(t) - price |slopes|_1, where each move is at least its t, and 0 <= t <= 1."""
    from scipy.optimize import linprog

    effects = constraints @ basis
    effects[np.abs(effects) < 1e-9 * (np.abs(constraints) @ np.abs(basis))] = 0.0  # rounding
    effects /= np.maximum(np.abs(effects).max(axis=1, keepdims=True), 1.0)
    sizes = np.sqrt(problem.second_moments)
    used = np.flatnonzero(basis[: -problem.n_outputs].any(axis=1))
    (count, rank), eye = effects.shape, scipy.sparse.eye_array
    # The unknowns: the basis's factors, t, and the slopes' positive and negative parts.
    falls, rises = (np.where(free[used], np.inf, 0.0) for free in allowed_signs(problem))
    upper = np.concatenate([np.full(rank, np.inf), np.ones(count), rises, falls])
    lower = np.append(np.full(rank, -np.inf), np.zeros(len(upper) - rank))
    costs = np.concatenate([np.zeros(rank), -np.ones(count), np.full(2 * len(used), _PRICE)])
    parts = scipy.sparse.hstack([-eye(len(used)), eye(len(used))])
    matrix = scipy.sparse.block_array(
        [[-effects, eye(count), None], [basis[used] * sizes[used, None], None, parts]], format="csr"
    )
    result = linprog(
        costs,
        matrix[:count],
        np.zeros(count),
        matrix[count:],
        np.zeros(len(used)),
        np.column_stack([lower, upper]),
    )
    if result.status:
        return np.zeros(len(basis)), False
    direction = basis @ result.x[:rank]
    direction[np.abs(direction) * sizes < 1e-9 * np.abs(direction * sizes).max()] = 0.0
    return direction, bool(result.x[rank : rank + count].max() > 0.5)
