"""Columns that a formula computes from a conformed table's own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array
from lss_dask.data.columns.cells import (
    CellError,
    LazyTable,
    Spelling,
    conform,
    missing_cells,
    only_chunk,
    to_floats,
)
from lss_dask.data.columns.times import are_times, shortest_times
from lss_dask.data.formula.dates import PARTS
from lss_dask.data.formula.expression import Expression


@dataclass(frozen=True)
class Computed:
    """Numbers, or with `is_text` the levels that they spell."""

    expression: Expression
    is_text: bool = False

    def missing(self, table: Any) -> Array:
        columns = (only_chunk(table[name]) for name in self.expression.columns)
        return reduce(np.logical_or, map(missing_cells, columns))

    def cells(self, table: Any, name: str, check: bool = False) -> pa.Array:
        """The column. With `check`, a value that is neither finite nor missing is an error."""
        with np.errstate(all="ignore"):
            values = self.expression.evaluate(partial(read_leaf, table))
        missing = self.missing(table)
        if check and not (is_sound := np.isfinite(values) | missing).all():
            row, columns = int(is_sound.argmin()), self.expression.columns
            found = " and ".join(f"{c} is {table[c][row].as_py()}" for c in columns)
            advice = ": a logarithm needs values above 0 (see log1p)" if "log" in name else ""
            if any(node.op in PARTS for node in self.expression.nodes()):
                advice = advice or ": times are in seconds since 1970, and within the year 9999"
            problem = f"the formula's {name} is not finite where {found}{advice}"
            raise CellError(row, columns[0], problem)
        cells = pa.array(values.astype(float, copy=False), mask=missing if missing.any() else None)
        if self.expression.op == "cut":
            cells = pa.DictionaryArray.from_arrays(
                pa.array(values, mask=missing | np.isnan(values)).cast(pa.int32()),
                self.expression.value.labels,
            )
        return conform(cells, "text", name, Spelling()) if self.is_text else cells


def with_computed_columns(table: Any, computed: Mapping[str, Computed]) -> LazyTable:
    """A table that has been checked, with the columns that the formula computes from it."""

    def column(name: str) -> pa.ChunkedArray:
        own = computed.get(name)
        return pa.chunked_array([own.cells(table, name)]) if own else table[name]

    return LazyTable(table.num_rows, column)


def read_leaf(table: Any, node: Expression) -> Array:
    """The values of a node that `Expression.evaluate` reads."""
    if node.op != "in":
        return to_floats(only_chunk(table[node.value])).astype(float, copy=False)
    cells = only_chunk(table[node.args[0].value])
    if not isinstance(cells, pa.DictionaryArray):  # whole numbers, or no value at all
        cells = conform(cells, "text", "", Spelling())
    return to_floats(is_among(cells.dictionary, pa.array(node.value)))[cells.indices.to_numpy()]


def is_among(texts: pa.Array, levels: pa.Array) -> pa.Array:
    """Which texts are among the levels. A date equals its own midnight."""
    if are_times(levels):
        texts, levels = shortest_times(texts), shortest_times(levels)
    return pc.is_in(texts, levels)
