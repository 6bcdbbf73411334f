"""An expression as SQL, and the lookup table that goes with it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from functools import partial
from math import isqrt
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.data.request import listed
from lss_dask.errors import InputError, warn_user
from lss_dask.export import expression as tree
from lss_dask.export.categories import with_decomposed
from lss_dask.export.dialects import SQL_VALUE_FUNCTIONS, SqlDialect, chained, dialect_named
from lss_dask.export.expression import Value, unused_name
from lss_dask.export.scoring import Scoring
from lss_dask.export.sql_columns import ColumnReader, case
from lss_dask.export.sql_sets import SetReader
from lss_dask.export.sql_times import part_of, time_of
from lss_dask.export.underflow import UNDERFLOWING, without_underflow

MANY_LEVELS = 1000  # more go to the lookup table, if there is one
MOST_INLINE_LEVELS = 20_000
_LARGEST_EXPONENT = 700.0  # sums and ratios of such powers still stay in range
_Keyed = tree.Lookup | tree.SetSum


def to_sql(
    scoring: Scoring,
    dialect: str,
    output: str = "prediction",
    label: Any = None,
    lookup: str | None = None,
) -> str:
    """One expression over the raw columns. `lookup` names the table that `lookup_table` fills."""
    writer = _SqlWriter(dialect_named(dialect), scoring.names, lookup)
    values = scoring.outputs(output, label)
    if len(values) > 1:
        classes = listed(map(str, scoring.model.classes or ()))
        raise InputError(f"an expression gives one class's {output}: name a label among {classes}")
    text, schema = writer.write(values[0]), scoring.model.schema
    if names := writer.columns.needing_text:
        warn_user(
            f"load {listed(map(repr, names))} as text (VARCHAR): as times, numbers or booleans, "
            "the database would print the levels otherwise, and they would add nothing"
        )
    if schema.units or schema.decimal == ",":
        warn_user(
            "the training files had numbers with units or decimal commas, which SQL does not "
            "read: the table must hold them as plain numbers"
        )
    return text


def lookup_table(scoring: Scoring) -> pa.Table:
    """Distinct keys, and their values, for each lookup of over `MANY_LEVELS` levels.

    A key is a digest of its lookup, a colon and a level. The digest alone has the value of an
    unseen level, so that a query gives NULL from the table of another model.
    """
    keys, values = [pa.array([], pa.string())], [np.empty(0)]
    found = {_digest(node): node for node in _large_lookups(scoring.margins)}
    for digest, node in found.items():
        levels, homes = with_decomposed(node.keys)
        # PostgreSQL refuses a NUL, and SQLite's shell cuts a text short at one.
        kept = ~pc.match_substring(levels, "\0").to_numpy(zero_copy_only=False)
        keys += [pa.array([digest]), pc.binary_join_element_wise(digest, levels.filter(kept), ":")]
        values += [np.zeros(1), node.values[homes[kept]]]
    names = _lookup_columns(scoring.names)
    return pa.table([pa.concat_arrays(keys), np.concatenate(values)], names)


def _large_lookups(value: Any) -> Iterator[_Keyed]:
    if isinstance(value, _Keyed):
        yield from [value] * (len(value.keys) > MANY_LEVELS)
    elif isinstance(value, tuple):
        for part in value:
            yield from _large_lookups(part)
    elif isinstance(value, tree.Let):
        yield from _large_lookups(value.values)
    elif isinstance(value, tree.Operation | tree.Cases):
        yield from _large_lookups(tuple(getattr(value, field.name) for field in fields(value)))


def _digest(node: _Keyed) -> str:
    """A hash of the lookup. It starts with a letter, so that it is never read as a number."""
    every = pa.ListArray.from_arrays([0, len(node.keys)], node.keys)
    digest = hashlib.sha256(pc.binary_join(every, "\0")[0].as_buffer())
    digest.update(node.values.astype("<f8").tobytes())
    return "k" + digest.hexdigest()[:10]


def _lookup_columns(names: Sequence[str]) -> list[str]:
    """Names for the lookup table's columns, which must not hide a raw column in a subquery."""
    return [unused_name(name, names) for name in ("lss_key", "lss_value")]


class _SqlWriter:
    """Writes an expression as SQL. The text of a node never needs parentheses around it."""

    def __init__(self, dialect: SqlDialect, names: Sequence[str], lookup: str | None) -> None:
        self.dialect, self.columns = dialect, ColumnReader(dialect, names)
        self._table = (
            None if lookup is None else ".".join(map(dialect.identifier, lookup.split(".")))
        )
        self._key, self._value = _lookup_columns(names)
        self._bound: dict[Value, str] = {}
        self._writers: dict[type, Callable[[Any], str]] = {
            tree.Number: self.columns.number,
            tree.Truth: self.columns.truth,
            tree.Dot: self.columns.dot,
            tree.IsMissing: self._is_missing,
            tree.Lookup: self._lookup,
            tree.SetSum: self._set_sum,
            tree.Time: partial(time_of, self.columns),
            tree.DatePart: lambda node: part_of(dialect, node, self.write(node.seconds)),
            tree.Operation: self._call,
            tree.Cases: self._cases,
            tree.Let: self._let,
            tree.Softmax: self._softmax,
            tree.Label: self._label,
        }

    def write(self, value: Value) -> str:
        if not isinstance(value, tree.Node):
            return self.dialect.number(value)
        return self._bound.get(value) or self._writers[type(value)](value)

    def _is_missing(self, node: tree.IsMissing) -> str:
        return f"({self.columns.level(node.column)} = '')"

    def _lookup(self, node: tree.Lookup) -> str:
        joint = f" || {self.dialect.literal(node.separator)} || "
        key = chained([self.columns.level(column) for column in node.columns], joint)
        if self._table and len(node.keys) > MANY_LEVELS:
            return self._from_table(node, key)
        return self._inline(node, listed(repr(column.name) for column in node.columns), key)

    def _set_sum(self, node: tree.SetSum) -> str:
        reader, number = SetReader(self.columns, node), self.dialect.number
        if self._table and len(node.keys) > MANY_LEVELS:
            if self._is_shadowed(name := node.element.name):
                raise InputError(
                    f"{self.dialect.name} takes {name!r} for a function in a subquery, so this set "
                    "cannot use a lookup table: rename the column"
                )
            (rows, key), digest = reader.as_rows(), _digest(node)
            joined = f"JOIN {self._table} AS {self._key} ON {self._key}.{self._key}"
            select = f"SELECT sum({self._value}) FROM {rows} {joined} = '{digest}:' || {key}"
            text = f"(coalesce(({select}), {number(0)}) + ({self._select} = '{digest}'))"
        else:
            text = reader.total(partial(self._inline, node, node.term))
        return case([(reader.is_missing, number(node.fill))] * (node.fill != 0), text)

    def _inline(self, node: _Keyed, names: str, key: str) -> str:
        dialect, zero = self.dialect, self.dialect.number(0)
        if len(node.keys) > MOST_INLINE_LEVELS:
            raise InputError(
                f"the {len(node.keys):,} levels of {names} are too many for one expression: pass "
                "lookup, the name of a table that you fill with lookup_table()"
            )
        levels, homes = (
            (node.keys, slice(None)) if dialect.normalize else with_decomposed(node.keys)
        )
        pairs = [
            (dialect.literal(level), dialect.number(value))
            for level, value in zip(levels.to_pylist(), node.values[homes].tolist(), strict=True)
            if value and self.columns.can_hold(level)
        ]
        if dialect.mapping is None or not pairs:
            return case(pairs, zero, key)
        entries = ", ".join(dialect.pair.format(*pair) for pair in pairs)
        return f"coalesce({dialect.mapping.format(entries, key)}, {zero})"

    @property
    def _select(self) -> str:
        """A query of the lookup table, up to the key that it compares."""
        value = self.dialect.aggregate.format(self._value)
        return f"SELECT {value} FROM {self._table} AS {self._key} WHERE {self._key}.{self._key}"

    def _from_table(self, node: tree.Lookup, key: str) -> str:
        dialect, digest, select = self.dialect, _digest(node), self._select
        found = f"({select} = '{digest}:' || {key})"
        if any(self._is_shadowed(column.name) for column in node.columns):
            found = str(dialect.by_maps).format(
                rows=f"{self._table} WHERE {self._key} LIKE '{digest}:%'",
                key=self._key,
                value=self._value,
                level=f"'{digest}:' || {key}",
                count=isqrt(len(node.keys)),
            )
        text = f"coalesce({found}, ({select} = '{digest}'))"
        if dialect.guard is not None:
            for column in node.columns:
                error = dialect.literal(f"select {column.name} with COLLATE C for a lookup table")
                text = dialect.guard.format(dialect.identifier(column.name), error, text)
        return text

    def _is_shadowed(self, name: str) -> bool:
        return self.dialect.by_maps is not None and name.lower() in SQL_VALUE_FUNCTIONS

    def _call(self, node: tree.Operation) -> str:
        arguments = list(map(self.write, node.arguments))
        if node.function == "exp":
            return self._exp(arguments[0])
        if self.dialect.is_strict and node.function in UNDERFLOWING:
            return without_underflow(node, arguments, self.columns)
        if node.function.isalpha():
            return f"{node.function}({', '.join(arguments)})"
        is_long = node.function == "+" and not self._bound and sum(map(len, arguments)) > 100
        return chained(arguments, ("\n" if is_long else " ") + f"{node.function} ")

    def _exp(self, exponent: str) -> str:
        if not self.dialect.is_strict:
            return f"exp({exponent})"
        number = self.dialect.number

        def within_range(x: str) -> str:
            low = f"{x} < {number(-_LARGEST_EXPONENT)}", number(0)
            high = f"{x} > {number(_LARGEST_EXPONENT)}", self.dialect.infinity
            return case([low, high], f"exp({x})")

        return self.columns.let(exponent, within_range)

    def _cases(self, node: tree.Cases) -> str:
        branches = [(self.write(test), self.write(value)) for test, value in node.branches]
        return case(branches, self.write(node.otherwise))

    def _let(self, node: tree.Let) -> str:
        def write(value: Value, names: list[str]) -> str:
            outer = self._bound
            self._bound = outer | dict(zip(node.values, names, strict=False))
            text = self.write(value)
            self._bound = outer
            return text

        values = [partial(write, value) for value in node.values]
        return self.columns.let_in_turn(values, partial(write, node.body))

    def _softmax(self, node: tree.Softmax) -> str:
        def share(margins: list[str]) -> str:
            powers = [self._exp(f"({margin} - {margins[node.chosen]})") for margin in margins]
            return f"({self.dialect.number(1)} / {chained(powers, ' + ')})"

        return self.columns.let_all(list(map(self.write, node.margins)), share)

    def _label(self, node: tree.Label) -> str:
        labels = list(map(self._constant, node.labels))
        margins = list(map(self.write, node.margins))
        if len(margins) == 1:
            return self.columns.let(
                margins[0], lambda m: case([(f"{m} > 0", labels[1]), (f"{m} <= 0", labels[0])])
            )

        def largest(names: list[str]) -> str:
            top = chained(names, ", ", self.dialect.greatest)
            return self.columns.let(top, lambda m: case(zip(names, labels, strict=True), subject=m))

        return self.columns.let_all(margins, largest)

    def _constant(self, label: Any) -> str:
        if isinstance(label, bool | int):
            return str(label).upper()
        if isinstance(label, float):
            return self.dialect.number(label)
        text = label.decode() if isinstance(label, bytes) else str(label)
        if not self.columns.can_hold(text):
            raise InputError(f"{self.dialect.name} has no text with a NUL, as the label {text!r}")
        return self.dialect.literal(text)
