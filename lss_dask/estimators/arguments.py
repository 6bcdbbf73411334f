"""The arguments of a Python call, as a request to open rows."""

from __future__ import annotations

import contextlib
import inspect
import logging
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.utils.validation import check_array, column_or_1d

from lss_dask.data.columns.frame_columns import labels_of
from lss_dask.data.given import Given
from lss_dask.data.options import Columns, ReadOptions
from lss_dask.data.request import Request
from lss_dask.data.schema import ROLES, Schema
from lss_dask.engine.inputs import InputKind, as_table, input_kind, is_lazy
from lss_dask.engine.opening import FirstRead, Opened, open_rows
from lss_dask.errors import (
    COLUMN_ARGUMENTS,
    READ_OPTIONS,
    InputError,
    InputWarning,
    as_argument,
    spell,
)
from lss_dask.estimators.guesses import (
    doubts_about,
    leaked_target,
    refuse_misplaced_formula,
    with_names,
)
from lss_dask.model.model import Model

_READING = {field.name for field in fields(ReadOptions)}
CHOOSING = set(READ_OPTIONS) - _READING  # the keys of `read_options` that are fields of `Columns`
_log = logging.getLogger("lss_dask")


def new_request(
    read_options: Any = None,
    categorical: Any = None,
    drop_first: Any = False,
    formula: Any = None,
    **request: Any,
) -> Request:
    """`read_options` has the keys of a job file's [data] table that are no arguments."""
    if not isinstance(read_options, Mapping | None):
        raise InputError(f"read_options must be a dict, not {read_options!r}")
    if not isinstance(drop_first, bool | np.bool_):
        raise InputError(f"drop_first must be True or False, not {drop_first!r}")
    options = dict(read_options or {})
    for key in options.keys() - READ_OPTIONS:
        advice = f"it takes {', '.join(sorted(READ_OPTIONS))}"
        if key in COLUMN_ARGUMENTS or key == "absorb":
            advice = f"pass {COLUMN_ARGUMENTS.get(key, key)} itself"
        raise InputError(f"read_options has no key {key!r}: {advice}")
    choosing = {key: options.pop(key) for key in CHOOSING & options.keys()}
    if request.get("schema") is not None:  # the model has chosen its columns
        choosing = {key: value for key, value in choosing.items() if key in ("missing", "where")}
        categorical, drop_first, formula = None, False, None
    names: Any = [categorical] if isinstance(categorical, str | int) else categorical
    columns = Columns(categorical=names, drop_first=bool(drop_first), formula=formula, **choosing)
    return Request(columns, ReadOptions(**options), **request)


def open_arguments(
    X: Any,
    roles: Sequence[Any],
    request: Request,
    owner: str = "the model",
    first_read: FirstRead | None = None,
) -> Opened:
    """`roles` has y, sample_weight, offset and exposure: each values, a column's name or None."""
    X = with_names(X, request.schema)
    kind = input_kind(X)
    labels = labels_of(X) if kind.is_frame else []
    refuse_misplaced_formula(
        X, *(y for y in roles[:1] if isinstance(y, str) and labels and y not in labels)
    )
    if kind.is_frame:
        _check_categorical(labels, request)
    elif kind.is_array:
        X, kind = _checked_array(X, kind, request)
    passed = {role: value for role, value in zip(ROLES, roles, strict=False) if value is not None}
    if passed.keys() >= {"offset", "exposure"}:
        raise InputError("give offset or exposure, not both")
    names = {role: str(v) for role, v in passed.items() if _is_name(role, v, labels)}
    values = {role: _values(role, v) for role, v in passed.items() if role not in names}
    is_named = request.has_new_formula or (request.schema and request.schema.target)
    has_own = kind is InputKind.FILES or (kind.is_frame and is_named)
    if request.need_target and "target" not in passed and not has_own:
        raise InputError(f"{owner} requires y to be passed, but the target y is None")
    name = getattr(passed.get("target"), "name", None)
    is_series = hasattr(passed.get("target"), "value_counts")
    request.target_name = name if is_series and isinstance(name, str) else None
    request.columns = replace(request.columns, **names)  # type: ignore[arg-type]
    request.need_target &= "target" not in values
    request.skip_idle_options = request.schema is not None
    opened = open_rows(X, request, Given(values), first_read=first_read, owner=owner, kind=kind)
    if request.schema is None and request.nameless:
        opened.source.schema = replace(opened.schema, positional=True)
    if request.schema is None:
        warn_caller(leaked_target(X, passed.get("target"), opened.schema))
    warn_caller(doubts_about(X, passed, request.schema))
    for note in request.notes:
        _log.info("%s", spell(note, as_argument))
    warn_caller(request.alarms())
    return opened


def open_for_model(
    model: Model, X: Any, roles: Sequence[Any], read_options: Any, owner: str, **request: Any
) -> Opened:
    """Rows as a fitted model reads them. The keywords are fields of a `Request`."""
    request = {"schema": model.reading_schema, "classify": model.classes is not None} | request
    return open_arguments(X, roles, new_request(read_options, **request), owner)


def warn_caller(messages: Iterable[str]) -> None:
    """Warn of each, at the user's own line."""
    for message in messages:
        warnings.warn(InputWarning(message), stacklevel=_caller())


def _caller() -> int:
    """The stack level of the first frame outside this package."""
    frame, level, home = inspect.currentframe(), 0, os.path.dirname(os.path.dirname(__file__))
    while frame is not None and frame.f_code.co_filename.startswith((home, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    return level


def _is_name(role: str, value: Any, labels: list[Any]) -> bool:
    """A number names a column only as the target, since elsewhere it is every row's value."""
    is_single = pd.api.types.is_scalar(value) and (role == "target" or not isinstance(value, Real))
    could_be_label = is_single or isinstance(value, tuple)
    return isinstance(value, str) or (could_be_label and any(_same(value, x) for x in labels))


def _same(value: Any, label: Any) -> bool:
    return isinstance(value, tuple) == isinstance(label, tuple) and str(value) == str(label)


def _values(role: str, values: Any) -> Any:
    if role != "target" and isinstance(values, Real):
        return float(values)
    if is_lazy(values):
        return values
    if scipy.sparse.issparse(values):
        raise InputError(f"{COLUMN_ARGUMENTS[role]} must be dense")
    values = np.asarray(values)
    if role != "target":
        return float(values) if values.ndim == 0 else values
    if values.dtype.kind == "c":
        raise InputError("Complex data not supported: the target y must be real")
    return column_or_1d(values, warn=True) if values.ndim != 1 else values


def _check_categorical(labels: list[Any], request: Request) -> None:
    texts = set(map(str, labels))
    for word in request.columns.categorical:
        if word not in texts and word.lstrip("-").isdigit():
            raise InputError(f"categorical takes columns' names, and X has none named {word}")


def _checked_array(X: Any, kind: InputKind, request: Request) -> tuple[Any, InputKind]:
    """X after scikit-learn's checks of shape and type, or as a frame if it holds categories.

    Its values are checked within the first pass.
    """
    if request.absorbed:
        raise InputError("absorb names columns, so X must be a frame or a file")
    if _holds_categories(X, kind, request):
        words = request.columns.categorical
        names = tuple(f"x{word}" if word.isdigit() else word for word in words)
        request.columns, request.nameless = replace(request.columns, categorical=names), True
        return as_table(X, kind, _array_columns(request.schema) if request.schema else None)
    if request.schema is None:
        plain = replace(request.columns, categorical=(), drop_first=False, formula=None)
        if (plain, request.options) != (Columns(), ReadOptions()):
            raise InputError("read_options applies to frames and files, and X is an array")
    if kind is InputKind.LAZY_ARRAY:
        return X, kind
    if kind is InputKind.SPARSE and X.ndim == 2:
        X = X.tocsr()
    return check_array(X, accept_sparse="csr", ensure_all_finite=False, input_name="X"), kind


def _array_columns(schema: Schema) -> list[str]:
    """A formula need not use all the columns of the array that it was fitted to."""
    return list(schema.layout if schema.formula and schema.positional else schema.source_names)


def _holds_categories(X: Any, kind: InputKind, request: Request) -> bool:
    """Whether an array's columns are a table's, and not yet the features."""
    schema: Schema | None = request.schema
    if request.has_new_formula or (schema and schema.formula):
        return kind is not InputKind.SPARSE
    if schema is None:
        return bool(request.columns.categorical)
    if not any(column.is_text for column in schema.inputs) or kind is InputKind.SPARSE:
        return False
    shape = X.shape if hasattr(X, "shape") else np.shape(X)
    is_encoded = len(schema.inputs) == schema.n_features and not schema.positional
    return tuple(shape[1:]) == (len(schema.inputs),) and not is_encoded
