"""From data and options to a model: the steps that Python, the command line and jobs share.

A front end makes a request with `fit_request`, and opens it with `open_fit`. It supplies the
function that opens the rows, since each front end checks its input and shows notes in its own way.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from lss_dask.block import Array
from lss_dask.data.options import with_absorbed
from lss_dask.data.request import Carried, Request
from lss_dask.engine.checkpoint import Checkpoint
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.opening import FirstRead, Opened
from lss_dask.errors import InputError, option
from lss_dask.model.model import Model
from lss_dask.solvers import stored
from lss_dask.solvers.fit import build_model, fit_model, new_fit
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.path import check_path, path_edges, solve_path
from lss_dask.solvers.plan import Shape, plan_for
from lss_dask.solvers.problem import Fit, Progress, Solution
from lss_dask.solvers.resuming import resume
from lss_dask.solvers.waves.read import first_read_for
from lss_dask.statistics.statistics import Statistics

# Opens the rows. Its argument, if not None, is the solver's work for a table's first read.
Opener = Callable[[FirstRead | None], AbstractContextManager[Opened]]


@dataclass(frozen=True)
class AlphaSearch:
    """A choice among `alphas` (a list or a count), on a `holdout` share or on `cv` folds.

    The rows are split at random, or by the groups or the times in a column.
    """

    alphas: Any
    holdout: float | None = None
    cv: int | None = None
    split_by_group: str | None = None
    split_by_time: str | None = None

    @property
    def carried(self) -> tuple[Carried, ...]:
        """What the request to open the rows must carry."""
        given = {"split_by_group": self.split_by_group, "split_by_time": self.split_by_time}
        found = tuple(Carried(name, asker) for asker, name in given.items() if name is not None)
        if len(found) > 1:
            raise InputError(f"give {' or '.join(map(option, given))}, not both")
        for name, asker in found:
            if not (isinstance(name, str) and name):
                raise InputError(f"{option(asker)} must be a column's name, not {name!r:.60}")
        return found

    def check(self, options: FitOptions, is_warm: bool) -> None:
        """Refuse a search that cannot be made, before any data is read."""
        check_path(options, self.alphas, is_warm)
        path_edges(self.holdout, self.cv)


@dataclass(frozen=True)
class Training:
    """A fit whose rows are open. Call one of its three ways to get a model."""

    fit: Fit
    rows: Opened
    search: AlphaSearch | None

    def solve(self, progress: Progress | None = None) -> Model:
        """The model at the options' alpha. `progress` is given each entry of the history."""
        self.fit.progress = progress
        return self._with_source(fit_model(self.fit))

    def solve_path(self, progress: Progress | None = None) -> tuple[Model, Array]:
        """The model at the best alpha, and the coefficients at each, of shape (L, d + 1, K)."""
        fit, search = self.fit, self.search
        assert search is not None
        fit.progress = progress
        solution, path = solve_path(
            fit, search.alphas, search.holdout, search.cv, self.rows.source.imputed, *search.carried
        )
        return self._model_of(solution), path

    def extend(self, summary: Any, classes: Sequence[int] | None) -> tuple[Model, Any]:
        """Add the rows to the summary of earlier ones, if any. Returns the model and the sum."""
        from lss_dask.solvers.published.one_pass import one_pass

        extend = one_pass.extend if self.fit.options.reads_once else stored.extend
        solution, summary = extend(self.fit, summary, classes)
        return self._model_of(solution), summary

    def summary(self) -> Any:
        """After `solve`: a summary that `extend` can add to, if the first read made one."""
        return self.fit.first and stored.storable(self.fit.first, self.fit.options)

    def _model_of(self, solution: Solution) -> Model:
        return self._with_source(build_model(solution, self.fit))

    def _with_source(self, model: Model) -> Model:
        return model.with_source(self.rows.source.counts, self.rows.source.scans)


def fit_request(request: Request, options: FitOptions) -> Request:
    """The request, with all that the fit's options say about how columns are read."""
    return replace(
        request,
        columns=with_absorbed(request.columns, options.absorb),
        classify=options.classify,
        absorbed=options.absorb or (),
        fit_intercept=options.fit_intercept,
    )


@contextmanager
def open_fit(
    opener: Opener,
    options: FitOptions,
    previous: Model | None = None,
    *,
    search: AlphaSearch | None = None,
    checkpoint: Checkpoint | None = None,
    select: Callable[[Opened], Dataset] | None = None,
    is_partial: bool = False,
    summed: Statistics | None = None,
) -> Iterator[Training]:
    """Open the rows for a fit that starts from `previous`, and resumes from `checkpoint`.

    The read that finds a table's levels also serves as the solver's first pass where it can. It
    cannot if `select` chooses the training rows, or if the rows are for `Training.extend`, which
    `is_partial` says. `summed` has the stored survey and pair tables of the training rows.
    """
    began, edges = time.perf_counter(), tuple[float, ...]()
    plan_for(options, Shape(0))  # to refuse now what no data could make possible
    if search is not None:
        search.check(options, previous is not None)
        edges = path_edges(search.holdout, search.cv)
    is_scanned_first = select or is_partial or (search and search.carried)
    if first := None if is_scanned_first else first_read_for(options, edges):
        first.journal = checkpoint
    with opener(first) as rows:
        data = select(rows) if select else rows.data
        fit = new_fit(data, options, rows.schema, previous)
        fit = replace(fit, first=first.statistics if first else None, began=began)
        if summed is not None:
            stored.use_tables(fit, summed)
        if checkpoint is not None:
            resume(fit, checkpoint)
        yield Training(fit, rows, search)
