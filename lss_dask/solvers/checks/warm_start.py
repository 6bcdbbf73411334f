"""The check on a warm start, which may change the work of a fit but never its result."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lss_dask.block import Array
from lss_dask.data.schema import Schema
from lss_dask.model.change import in_schema
from lss_dask.model.effects import starting_coefficients
from lss_dask.model.model import Model
from lss_dask.solvers.hessians.base import balanced
from lss_dask.solvers.problem import Problem, WarmStart

_AS_GOOD = 1.02  # a sample flatters the cold start, which was fitted to it


def start_from(previous: Model, schema: Schema) -> WarmStart | None:
    """The earlier coefficients, matched by name; features that are new start at 0."""
    moved = previous if previous.schema is schema else in_schema(previous, schema)
    if (coefficients := starting_coefficients(moved)) is None:
        return None
    classes = previous.classes
    if classes is not None and schema.classes is not None:
        codes = {label: code for code, label in enumerate(schema.classes)}
        classes = [codes.get(label, -1) for label in classes]
    labels = None if classes is None else np.array(classes)
    return WarmStart(coefficients, labels, previous.theta, previous.covariances)


def warm_point(
    problem: Problem, start: WarmStart | None, objective: Callable[[Array], float], cold: Array
) -> Array | None:
    """The start as a point. None if it is for other classes, or is worse than the `cold` one.

    `objective` estimates F, as a rule from a sample.
    """
    shape = (len(problem.coordinates.active), problem.n_outputs)
    if start is None or start.coefficients.shape != shape:
        return None
    if problem.labels and not np.array_equal(problem.labels.classes, np.asarray(start.classes)):
        return None
    point = problem.coordinates.point(start.coefficients)
    point = problem.penalty.project(balanced(point, problem.balanced_classes))
    return point if objective(point) <= _AS_GOOD * objective(cold) else None
