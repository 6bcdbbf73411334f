"""Conformed tables to blocks: filling, one-hot encoding and hashing."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from lss_dask.block import Array, Block, Matrix
from lss_dask.data.columns.cells import label_texts, to_floats
from lss_dask.data.columns.plan import Plan
from lss_dask.data.columns.profile import Profile, only_chunk
from lss_dask.data.schema import Input, Schema

_WIDEST_ALWAYS_DENSE = 30


class Table(Protocol):
    """As much of an Arrow table as the encoder uses. It asks for each column once."""

    @property
    def num_rows(self) -> int: ...

    def __getitem__(self, name: str) -> pa.ChunkedArray: ...


@dataclass(frozen=True)
class Encoder:
    """Turns tables into a block. Only the `gappy` columns are searched for missing values."""

    schema: Schema
    gappy: frozenset[str]
    roles: Mapping[str, str] = field(default_factory=dict)
    dtype: type = np.float64

    @staticmethod
    def for_profile(schema: Schema, plan: Plan, profile: Profile) -> Encoder:
        schema = schema.named()
        seen = {column.name: profile.columns[column.name] for column in schema.inputs}
        gappy = frozenset(name for name, column in seen.items() if column.missing)
        single = all(column.single for column in seen.values())
        return Encoder(schema, gappy, plan.roles, np.float32 if single else np.float64)

    @property
    def n_slots(self) -> int:
        """The most non-zeros that a row can have."""
        return sum(1 if column.is_text else column.width for column in self.schema.inputs)

    @property
    def is_sparse(self) -> bool:
        return self.schema.n_features > max(_WIDEST_ALWAYS_DENSE, 3 * self.n_slots)

    @property
    def row_bytes(self) -> int:
        size = np.dtype(self.dtype).itemsize
        of_X = (size + 4) * self.n_slots + 4 if self.is_sparse else size * self.schema.n_features
        return of_X + 8 * len(self.roles)

    def block(self, tables: Sequence[Table]) -> Block:
        vectors = {role: self._vector(tables, role) for role in self.roles}
        offset = np.log(vectors["exposure"]) if "exposure" in vectors else vectors.get("offset")
        return Block(self.matrix(tables), vectors.get("target"), vectors.get("weight"), offset)

    def matrix(self, tables: Sequence[Table]) -> Matrix:
        n_rows = sum(table.num_rows for table in tables)
        return self._sparse(tables, n_rows) if self.is_sparse else self._dense(tables, n_rows)

    def _dense(self, tables: Sequence[Table], n_rows: int) -> Array:
        inputs = self.schema.inputs
        in_vectors = sum(column.width for column in inputs if column.kind == "vector")
        shape = (n_rows, self.schema.n_features)
        # The order in which most values already lie, so that they are copied in runs.
        order: Any = "C" if 2 * in_vectors > shape[1] else "F"
        # Arrow's pool reuses the last block's memory, which the system would have to clear anew.
        buffer = pa.allocate_buffer(n_rows * shape[1] * np.dtype(self.dtype).itemsize)
        X: Array = np.ndarray(shape, self.dtype, buffer, order=order)
        for rows, column, start, _, values in self._columns(tables):
            if column.is_text:
                values = (np.arange(column.width, dtype=values.dtype)[:, None] == values).T
            X[rows, start : start + column.width] = values
        return X

    def _sparse(self, tables: Sequence[Table], n_rows: int) -> Matrix:
        slots = self.n_slots
        index = np.int32 if n_rows * slots < 2**31 else np.int64
        data: Array = np.empty((n_rows, slots), self.dtype, order="F")
        indices: Array = np.empty((n_rows, slots), index, order="F")
        for rows, column, start, slot, values in self._columns(tables):
            if column.is_text:
                data[rows, slot] = values >= 0
                indices[rows, slot] = start + values if column.width else 0
                np.maximum(indices[rows, slot], 0, out=indices[rows, slot])
            else:
                data[rows, slot : slot + column.width] = values
                indices[rows, slot : slot + column.width] = start + np.arange(column.width)
        indptr = np.arange(n_rows + 1, dtype=index) * slots
        shape = (n_rows, self.schema.n_features)
        X = scipy.sparse.csr_array((data.ravel(), indices.ravel(), indptr), shape=shape)
        X.eliminate_zeros()
        return X

    def _columns(self, tables: Sequence[Table]) -> Iterator[tuple[slice, Input, int, int, Array]]:
        """Each input of each table: its rows, first feature, first slot, and codes or numbers."""
        first_row = 0
        for table in tables:
            rows = slice(first_row, first_row + table.num_rows)
            first_row, start, slot = rows.stop, 0, 0
            for column in self.schema.inputs if table.num_rows else ():
                cells = only_chunk(table[column.name])
                values = _codes(cells, column) if column.is_text else self._numbers(cells, column)
                yield rows, column, start, slot, values
                start += column.width
                slot += 1 if column.is_text else column.width

    def _numbers(self, cells: pa.Array, column: Input) -> Array:
        values = to_floats(cells).reshape(len(cells), -1)
        if column.name in self.gappy and column.fill is not None:
            return np.where(np.isnan(values), np.asarray(column.fill), values)
        return values

    def _vector(self, tables: Sequence[Table], role: str) -> Array:
        classes = self.schema.classes if role == "target" else None
        labels = None if classes is None else label_texts(classes)
        parts = [np.empty(0)]
        for table in tables:
            cells = only_chunk(table[self.roles[role]])
            is_text = isinstance(cells, pa.DictionaryArray)
            parts.append(_look_up(cells, labels) if is_text else to_floats(cells))
        return np.concatenate(parts).astype(float if classes is None else np.int64, copy=False)


def _look_up(cells: pa.DictionaryArray, levels: pa.Array) -> Array:
    positions = pc.index_in(cells.dictionary, levels).fill_null(-1).to_numpy()
    return positions[cells.indices.to_numpy()]


def _codes(cells: pa.Array, column: Input) -> Array:
    """Each row's feature within its column, or -1 for none."""
    if not isinstance(cells, pa.DictionaryArray):  # no value at all in this stretch of the data
        cells = pa.DictionaryArray.from_arrays(np.zeros(len(cells), np.int32), pa.array([""]))
    if column.kind == "category":
        return _look_up(cells, column.levels)
    words = cells.dictionary.cast(pa.binary()).to_pylist()
    hashes = np.fromiter(map(zlib.crc32, words), np.int64, len(words))
    return (hashes % column.width)[cells.indices.to_numpy()]
