"""Which fits the pair tables take."""

from __future__ import annotations

import numpy as np

from lss_dask.data.factors import MOST_CATEGORIES, MOST_NUMBERS, FactorLayout
from lss_dask.data.schema import Schema
from lss_dask.engine.dataset import Together
from lss_dask.solvers.appm.appm import sample_size
from lss_dask.solvers.effects.absorbed import absorbed_layout
from lss_dask.solvers.needs import PAIR_TABLES
from lss_dask.solvers.newton.curvature import MAX_DENSE_SIDE
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit
from lss_dask.statistics.one_hot import find_overlaps
from lss_dask.statistics.statistics import Statistics

_FEWEST_PASSES = 4  # to find the categories, to start, to step and to check


def layout_for_tables(fit: Fit, schema: Schema) -> FactorLayout | None:
    """None unless levels make the data too wide for a dense Hessian, in a problem that tables suit.

    A sparse matrix takes a read to tell. If the answer is None, `fit.first` keeps its survey.
    """
    options = fit.options
    if options.absorb:
        return absorbed_layout(schema, options.absorb)
    is_served = fit.first is not None  # by the read that opened the table
    if is_served or schema.n_features < MAX_DENSE_SIDE or not _suits(options, schema):
        return None
    texts = {column.name: column.width for column in schema.inputs if column.is_text}
    if not texts:
        return _one_hot_layout(fit)
    if schema.n_features - sum(texts.values()) > MOST_NUMBERS or len(texts) > MOST_CATEGORIES:
        return None
    layout = FactorLayout.of(schema, [name for name in texts if texts[name]], options.fit_intercept)
    return layout if _has_optimum(options, layout) else None


def _suits(options: FitOptions, schema: Schema) -> bool:
    if any(map(options.is_set, ("solver", "sampling", "leverage", "sample_size", "bounds"))):
        return False
    if not (isinstance(options.loss, str) and PAIR_TABLES.suits(options.traits)):
        return False
    return len(schema.classes or ()) <= 2 and not options.l1_ratio


def _has_optimum(options: FitOptions, layout: FactorLayout) -> bool:
    """Under a link, a level without a penalty may have no finite effect."""
    weights, free = options.feature_weights, 0
    if weights is not None:
        free = sum(int(np.sum(weights[span] == 0)) for span in layout.features)
    is_held = options.alpha != 0 and free <= MOST_NUMBERS
    return options.traits.quadratic or (is_held and options.max_passes > 2)


def _one_hot_layout(fit: Fit) -> FactorLayout | None:
    data, size = fit.data, sample_size(fit.options, fit.data)
    if not data.is_sparse or fit.passes_left < _FEWEST_PASSES or (data.n_rows or np.inf) <= size:
        return None
    data.keep_in_memory()
    survey, overlaps = data.reduce(
        Together((fit.survey_pass(size), find_overlaps)), large=True
    ).parts
    layout = None if survey.is_complete or len(survey.label_weights) > 2 else overlaps.layout()
    if layout is None or not _has_optimum(fit.options, layout):
        fit.first = Statistics(survey)
        return None
    fit.record(survey.n_rows, None)
    return layout
