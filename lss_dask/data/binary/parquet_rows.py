"""Runs of Parquet row groups, read as checked and conformed tables."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from lss_dask.data.binary.parquet_file import LONG_COLUMN, column_reader, read_rows
from lss_dask.data.columns.cells import CellError, LazyTable, only_chunk, to_floats
from lss_dask.data.columns.encode import Table, side_by_side
from lss_dask.data.columns.kept_rows import kept_rows
from lss_dask.data.columns.plan import ColumnPlan
from lss_dask.data.columns.profile import TableProfile, check_role, profile_table
from lss_dask.data.columns.tables import constant_column, with_types
from lss_dask.data.data_file import DataFile
from lss_dask.data.unscanned import Batch
from lss_dask.errors import option
from lss_dask.matrix.kernels import copy_and_sum, frozen

_MANY_VALUES = 2**20  # so that a block keeps only a few files open


@dataclass(frozen=True)
class FilePart:
    """Consecutive row groups of a file. `constants` are the columns that its path gives."""

    file: DataFile
    groups: range
    first_row: int
    n_rows: int
    constants: Mapping[str, str]


@dataclass(frozen=True)
class RowGroups:
    """Consecutive row groups: of one file, or of several small ones that have the same columns.

    No scan has seen the `unchecked` columns, so each read checks them: that they are finite, and
    that a row has the shape given there. `kept` are the types that all files' kept columns fit.
    """

    parts: tuple[FilePart, ...]
    plan: ColumnPlan
    texts: frozenset[str]
    kept: Mapping[str, pa.DataType]
    unchecked: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    drops_rows: bool = False

    @cached_property
    def n_rows(self) -> int:
        return sum(part.n_rows for part in self.parts)

    def locate(self, row: int) -> tuple[str, int]:
        """The file that a row lies in, and its row there."""
        for part in self.parts:
            if row < part.n_rows or part is self.parts[-1]:
                break
            row -= part.n_rows
        return part.file.path, part.first_row + row

    def stored(self, names: Sequence[str]) -> list[str]:
        """The columns of the files that are read to have these."""
        sources = dict.fromkeys(self.plan.only(names).sources.values())
        return [name for name in sources if name not in self.parts[0].constants]

    def conformed(self, start: int, stop: int, names: Sequence[str]) -> pa.Table:
        plan = self.plan.only(names)
        vectors = {plan.sources[name] for name, kind in plan.kinds.items() if kind == "vector"}
        tables, counts, parts = zip(
            *self._raw(start, stop, self.stored(names), vectors), strict=True
        )
        raw = tables[0] if len(tables) == 1 else pa.concat_tables(tables).combine_chunks()
        columns = dict(zip(raw.column_names, raw.columns, strict=True))
        return self._conform(columns, names, parts, counts)

    def _conform(
        self,
        columns: dict[str, Any],
        names: Sequence[str],
        parts: Sequence[FilePart],
        counts: Sequence[int],
    ) -> pa.Table:
        """Stored columns, with `counts` rows of each of the `parts`, and what their paths give."""
        for name in parts[0].constants:
            columns[name] = constant_column([part.constants[name] for part in parts], counts)
        return with_types(self.plan.only(names).conform(columns), self.kept)

    def _raw(
        self, start: int, stop: int, stored: Sequence[str], vectors: Collection[str]
    ) -> Iterator[tuple[pa.Table, int, FilePart]]:
        """For each file that holds some of the rows: those rows, their number, and the file."""
        texts, schema = [name for name in stored if name in self.texts], None
        for part in self.parts:
            first, last = max(start, 0), min(stop, part.n_rows)
            if first < last:
                table = read_rows(part.file, part.groups, first, last, stored, texts, vectors)
                schema = table.schema if schema is None else schema
                # Text comes as a dictionary or plain, as each file's encoding allows.
                yield table if table.schema == schema else table.cast(schema), last - first, part
            start, stop = start - part.n_rows, stop - part.n_rows

    @contextmanager
    def _placing(self, start: int = 0) -> Iterator[None]:
        """Add the file and row to a CellError, whose row is counted from `start`."""
        try:
            yield
        except CellError as error:
            origin, row = self.locate(start + error.row)
            raise error.after(row - error.row).at(origin) from None

    def profile(self, start: int, stop: int, names: Sequence[str]) -> TableProfile:
        return self.batch(start, stop, names).profile

    def batch(self, start: int, stop: int, names: Sequence[str]) -> Batch:
        with self._placing(start):
            return Batch(*profile_table(self.conformed(start, stop, names), self.plan.only(names)))

    def whole_batch(self, start: int, stop: int) -> Batch:
        """A batch of all columns. If it can, it sums and copies each while that is in cache."""
        plan, names = self.plan, list(self.plan.kinds)
        numbers = tuple(name for name in plan.features if plan.kinds.get(name) == "number")
        if not (numbers and self._goes_by_column(start, stop, names)) or self.kept or plan.watched:
            return self.batch(start, stop, names)
        read = column_reader(self.parts[0].file, self.parts[0].groups, sorted(self.texts))
        matrix, totals = np.empty((0, 0)), np.empty(len(numbers))
        for slot, name in enumerate(numbers):
            values = to_floats(only_chunk(self._column(read, name)))
            if not np.can_cast(values.dtype, matrix.dtype) or not slot:
                room = pa.allocate_buffer(values.nbytes * len(numbers))  # reused, unlike NumPy's
                earlier, shape = matrix, (self.n_rows, len(numbers))
                matrix = np.ndarray(shape, values.dtype, room, order="F")
                matrix[: len(earlier), :slot] = earlier[:, :slot]
            totals[slot] = _copied(values, matrix[:, slot])
        rest = [name for name in names if name not in numbers]
        columns = {name: read(name) for name in self.stored(rest)}
        with self._placing():
            others = self._conform(columns, rest, self.parts, [self.n_rows])
            return Batch(*side_by_side(numbers, matrix, others, plan, totals=totals))

    def _goes_by_column(self, start: int, stop: int, names: Sequence[str]) -> bool:
        is_whole = len(self.parts) == 1 and stop - start == self.n_rows and not self.drops_rows
        return is_whole and self.n_rows >= max(LONG_COLUMN, _MANY_VALUES / len(names))

    def read(self, start: int, stop: int, names: Sequence[str]) -> pa.Table:
        deciding = self.plan.deciding if self.drops_rows else []
        with self._placing(start):
            table = self.conformed(start, stop, [*names, *deciding])
            for name in self.unchecked.keys() & set(names):
                self._check(to_floats(only_chunk(table[name])), name)
        return kept_rows(table, self.plan).table if deciding else table

    def read_for_encoder(self, start: int, stop: int, names: Sequence[str]) -> Table:
        """Like `read`, but if it can it decodes each column only when the encoder asks for it."""
        if not self._goes_by_column(start, stop, names):
            return self.read(start, stop, names)
        read = column_reader(self.parts[0].file, self.parts[0].groups, sorted(self.texts))
        return LazyTable(self.n_rows, partial(self._column, read))

    def _column(self, read: Callable[[str], pa.ChunkedArray], name: str) -> pa.ChunkedArray:
        source, constants = self.plan.sources[name], self.parts[0].constants
        is_constant = source in constants
        raw = constant_column([constants[source]], [self.n_rows]) if is_constant else read(source)
        with self._placing():
            cells, _ = self.plan.conform_column(name, raw)
            if name in self.unchecked:
                self._check(to_floats(cells), name)
        return pa.chunked_array([cells])

    def _check(self, values: np.ndarray, name: str) -> None:
        if values.shape[1:] != self.unchecked[name]:
            raise CellError(0, name, "lists change their length here")
        with np.errstate(all="ignore"):
            suspect = values.dtype.kind == "f" and not np.isfinite(np.vdot(values, values))
        if suspect and len(bad := np.argwhere(~np.isfinite(values))):
            nan = (
                f"NaN, which Parquet does not count as missing: {option('full_scan')} makes it "
                "count"
            )
            problem = nan if np.isnan(values[tuple(bad[0])]) else "infinite"
            raise CellError(bad[0][0], name, f"the value is {problem}")
        for role in ("weight", "exposure"):
            if self.plan.roles.get(role) == name:
                check_role(values, role, name)


def _copied(values: np.ndarray, out: np.ndarray) -> float:
    """Copy a column, and return its sum. Only the usual types are worth compiling a loop for."""
    if values.dtype == out.dtype and values.dtype in (np.float32, np.float64):
        return copy_and_sum(frozen(values), out)
    out[:] = values
    with np.errstate(all="ignore"):
        return values.sum(dtype=float)
