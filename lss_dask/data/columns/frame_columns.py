"""The columns of any library's frame: their names and kinds, and their values in Arrow."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from narwhals import dependencies as libraries

from lss_dask.block import Array
from lss_dask.data.columns.cells import (
    CellError,
    kind_of,
    kind_of_lists,
    only_chunk,
    ordered_columns,
)
from lss_dask.data.columns.plan import ColumnPlan, Header
from lss_dask.data.columns.timestamps import zones_of
from lss_dask.data.names import Names
from lss_dask.data.request import Request
from lss_dask.data.schema import Schema

# What pandas finds in a column of objects, and the kind that it is.
_OBJECTS = {
    **dict.fromkeys(("floating", "integer", "mixed-integer-float", "decimal"), "number"),
    **dict.fromkeys(("date", "datetime", "datetime64", "time", "timedelta", "period"), "date"),
    "string": "text",
    "bytes": "text",
    "boolean": "boolean",
}
_SEQUENCES = (list, tuple, set, np.ndarray)


def is_frame(X: Any) -> bool:
    return (
        libraries.is_pandas_dataframe(X)
        or libraries.is_polars_dataframe(X)
        or libraries.is_pyarrow_table(X)
        or libraries.is_dask_dataframe(X)
        or is_streamed(X)
    )


def is_streamed(X: Any) -> bool:
    return libraries.is_polars_lazyframe(X)


def labels_of(frame: Any) -> list[Any]:
    if libraries.is_pyarrow_table(frame):
        return frame.column_names
    return frame.collect_schema().names() if is_streamed(frame) else list(frame.columns)


def frame_header(frame: Any, request: Request) -> tuple[Header, dict[str, Any]]:
    """The frame's header, and each column's label in the frame, by name.

    A label that is not text is named by its text. But plain numbers under such labels stand for
    a matrix, and are x0, x1, ... as its columns are; the labels still find them later.
    """
    labels = labels_of(frame)
    texts = list(Names([str(label) for label in labels], "X").names)
    kinds, declared = _kinds(frame, labels)
    is_labelled = all(isinstance(label, str) for label in labels)
    names, positional, own_labels = texts, False, list[str]()
    if request.schema is not None:
        names, positional = _names_for(request.schema, texts, labels)
    elif not is_labelled and set(kinds) <= {"number", "boolean"} and not request.names_columns:
        names, positional, own_labels = [f"x{j}" for j in range(len(labels))], True, texts
    header = Header("X", dict(zip(names, kinds, strict=True)), positional, labels=tuple(own_labels))
    values = {names[j]: kind for j in declared if (kind := _value_kind(frame, labels[j]))}
    header = replace(header, declared=frozenset(names[j] for j in declared), values=values)
    header = replace(header, zones=zones_of(dict(zip(names, _types(frame), strict=True))))
    if request.has_new_formula or request.where:
        own = frozenset(names[j] for j in declared if _has_order(frame, labels[j]))
        single = frozenset(compress(names, _are_single(frame)))
        header = replace(header, ordered=own, single=single)
    return header, dict(zip(names, labels, strict=True))


def _names_for(schema: Schema, texts: list[str], labels: list[Any]) -> tuple[list[str], bool]:
    """The names under which a model will look for the columns; whether to go by position."""
    has_names = any(isinstance(label, str) for label in labels)
    is_matrix = labels == list(range(len(labels)))
    if schema.labels and (set(texts) & set(schema.labels) or not (has_names or is_matrix)):
        found = [Names(texts, "X").require(label, "the model") for label in schema.labels]
        renamed = dict(zip(found, schema.input_names, strict=True))
        return [renamed.get(text, f"({text})") for text in texts], False
    is_nameless = not has_names and (is_matrix or schema.is_array or schema.positional)
    return texts, is_nameless and not set(texts) & set(schema.source_names)


def _kinds(frame: Any, labels: list[Any]) -> tuple[list[str], list[int]]:
    """Each column's kind, and the positions of those whose type says that they are categories."""
    if libraries.is_pyarrow_table(frame):
        types = frame.schema.types
        declared = [j for j, dtype in enumerate(types) if pa.types.is_dictionary(dtype)]
        return list(map(kind_of, types)), declared
    if libraries.is_pandas_dataframe(frame) or libraries.is_dask_dataframe(frame):
        types = list(frame.dtypes)
        declared = [j for j, dtype in enumerate(types) if isinstance(dtype, pd.CategoricalDtype)]
        return [_pandas_kind(frame, *pair) for pair in zip(labels, types, strict=True)], declared
    types = nw.from_native(frame).collect_schema().dtypes()
    declared = [j for j, dtype in enumerate(types) if dtype in (nw.Categorical, nw.Enum)]
    return list(map(_kind, types)), declared


def _kind(dtype: Any) -> str:
    if dtype.is_numeric():
        return "number"
    if dtype in (nw.String, nw.Categorical, nw.Enum, nw.Binary):
        return "text"
    if dtype in (nw.List, nw.Array):
        return kind_of_lists(_kind(dtype.inner))
    if dtype.is_temporal():
        return "date"
    return "boolean" if dtype == nw.Boolean else "unknown" if dtype == nw.Unknown else "other"


def _pandas_kind(frame: Any, label: Any, dtype: Any) -> str:
    if isinstance(dtype, pd.ArrowDtype):
        return kind_of(dtype.pyarrow_dtype)
    if isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
        return "text"
    if pd.api.types.is_object_dtype(dtype):
        is_at_hand = libraries.is_pandas_dataframe(frame)
        found = pd.api.types.infer_dtype(frame[label], skipna=True) if is_at_hand else ""
        if found == "mixed" and isinstance((cells := frame[label].dropna()).iloc[0], _SEQUENCES):
            elements = (e for cell in cells if isinstance(cell, _SEQUENCES) for e in cell)
            first = next((e for e in elements if np.ndim(e) or not pd.isna(e)), "")
            return "list" if isinstance(first, str) else "unknown"
        return _OBJECTS.get(found, "unknown")
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return "date"
    return "boolean" if dtype.kind == "b" else "number" if dtype.kind in "fiu" else "other"


def column_of(frame: Any, label: Any, name: str, as_values: bool = False) -> Any:
    """One column of a frame in memory. With `as_values`, a category is the values it stands for."""
    if libraries.is_pandas_dataframe(frame):
        column = _from_pandas(frame[label], name)
    elif libraries.is_pyarrow_table(frame):
        column = only_chunk(frame[label])
    else:
        series = nw.from_native(frame, eager_only=True).get_column(label)
        if series.dtype in (nw.Int128, nw.UInt128):  # Arrow has none, and text loses no digit
            series = series.cast(nw.String)
        column = series.to_arrow()
    if as_values and pa.types.is_dictionary(column.type):
        return column if kind_of(column.type.value_type) == "text" else column.dictionary_decode()
    return column


def _are_single(frame: Any) -> list[bool]:
    """Which columns are float32, in any library's spelling of that type."""
    return [str(dtype).lower() in ("float", "float32", "float[pyarrow]") for dtype in _types(frame)]


def _types(frame: Any) -> list[Any]:
    if libraries.is_pyarrow_table(frame):
        return frame.schema.types
    return list(frame.collect_schema().dtypes() if is_streamed(frame) else frame.dtypes)


def _has_order(frame: Any, label: Any) -> bool:
    """Whether a category lists its levels as someone chose, and not as the rows happen to come."""
    if libraries.is_pyarrow_table(frame):
        return label in ordered_columns(frame.schema)
    return hasattr(frame, "iloc") or nw.from_native(frame).collect_schema()[label] == nw.Enum


def _value_kind(frame: Any, label: Any) -> str | None:
    """The kind of the values behind a category, where its type tells."""
    if libraries.is_pyarrow_table(frame):
        return kind_of(frame.schema.field(label).type.value_type)
    dtype = frame.dtypes[label] if hasattr(frame, "iloc") else None
    categories = getattr(dtype, "categories", None)
    if categories is None or not len(categories):
        return None
    return {"b": "boolean", **dict.fromkeys("fiu", "number")}.get(categories.dtype.kind)


def _from_pandas(series: Any, name: str) -> Any:
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    elif isinstance(getattr(series.dtype, "categories", None), pd.IntervalIndex):
        series = series.cat.rename_categories(str)
    elif isinstance(series.dtype, pd.IntervalDtype | pd.PeriodDtype):
        series = series.astype("string")
    with suppress(pa.ArrowException, OverflowError):
        return pa.array(series, from_pandas=True)
    try:  # an empty NumPy array has a type too, which may not be that of the other rows' lists
        cells = [cell.tolist() if isinstance(cell, np.ndarray) else cell for cell in series]
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError) as error:
        raise CellError(0, name, f"it is not all numbers or all text ({error})") from None


def plain_numbers(frame: Any, plan: ColumnPlan, labels: Mapping[str, Any]) -> Array | None:
    """The features of a pandas frame that has only NumPy's numbers: often a view, not a copy."""
    if not libraries.is_pandas_dataframe(frame) or plan.spelling.missing_codes or plan.watched:
        return None
    if not plan.features or any(plan.kinds[name] != "number" for name in plan.features):
        return None
    chosen = frame[[labels[plan.sources[name]] for name in plan.features]]
    types = set(chosen.dtypes)
    if not all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in types):
        return None
    return chosen.to_numpy(np.float32 if types == {np.dtype(np.float32)} else float)
