"""Which rows of a conformed table are kept: those that pass the filter and lack no needed value."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa

from lss_dask.block import Array
from lss_dask.data.columns.cells import missing_cells, only_chunk
from lss_dask.data.columns.plan import ColumnPlan
from lss_dask.data.formula.computed import read_leaf
from lss_dask.data.formula.expression import Expression

_ZERO = Expression("constant", value=0.0)


@dataclass(frozen=True, eq=False)
class KeptRows:
    """`table` has the rows numbered `rows`, which is None if all are kept.

    `n_filtered` rows failed the filter. Of the others, `first_dropped` is the first that lacks a
    value, and `lacking` counts those that lack each column.
    """

    table: pa.Table
    rows: Array | None = None
    n_filtered: int = 0
    first_dropped: int | None = None
    lacking: Mapping[str, int] = field(default_factory=dict)


def kept_rows(table: pa.Table, plan: ColumnPlan) -> KeptRows:
    passes = np.ones(table.num_rows, bool)
    if plan.where is not None:
        with np.errstate(all="ignore"):
            passes = truth(plan.where, partial(_evaluate, table)) == 1
    is_kept, lacking = passes, {}
    for name in plan.required:
        if (missing := missing_rows(only_chunk(table[name])) & passes).any():
            is_kept, lacking[name] = is_kept & ~missing, int(missing.sum())
    if is_kept.all():
        return KeptRows(table)
    first = int((passes & ~is_kept).argmax()) if lacking else None
    n_filtered = len(passes) - int(passes.sum())
    return KeptRows(table.filter(is_kept), np.flatnonzero(is_kept), n_filtered, first, lacking)


def missing_rows(column: pa.Array) -> Array:
    missing = missing_cells(column)
    return np.asarray(missing.any(axis=1)) if missing.ndim > 1 else missing


def truth(condition: Expression, evaluate: Callable[[Expression], Array]) -> Array:
    """1, 0 or NaN for unknown, by the three-valued logic of SQL and R.

    `evaluate` gives the same for a condition that has no `and`, `or` or `not`.
    """
    op, args = condition.op, condition.args
    if op in ("minimum", "maximum") and condition.is_truth:
        (first, second), decisive = (truth(a, evaluate) for a in args), float(op == "maximum")
        is_decided = (first == decisive) | (second == decisive)
        return np.where(is_decided, decisive, (first + second) / 2)
    if op in ("==", "!=") and _ZERO in args and (inner := args[args[0] == _ZERO]).is_truth:
        return truth(inner, evaluate) if op == "!=" else 1 - truth(inner, evaluate)
    return evaluate(condition)


def _evaluate(table: pa.Table, condition: Expression) -> Array:
    def read(node: Expression) -> Array:
        missing = missing_cells(only_chunk(table[node.columns[0]]))
        return np.where(missing, np.nan, read_leaf(table, node))

    return condition.evaluate(read)
