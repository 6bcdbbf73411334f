"""The files and row groups that a filter rules out, going by their paths and statistics alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array
from lss_dask.data.columns.cells import CellError, Spelling, conform, kind_of, level_texts
from lss_dask.data.columns.kept_rows import missing_rows, truth
from lss_dask.data.columns.timestamps import conform_time
from lss_dask.data.data_file import DataFile
from lss_dask.data.formula.computed import read_leaf
from lss_dask.data.formula.expression import COMPARISONS, Expression
from lss_dask.data.formula.syntax import parse_condition
from lss_dask.data.names import fold

# For a column's name, the least and greatest value in each piece; or None where they are unknown.
Ranges = Callable[[str], Sequence[tuple[Any, Any] | None]]


def matching_files(files: Sequence[DataFile], where: str | None) -> list[DataFile]:
    """The files whose KEY=VALUE folders do not rule them out."""
    if not (where and files):
        return list(files)
    keys = [{fold(key): text for key, text in file.hive_keys.items()} for file in files]

    def ranges(name: str) -> list[tuple[str, str] | None]:
        return [(own[fold(name)],) * 2 if fold(name) in own else None for own in keys]

    may = may_match(parse_condition(where).expression, ranges)
    return [file for file, is_kept in zip(files, may, strict=True) if is_kept]


def may_match(condition: Expression, ranges: Ranges) -> Array:
    """For each piece, whether any of its rows may meet the condition."""

    def constant(node: Expression) -> Array:
        lows, highs = _ends(node, ranges)
        return np.where(lows == highs, lows, np.nan)

    def evaluate(node: Expression) -> Array:
        leaves = [argument for argument in node.args if argument.op != "constant"]
        if node.op not in COMPARISONS or len(leaves) != 1 or leaves[0].args:
            return node.evaluate(constant)
        lows, highs = _ends(leaves[0], ranges)
        value = next(argument.value for argument in node.args if argument.op == "constant")
        nearest = np.clip(value, lows, highs)  # the only place between where == can differ
        low, high, near = (node.evaluate(lambda _, x=x: x) for x in (lows, highs, nearest))  # type: ignore[misc]
        return np.where((low == high) & (low == near), low, np.nan)

    with np.errstate(all="ignore"):
        return truth(condition, evaluate) != 0


def _ends(node: Expression, ranges: Ranges) -> tuple[Array, Array]:
    """The least and greatest value of a leaf or an `in` node in each piece, or NaN."""
    (leaf,) = node.leaves()
    pairs = ranges(leaf.value)
    try:
        raw = pa.array([end for pair in pairs for end in pair or (None, None)])
        cells = _conformed(raw, leaf)
    except (CellError, OverflowError, pa.ArrowException):  # the read will tell what is wrong
        return np.full(len(pairs), np.nan), np.full(len(pairs), np.nan)
    values = read_leaf({leaf.value: pa.chunked_array([cells])}, node)
    is_known = ~missing_rows(cells)
    if leaf.op == "text":  # 3.0 may be read as the level 3
        texts = cells.dictionary_decode()
        is_known &= pc.equal(level_texts(texts), texts).to_numpy(zero_copy_only=False)
    if leaf.op == "text" or kind_of(raw.type) == "text":  # stored texts sort otherwise than values
        is_known &= np.repeat([bool(pair) and len(set(pair or ())) == 1 for pair in pairs], 2)
    values = np.where(is_known, values, np.nan)
    return values[::2], values[1::2]


def _conformed(raw: pa.Array, leaf: Expression) -> pa.Array:
    if leaf.op == "time":
        return conform_time(raw, "", Spelling())
    return conform(raw, "text" if leaf.op == "text" else "unknown", "", Spelling())
