"""Python inputs, with the schema that describes their columns."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.utils.validation import check_array, column_or_1d

from lss_dask.data import frames
from lss_dask.data.schema import Schema
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.inputs import as_dataset, is_lazy, map_partitions
from lss_dask.engine.runner import reduce_tree
from lss_dask.errors import InputError


def is_frame(X: Any) -> bool:
    return hasattr(X, "columns") and hasattr(X, "iloc")


def open_rows(
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    *,
    classify: bool = False,
    schema: Schema | None = None,
    owner: str = "the model",
) -> tuple[Dataset, Schema]:
    """The rows as a data set. Without a `schema`, one is made, and text is one-hot encoded.

    Finding the levels of a Dask frame's text columns takes a pass, which is counted.
    """
    X = X if is_frame(X) or is_lazy(X) else _checked(X)
    if y is not None and not is_lazy(y):
        y = _checked_target(y)
    split: Callable[..., Dataset] = partial(
        as_dataset, X, y, sample_weight, offset, classify=classify
    )
    if not is_frame(X) or _is_plain(X, schema):
        data = split()
        named = is_frame(X) and all(isinstance(name, str) for name in X.columns)
        schema = schema or Schema.for_array(data.n_features, list(X.columns) if named else None)
        if data.n_features != schema.n_features:
            raise InputError(
                f"X has {data.n_features} features, but {owner} is expecting "
                f"{schema.n_features} features as input"
            )
        return data, schema
    scans = 0
    if schema is None and dask.is_dask_collection(X):
        profile = reduce_tree(*map_partitions(X, frames.profile_frame), frames.merge_profiles)
        schema, scans = frames.schema_from_profile(profile), 1
    schema = schema or frames.schema_from_profile(frames.profile_frame(X))
    data = split(encode=partial(frames.encode_frame, schema=schema), n_features=schema.n_features)
    data.count_passes(scans)
    return data, schema


def _is_plain(frame: Any, schema: Schema | None) -> bool:
    """Whether a frame's columns are the features as they stand."""
    if not all(pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes):
        return False
    if schema is None or schema.is_array:
        return True
    if not any(isinstance(name, str) for name in frame.columns) and not schema.positional:
        return frame.shape[1] == schema.n_features == len(schema.inputs)
    return schema.missing == "error" and list(frame.columns) == list(schema.feature_names)


def _checked(X: Any) -> Any:
    """scikit-learn's checks of shape and type. The values are checked within the first pass."""
    if scipy.sparse.issparse(X) and X.ndim == 2:
        X = X.tocsr()
    return check_array(X, accept_sparse="csr", ensure_all_finite=False, input_name="X")


def _checked_target(y: Any) -> Any:
    if scipy.sparse.issparse(y):
        raise InputError("the target y must be dense")
    y = np.asarray(y)
    if y.dtype.kind == "c":
        raise InputError("Complex data not supported: the target y must be real")
    return column_or_1d(y, warn=True) if y.ndim != 1 else y
