"""Conformed tables to blocks: numbers are filled, and text becomes codes."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import scipy.sparse

from lss_dask.block import Array, Block, Features
from lss_dask.data.columns.carried import carried_values
from lss_dask.data.columns.cells import label_texts, only_chunk, to_floats
from lss_dask.data.columns.plan import ColumnPlan
from lss_dask.data.columns.profile import ColumnProfile, TableProfile, profile_table, weight_of
from lss_dask.data.columns.sets import count_matrix, members_of
from lss_dask.data.features import Input
from lss_dask.data.formula.computed import Computed, with_computed_columns
from lss_dask.data.formula.design import FormulaDesign
from lss_dask.data.levels.search import Vocabulary, positions
from lss_dask.data.schema import Schema
from lss_dask.matrix.mixed import Coded, MixedMatrix, code_type


class Table(Protocol):
    """The part of an Arrow table's interface that the encoder uses. It reads each column once."""

    @property
    def num_rows(self) -> int: ...

    def __getitem__(self, name: str) -> pa.ChunkedArray: ...


@dataclass(frozen=True, eq=False)
class SideBySide:
    """A table whose columns `names` already lie in one matrix, which a block can take as it is."""

    names: tuple[str, ...]
    numbers: Array
    others: pa.Table

    @property
    def num_rows(self) -> int:
        return len(self.numbers)

    def __getitem__(self, name: str) -> pa.ChunkedArray:
        if name in self.others.column_names:
            return self.others[name]
        return pa.chunked_array([self.numbers[:, self.names.index(name)]])


def side_by_side(
    names: tuple[str, ...],
    numbers: Array,
    others: pa.Table,
    plan: ColumnPlan,
    weight: Array | None = None,
    totals: Array | None = None,
) -> tuple[Table, TableProfile]:
    """`profile_table` of a matrix and other columns. `totals` are the matrix's column sums."""
    table, n = SideBySide(names, numbers, others), len(numbers)
    with np.errstate(all="ignore"):
        totals = numbers.sum(axis=0, dtype=np.float64) if totals is None else totals
    weight = weight_of(others, plan) if weight is None else weight
    if np.isfinite(totals).all() and (weight is None or weight.all()):
        profile = profile_table(others, plan.only(others.column_names))[1]
        if not profile.n_dropped:
            single = numbers.dtype == np.float32
            columns = {
                name: ColumnProfile("number", total=total, count=n, single=single)
                for name, total in zip(names, totals.tolist(), strict=True)
            }
            return table, TableProfile(n, columns=columns | dict(profile.columns))
    return profile_table(pa.table({name: table[name] for name in plan.sources}), plan, weight)


@dataclass(frozen=True)
class Encoder:
    """Turns tables into a block. Only the `imputed` columns are searched for missing values.

    `vocabularies` stand in for the schema's levels, so that a task need not carry those. With a
    formula or sets, the schema has its variables, and `design` makes the features of them.
    """

    schema: Schema
    imputed: frozenset[str]
    roles: Mapping[str, str] = field(default_factory=dict)
    dtype: type = np.float64
    vocabularies: Mapping[str, Vocabulary] = field(default_factory=dict)
    computed: Mapping[str, Computed] = field(default_factory=dict)
    design: FormulaDesign | None = None
    carried: Mapping[str, str] = field(default_factory=dict)

    @staticmethod
    def for_profile(schema: Schema, plan: ColumnPlan, profile: TableProfile) -> Encoder:
        n_rows, design = max(profile.n_rows, 1), None
        if schema.formula or schema.has_sets:
            sets = (column.name for column in schema.plain.inputs if column.is_set)
            counts = {name: profile.columns[name].count for name in sets}
            design = FormulaDesign.of(schema, {n: k / n_rows for n, k in counts.items() if k})
        schema = schema.plain.named()
        seen = {column.name: profile.columns[column.name] for column in schema.inputs}
        imputed = frozenset(name for name, column in seen.items() if column.missing)
        single = all(seen[c.name].single for c in schema.inputs)
        levels = {c.name: Vocabulary.of(c.levels) for c in schema.inputs if c.kind == "category"}
        inputs = tuple(replace(c, levels=None) if c.name in levels else c for c in schema.inputs)
        dtype = np.float32 if single and not design else np.float64
        bare = replace(schema, inputs=inputs)
        return Encoder(
            bare, imputed, plan.roles, dtype, levels, plan.computed, design, plan.carried
        )

    @property
    def row_bytes(self) -> int:
        of_X = sum(
            np.dtype(code_type(column.width)).itemsize
            if column.is_text
            else np.dtype(self.dtype).itemsize * column.width
            for column in self.schema.inputs
        )
        return (self.design.row_bytes if self.design else of_X) + 8 * len(self.roles)

    def block(self, tables: Sequence[Table]) -> Block:
        if self.computed:
            tables = [with_computed_columns(table, self.computed) for table in tables]
        vectors = {role: self._vector(tables, role) for role in self.roles}
        with np.errstate(all="ignore"):  # a row of weight 0 may have any exposure
            offset = np.log(vectors["exposure"]) if "exposure" in vectors else vectors.get("offset")
        X = self.matrix(tables)
        if self.design:
            X = self.design(X, [self._set(tables, c) for c in self.schema.inputs if c.is_set])
        carried = tuple(self._carried(tables, *pair) for pair in self.carried.items())
        return Block(X, vectors.get("target"), vectors.get("weight"), offset, carried)

    def matrix(self, tables: Sequence[Table]) -> Features:
        """A NumPy array if every column holds numbers, and else a `MixedMatrix`. It lacks sets."""
        inputs = [column for column in self.schema.inputs if not column.is_set]
        n_rows = sum(table.num_rows for table in tables)
        ready = self._ready_numbers(tables)
        numbers = self._room_for_numbers(n_rows) if ready is None else ready
        codes: dict[str, Array] = {
            c.name: np.empty(n_rows, code_type(c.width)) for c in inputs if c.is_text
        }
        first_row = 0
        for table in (table for table in tables if table.num_rows):
            rows, slot = slice(first_row, first_row + table.num_rows), 0
            first_row = rows.stop
            for column in inputs:
                if column.is_text:
                    codes[column.name][rows] = self._codes(only_chunk(table[column.name]), column)
                elif ready is None:
                    cells = only_chunk(table[column.name])
                    numbers[rows, slot : slot + column.width] = self._numbers(cells, column)
                    slot += column.width
        if not codes:
            return numbers
        spans = self.schema.spans
        categories = tuple(
            Coded(codes[c.name], own.start, c.width) for c, own in spans if c.is_single
        )
        places = [j for c, own in spans if not c.is_text for j in range(own.start, own.stop)]
        return MixedMatrix(numbers, np.array(places, int), categories, self.schema.n_features)

    def _carried(self, tables: Sequence[Table], name: str, kind: str) -> Array:
        columns = [pa.nulls(0), *(only_chunk(table[name]) for table in tables if table.num_rows)]
        return np.concatenate([carried_values(cells, kind) for cells in columns])

    def _set(self, tables: Sequence[Table], column: Input) -> Features:
        """How often each row has each of a set's levels, as a CSR array."""
        parts = [scipy.sparse.csr_array((0, column.width))]
        for table in (table for table in tables if table.num_rows):
            ends, members = members_of(only_chunk(table[column.name]))
            parts.append(count_matrix(ends, self._codes(members, column), column.width))
        return parts[1] if len(parts) == 2 else scipy.sparse.vstack(parts, format="csr")

    def _ready_numbers(self, tables: Sequence[Table]) -> Array | None:
        """The matrix of numbers, if the table has one already. It has no missing values."""
        if len(tables) != 1 or not isinstance(table := tables[0], SideBySide):
            return None
        names = tuple(column.name for column in self.schema.inputs if not column.is_text)
        return table.numbers.astype(self.dtype, copy=False) if table.names == names else None

    def _room_for_numbers(self, n_rows: int) -> Array:
        inputs = self.schema.inputs
        width = sum(column.width for column in inputs if not column.is_text)
        in_vectors = sum(column.width for column in inputs if column.kind == "vector")
        # The order in which most values already lie, so that they are copied in runs.
        order: Any = "C" if 2 * in_vectors > width else "F"
        # Arrow's pool reuses the last block's memory, which the system would have to clear anew.
        buffer = pa.allocate_buffer(n_rows * width * np.dtype(self.dtype).itemsize)
        return np.ndarray((n_rows, width), self.dtype, buffer, order=order)

    def _codes(self, cells: pa.Array, column: Input) -> Array:
        """Each row's feature within its column, or -1 for none."""
        known = self.vocabularies.get(column.name)
        levels = column.levels if known is None else known.levels
        if pa.types.is_int64(cells.type):
            return positions(cells, levels)
        if not isinstance(cells, pa.DictionaryArray):  # no value at all in this stretch of the data
            cells = pa.DictionaryArray.from_arrays(np.zeros(len(cells), np.int32), pa.array([""]))
        if column.kind == "category":
            return _look_up(cells, levels)
        words = cells.dictionary.cast(pa.binary()).to_pylist()
        hashes = np.fromiter(map(zlib.crc32, words), np.int64, len(words))
        return (hashes % column.width)[cells.indices.to_numpy()]

    def _numbers(self, cells: pa.Array, column: Input) -> Array:
        values = to_floats(cells).reshape(len(cells), -1)
        if column.name in self.imputed and column.fill is not None:
            return np.where(np.isnan(values), np.asarray(column.fill), values)
        return values

    def _vector(self, tables: Sequence[Table], role: str) -> Array:
        classes = self.schema.classes if role == "target" else None
        labels = None if classes is None else label_texts(classes)
        parts = [np.empty(0)]
        for table in (table for table in tables if table.num_rows):
            cells = only_chunk(table[self.roles[role]])
            is_text = isinstance(cells, pa.DictionaryArray)
            parts.append(_look_up(cells, labels) if is_text else to_floats(cells))
        return np.concatenate(parts).astype(float if classes is None else np.int64, copy=False)


def _look_up(cells: pa.DictionaryArray, levels: pa.Array) -> Array:
    return positions(cells.dictionary, levels)[cells.indices.to_numpy()]
