"""What users pass by a natural guess: made to work, or answered with what to type."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse

from lss_dask.data.columns.frame_columns import is_frame
from lss_dask.data.schema import Schema
from lss_dask.errors import COLUMN_ARGUMENTS, InputError, as_input_error
from lss_dask.model.events import is_event

_FORMULA = re.compile(r"[^/\\:]*\s~.*|[^/\\:]*~\s.*", re.DOTALL)  # a path may have a tilde too


def with_names(X: Any, schema: Schema | None) -> Any:
    """X as a frame if its columns have names, so that they are never matched by position."""
    if is_frame(X) or scipy.sparse.issparse(X):  # a sparse matrix may be a dict too
        return X
    if isinstance(X, pd.Series):  # a row, if its labels are the model's columns
        is_row = schema is not None and set(schema.source_names) <= set(X.index)
        return pd.DataFrame([X.to_dict()]) if is_row else X
    if isinstance(X, Mapping):
        is_row = is_event(X, schema)
        with as_input_error("X is a dict, but not of columns that make a frame", ValueError):
            return pd.DataFrame([dict(X)] if is_row else dict(X))
    if isinstance(X, list | tuple) and X and all(isinstance(row, Mapping) for row in X):
        return pd.DataFrame(list(map(dict, X)))
    if isinstance(X, np.ndarray) and X.dtype.names:
        return pd.DataFrame(X)
    if isinstance(X, pa.RecordBatch):
        return pa.Table.from_batches([X])
    if hasattr(X, "__arrow_c_stream__") and len(getattr(X, "shape", "nd")) == 2:
        with as_input_error("X is an Arrow stream, but not of a table", pa.ArrowException):
            return pa.table(X)
    return X


def refuse_misplaced_formula(*arguments: Any) -> None:
    for text in arguments:
        if isinstance(text, str) and _FORMULA.fullmatch(text):
            raise InputError(
                f"{text[:60]!r} looks like a formula: give it to the estimator as formula=..., and "
                "then call fit(data)"
            )


def doubts_about(X: Any, passed: Mapping[str, Any], schema: Schema | None) -> Iterator[str]:
    """Warnings about the values `passed` beside X, by role. `schema` is the fitted model's."""
    for role, values in passed.items():
        if not isinstance(values, pd.Series | pd.DataFrame):
            continue
        name = COLUMN_ARGUMENTS[role]
        if isinstance(X, pd.DataFrame) and _is_reordered(X.index, values.index):
            yield (
                f"{name} has X's index in another order, and rows are paired by position: pass "
                f"{name}.loc[X.index]"
            )
        own = getattr(values, "name", None)
        if role == "offset" and schema and isinstance(own, str) and own == schema.target:
            yield f"the offset is the target's own column {own!r}: `predict` takes no y"


def leaked_target(X: Any, y: Any, schema: Schema) -> Iterator[str]:
    """A warning if a new fit's y is one of the frame's columns, and that column is a feature."""
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    name = getattr(y, "name", None)
    if not (is_frame(X) and isinstance(name, str) and name in schema.source_names):
        return
    if not (isinstance(X, pd.DataFrame) and name in X) or X[name].equals(y):
        yield (
            f"y is the column {name!r}, which is in X too and so predicts itself: pass "
            f"y={name!r}, or drop it from X"
        )


def _is_reordered(first: pd.Index, second: pd.Index) -> bool:
    if len(first) != len(second) or first.equals(second):
        return False
    return bool(first.isin(second).all())
