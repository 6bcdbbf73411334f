"""pandas frames, through the same encoding as files."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pyarrow as pa

from lss_dask.block import Features
from lss_dask.data.columns.cells import CellError, kind_of
from lss_dask.data.columns.encode import Encoder
from lss_dask.data.columns.inference import check_profile, check_width, make_input, unusable
from lss_dask.data.columns.plan import Header, Plan, make_plan
from lss_dask.data.columns.profile import Profile, merge_profiles, profile_table
from lss_dask.data.limits import MAX_LEVELS
from lss_dask.data.names import Names
from lss_dask.data.request import Request
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError

__all__ = ["Profile", "encode_frame", "merge_profiles", "profile_frame", "schema_from_profile"]


def profile_frame(frame: Any) -> Profile:
    """The kinds and levels of a frame's columns. Missing or infinite values are an error."""
    names = Names([str(name) for name in frame.columns], "X").names
    columns = {name: _to_arrow(frame.iloc[:, i], name) for i, name in enumerate(names)}
    kinds = {name: kind_of(column.type) for name, column in columns.items()}
    for name, kind in kinds.items():
        if kind in ("date", "other"):
            raise InputError(
                f"column {name!r} of X has type {columns[name].type}: drop it, or turn it into "
                "numbers or a category"
            )
        _refuse_nulls(columns[name], name)
    declared = frozenset(name for name in names if pa.types.is_dictionary(columns[name].type))
    plan = Plan(kinds, {name: name for name in names}, tuple(names), declared=declared)
    profile = _profile(columns, plan)[1]
    _refuse_gaps(profile)
    # An empty partition's types are often made up, and must not clash with the real ones.
    blank = {name: replace(seen, kind="unknown") for name, seen in profile.columns.items()}
    return profile if len(frame) else replace(profile, columns=blank)


def schema_from_profile(profile: Profile) -> Schema:
    """Numbers and booleans give one feature each; text and categories, one for each level."""
    if profile.n_rows == 0 or not profile.columns:
        raise InputError(f"X has {profile.n_rows} rows and {len(profile.columns)} columns")
    declared = frozenset(name for name, seen in profile.columns.items() if seen.limit == MAX_LEVELS)
    plan = Plan({}, {}, tuple(profile.columns), declared=declared)
    for name, seen in profile.columns.items():
        if reason := unusable(name, seen, plan):
            raise InputError(
                f"column {name!r} of X cannot be a feature: {reason.partition(' (see')[0]}. "
                "Drop it, or give it the category dtype to have it one-hot encoded"
            )
    inputs = tuple(
        make_input(name, seen, plan, Request()) for name, seen in profile.columns.items()
    )
    schema = Schema(inputs, missing="error")
    check_width(schema.n_features, "X")
    return schema


def encode_frame(frame: Any, schema: Schema) -> Features:
    """The frame's columns, found by name, as a matrix of shape (len(frame), schema.n_features)."""
    positions = {str(name): i for i, name in enumerate(frame.columns)}
    Names([str(name) for name in frame.columns], "X")  # refuses repeated names
    request = Request(schema=replace(schema, offset=None, exposure=None), need_target=False)
    plan = make_plan(Header("X", dict.fromkeys(positions, "unknown")), request)
    columns = {
        name: _to_arrow(frame.iloc[:, positions[name]], name) for name in plan.sources.values()
    }
    table, profile = _profile(columns, plan)
    if schema.missing == "error":
        for name, column in columns.items():
            _refuse_nulls(column, name)
        _refuse_gaps(profile)
    check_profile(schema, plan, profile, "fill", lambda error: error.at("X"))
    return Encoder.for_profile(schema, plan, profile).matrix([table])


def _to_arrow(series: Any, name: str) -> Any:
    try:
        if str(series.dtype).startswith("Sparse"):
            series = series.sparse.to_dense()
        elif str(series.dtype) == "category" and str(series.cat.categories.dtype)[:8] == "interval":
            series = series.cat.rename_categories(str)
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError) as error:
        raise InputError(f"column {name!r} of X is not all numbers or all text: {error}") from error


def _profile(columns: dict[str, Any], plan: Plan) -> tuple[pa.Table, Profile]:
    try:
        return profile_table(plan.conform(columns), plan)
    except CellError as error:
        raise InputError(f"column {error.column!r} of X: {error.problem}") from None


def _refuse_nulls(column: Any, name: str) -> None:
    if column.null_count:
        raise _missing(name)


def _refuse_gaps(profile: Profile) -> None:
    for name, seen in profile.columns.items():
        if seen.missing and seen.kind != "text":  # empty text is a level
            raise _missing(name)


def _missing(name: str) -> InputError:
    return InputError(f"column {name!r} of X contains NaN or missing values: fill or drop them")
