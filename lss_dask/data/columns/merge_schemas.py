"""One schema for summaries that were built apart, whose levels and classes may differ."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array
from lss_dask.data.features import Input
from lss_dask.data.levels.order import sorted_levels
from lss_dask.data.schema import ROLES, Schema
from lss_dask.errors import InputError, option


def common_schema(first: Schema, second: Schema) -> Schema:
    """All the levels and classes of both. A level that a day lacks is a column of zeros there."""
    if first == second:
        return first
    for role in ROLES:
        if (mine := getattr(first, role)) != (theirs := getattr(second, role)):
            _refuse(f"the {role} is {mine!r} in one and {theirs!r} in the other")
    if first.formula or second.formula:
        if first.encoding != second.encoding:
            _refuse("their formulas, or the knots and base levels that those found, differ")
        pairs = zip(first.plain.inputs, second.plain.inputs, strict=True)
        inputs = tuple(a.with_levels(b.levels) if a.kind == "category" else a for a, b in pairs)
        classes = _common_classes(first.classes, second.classes)
        return first.with_plain(replace(first.plain, inputs=inputs, classes=classes))
    others = {column.name: column for column in second.inputs}
    if lone := sorted(others.keys() ^ {column.name for column in first.inputs}):
        _refuse(f"only one has the column {lone[0]!r}")
    units = dict(second.units)
    for name, unit in first.units:
        if units.get(name, unit) != unit:
            _refuse(f"{name!r} is in {unit!r} in one and in {units[name]!r} in the other")
    inputs = tuple(_common_input(column, others[column.name]) for column in first.inputs)
    return replace(first, inputs=inputs, classes=_common_classes(first.classes, second.classes))


def column_positions(schema: Schema, common: Schema) -> Array:
    """Where each of the schema's features lies in the common one."""
    homes = {column.name: (own.start, column) for column, own in common.spans}
    found = [np.empty(0, np.intp)]
    for column in schema.inputs:
        start, home = homes[column.name]
        found.append(start + column.positions_in(home).astype(np.intp))
    return np.concatenate(found)


def _common_input(mine: Input, theirs: Input) -> Input:
    name = mine.name
    if mine.kind != theirs.kind:
        _refuse(f"{name!r} is a {mine.kind} in one and a {theirs.kind} in the other")
    if mine.tokens != theirs.tokens:
        _refuse(f"{name!r} is split into levels in different ways")
    if mine.kind == "category":
        if mine.baseline != theirs.baseline:
            _refuse(f"{name!r} omits {mine.baseline!r} in one, {theirs.baseline!r} in the other")
        levels = sorted_levels(pc.unique(pa.chunked_array([mine.levels, theirs.levels])))
        return replace(mine, width=len(levels), levels=levels)
    # Sparse text files name only the features that they use, so their widths may differ.
    may_grow = mine.kind == "array" and mine.first_index is not None
    if mine.first_index != theirs.first_index:
        _refuse("their features are numbered from different indices")
    if mine.width != theirs.width and not may_grow:
        _refuse(f"{name!r} has {mine.width} columns in one and {theirs.width} in the other")
    return mine if mine.width >= theirs.width else theirs


def _common_classes(mine: list[Any] | None, theirs: list[Any] | None) -> list[Any] | None:
    if mine == theirs:
        return mine
    if mine is None or theirs is None:
        _refuse("the target holds class labels in one and numbers in the other")
    try:
        return sorted({*mine, *theirs})
    except TypeError:
        _refuse("the class labels are text in one and numbers in the other")


def _refuse(reason: str) -> NoReturn:
    raise InputError(
        f"the sketches' columns do not match: {reason}. Build one of them again with "
        f"{option('like', 'OTHER_SKETCH')}, which reads its data with the other's columns"
    )
