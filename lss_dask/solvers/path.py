"""Many values of alpha from the same passes, and the choice among them on held-out rows."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.request import Carried
from lss_dask.errors import InputError, option
from lss_dask.sampling.column_folds import column_folds
from lss_dask.sampling.holdout import Folds, SplitKeys
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.minimize import concluded, minimize
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.pilot import mean_curvature, null_point, rough_fit
from lss_dask.solvers.problem import Fit, Solution
from lss_dask.solvers.refusals import ESTIMATING
from lss_dask.solvers.routes import blas_threads, checks, hyperparameters, local_model
from lss_dask.statistics.theta import theta_of

_LASSO_RANGE = 1e-4
_HOLDOUT, _MOST_FOLDS = 0.2, 100
_FOLD_GAP = 1e-6  # of a fit that only gives a held-out loss, at an alpha that cannot win


def path_edges(holdout: float | None, cv: int | None) -> tuple[float, ...]:
    """The split keys at which one fold ends and the next begins."""
    if cv is None:
        holdout = _HOLDOUT if holdout is None else holdout
        if not 0 < holdout < 1:
            raise InputError(
                f"{option('holdout')} must lie strictly between 0 and 1, not {holdout!r}"
            )
        return (float(holdout),)
    if holdout is not None:
        raise InputError(f"give {option('holdout')} or {option('cv')}, not both")
    if not (isinstance(cv, int | np.integer) and 2 <= cv <= _MOST_FOLDS):
        raise InputError(
            f"{option('cv')} must be a number of folds from 2 to {_MOST_FOLDS}, not {cv!r}"
        )
    return tuple((np.arange(1, cv) / cv).tolist())


def check_path(options: FitOptions, alphas: Any, is_warm: bool) -> None:
    if options.solver != "appm":
        raise InputError(f"a path needs {option('solver', 'appm')}, not {options.solver!r}")
    if options.estimates_penalties:
        raise InputError(f"{ESTIMATING} chooses the penalties itself, so it needs no path")
    if options.absorb:
        raise InputError(
            f"a path of alphas does not go with {option('absorb')}: name those columns in "
            f"{option('categorical')}, or make them terms of the formula"
        )
    if options.is_set("alpha") or options.is_set("leverage") or is_warm:
        raise InputError("a path chooses alpha itself, and takes no alpha, leverage or warm start")
    values = np.asarray(alphas)
    is_count = values.ndim == 0 and values.dtype.kind in "iu" and values >= 2
    is_list = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not (is_count or (is_list and np.isfinite(values).all() and values.min() >= 0)):
        raise InputError("alphas must be a count of at least 2, or a list of numbers of at least 0")


def solve_path(
    fit: Fit,
    alphas: Any,
    holdout: float | None,
    cv: int | None = None,
    imputed: Collection[str] = (),
    split_by: Carried | None = None,
) -> tuple[Solution, Array]:
    """The fit to all rows at the best alpha, and the path's coefficients, (L, d + 1, K).

    With `cv` the path is fitted to all rows, and else without the held-out share. Its figures are
    in the solution's details. `imputed` columns had missing values. The blocks carry the column
    `split_by`, if there is one.
    """
    check_path(fit.options, alphas, fit.start is not None)
    if (weights := fit.options.feature_weights) is not None and not weights.any():
        raise InputError("every penalty weight is 0, so a path has no alpha to choose")
    edges, fit.use = path_edges(holdout, cv), "holdout" if cv is None else "cv"
    with fit.data, blas_threads(fit):
        if split_by is None:
            folds = Folds(SplitKeys.for_schema(fit.schema, fit.options.seed, imputed), edges)
        else:
            is_chained = cv is not None and split_by.asker == "split_by_time"
            shares = [k / (cv + 1) for k in range(1, cv + 1)] if cv and is_chained else edges
            fit.data.keep_in_memory()
            folds = column_folds(fit.data, split_by, shares, fit.options.seed)
        model = local_model(fit, folds)
        grid = _default_grid(model, alphas) if np.ndim(alphas) == 0 else np.sort(alphas)[::-1]
        path = _Path(model, [float(alpha) for alpha in grid], cv or 1)
        callbacks = [*hyperparameters(model), *checks(path.iterates)]
        model = minimize(model, path.iterates, callbacks, path.wanted)
        if not np.isfinite(losses := path.losses).all():
            advice = (
                f"raise {option('holdout')} or" if cv is None else f"lower {option('cv')} or raise"
            )
            raise InputError(f"no held-out loss could be measured: {advice} {option('max_passes')}")
        coordinates, best = model.problem.coordinates, path.best
        coefficients = np.array([coordinates.coefficients(each.point) for each in path.reported])
        figures: dict[str, Any] = {"holdout": edges[0]} if cv is None else {"cv": int(cv)}
        figures |= {split_by.asker: split_by.column} if split_by else {}
        converged = path.converged()
        if fit.options.has_auto_theta:  # the winner gets a theta of its own
            figures["theta"], model.folds = theta_of(model.loss), None
            callbacks = [*hyperparameters(model), *checks([best])]
            model = minimize(model, [best], callbacks)
        solution = concluded(model, best, callbacks)
    figures |= {
        "alphas": [iterate.alpha for iterate in path.reported],
        "holdout_losses": losses.tolist(),
        "nonzeros": [int(np.count_nonzero(table[:-1])) for table in coefficients],
        "converged": converged,
    }
    problem = replace(solution.problem, options=replace(fit.options, alpha=best.alpha))
    warning = None if all(converged) else "some alphas of the path did not converge"
    solution = replace(solution, problem=problem, details=solution.details | {"path": figures})
    return replace(solution, warning=solution.warning or warning), coefficients


class _Path:
    """`whole` has an iterate on all rows for each alpha, and `splits[k]` those without fold k.

    With one split, that fold is the holdout, and its iterates are the ones that are reported.
    """

    def __init__(self, model: LocalModel, alphas: list[float], n_splits: int) -> None:
        penalties = [model.problem.with_alpha(alpha).penalty for alpha in alphas]
        self.whole, *self.splits = (
            [Iterate(*pair, fold) for pair in zip(alphas, penalties, strict=True)]
            for fold in (None, *range(n_splits))
        )
        self.iterates = [each for split in (self.whole, *self.splits) for each in split]
        self.reported = self.whole if n_splits > 1 else self.splits[0]

    @property
    def losses(self) -> Array:
        """For each alpha, the mean over the folds of their held-out losses; NaN until known."""
        found = [[each.best and each.best.held_out for each in split] for split in self.splits]
        return np.array(found, float).mean(axis=0)

    @property
    def best(self) -> Iterate:
        return self.whole[int(np.argmin(self.losses))]

    def wanted(self, model: LocalModel) -> list[Iterate]:
        """The reported iterates need `tol`, and so do those that could change the choice."""
        losses, folds = self.losses, self.iterates[len(self.whole) :]
        if not np.isfinite(losses).all():
            wanted = {each for each in (*self.reported, *folds) if each.is_open}
            return [each for each in self.iterates if each in wanted]
        chosen = int(np.argmin(losses))
        best, twin = self.whole[chosen], self.splits[0][chosen]
        if not best.is_started and best not in self.reported:
            best.candidate, best.is_warm = twin.point, True
        wanted = {each for each in (*self.reported, best) if each.is_open}
        excess = losses - losses[chosen]
        doubts = np.array([self._doubt(model, index, value) for index, value in enumerate(excess)])
        is_rival = excess <= doubts + doubts[chosen]
        is_rival &= np.count_nonzero(is_rival) > 1
        # A sketch's noise matters only if the runner-up is further behind than `tol` cares about.
        allowed = model.allowed(twin)
        is_close = is_rival.any() and np.sort(excess)[1] > allowed
        for split in self.splits:
            for each, rival in zip(split, is_rival, strict=True):
                assert each.best is not None
                is_needed = rival or model.is_local or not each.relative_gap <= _FOLD_GAP
                is_noisy = rival and is_close and each.best.error > 1e-3 * allowed
                if (each.is_open and is_needed) or is_noisy:
                    wanted.add(each)
        return [each for each in self.iterates if each in wanted]

    def converged(self) -> list[bool]:
        """For each alpha, whether its reported fit is within `tol`, and its folds near enough."""
        return [
            reported.is_converged
            and reported.separation is None
            and all(each.is_converged or each.relative_gap <= _FOLD_GAP for each in column)
            for reported, *column in zip(self.reported, *self.splits, strict=True)
        ]

    def _doubt(self, model: LocalModel, index: int, excess: float) -> float:
        """How far a held-out loss may be off: by its fits' gaps, and by a sketch's own noise."""
        column, problem = [split[index] for split in self.splits], model.problem
        found = [each.best for each in column if each.best]
        share = problem.coordinates.size * len(model.folds or ()) / problem.survey.n_rows
        apart, gap = excess + abs(found[0].objective) * share, max(each.gap for each in column)
        return float(2 * np.sqrt(gap * (apart or 1e-300)) + 4 * max(each.error for each in found))


def _default_grid(model: LocalModel, count: int) -> Array:
    """From an alpha that leaves next to nothing of the coefficients to one that hardly acts."""
    assert model.pilot is not None
    problem, rows = model.problem, model.pilot.rows
    weights = problem.penalty.column_weights
    lower, upper = problem.penalty.bounds or (-np.inf, np.inf)
    pinned = np.where(weights > 0, 0.0, lower), np.where(weights > 0, 0.0, upper)
    only_free = replace(problem.penalty, bounds=pinned, groups=None, lasso=0.0)
    start = only_free.project(null_point(problem, rows))
    point = rough_fit(replace(problem, penalty=only_free), rows, start)
    if problem.options.l1_ratio:
        slope = rows.loss_and_slope(problem.loss, rows.predict(point))[1]
        top = problem.with_alpha(1.0).penalty.zeroing_multiple(rows.design.gradient(slope))
        top = 1.1 * top or 1.0  # the sample only estimates it
        return np.geomspace(top, _LASSO_RANGE * top, count)
    moments = problem.second_moments[:: problem.n_outputs][:-1]
    if model.plan.route == "pair_tables" and (layout := model.fit.layout):
        # Under a ridge of less than a tenth of one row, even the rarest level is free.
        moments = np.where(layout.mask(layout.columns), np.maximum(moments, 1.0), moments)
    moments = moments[weights > 0] / weights[weights > 0]
    moments = moments[moments > 0] if moments.any() else np.ones(1)
    level = mean_curvature(problem.loss, rows, point)
    bottom = 0.1 * level * np.median(moments) / problem.survey.n_rows
    return np.geomspace(10 * level * moments.max(), bottom, count)
