"""What a scan learns about a table: small summaries that merge."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array
from lss_dask.data.columns.cells import (
    CellError,
    kind_of,
    loosely,
    missing_cells,
    only_chunk,
    to_floats,
)
from lss_dask.data.columns.kept_rows import kept_rows
from lss_dask.data.columns.plan import ColumnPlan, respelled_in
from lss_dask.data.columns.respelling import Examples, merge_examples
from lss_dask.data.columns.sets import members_of
from lss_dask.data.features import MOST_LISTED_LEVELS
from lss_dask.data.formula.histogram import Histogram
from lss_dask.data.levels.gathering import LevelSet, distinct_numbers
from lss_dask.data.levels.order import is_null
from lss_dask.data.limits import MAX_CLASSES, MAX_GUESSED_LEVELS, MAX_LEVELS
from lss_dask.data.request import listed
from lss_dask.data.schema import MISSING_LEVEL
from lss_dask.errors import InputError, option
from lss_dask.tags import tagged


class LongLabelsError(InputError):
    """A classifier's target has whole numbers that only text can tell apart."""


@tagged("column-profile")
@dataclass(frozen=True)
class ColumnProfile:
    """`total` and `count` cover the values present, for each element if they are vectors.

    `found` is None for text of more than `limit` levels. `first_missing` is a row number. `unseen`
    counts the rows with a level that the model lacks, or a number outside its knots. `order` has
    the levels as the column's type lists them. If it `is_set`, `count` is that of all rows' levels.
    """

    kind: str = "unknown"
    missing: int = 0
    first_missing: int | None = None
    total: Any = 0.0
    count: Any = 0
    found: LevelSet | None = None
    limit: int = 0
    unseen: int = 0
    single: bool = True  # float32 holds every value
    respelled: Examples = field(default_factory=dict)
    histogram: Histogram | None = None
    order: tuple[str, ...] = ()
    is_huge: bool = False  # a formula computes with it, and it has values of 2**53 or more
    is_set: bool = False

    @property
    def levels(self) -> Any:
        """The distinct texts, in no order and without the missing level; or None."""
        return None if self.found is None else self.found.texts

    @property
    def levels_seen(self) -> pa.Array:
        """`levels`, followed by the missing level if any value is missing."""
        if not self.missing or self.is_set:
            return self.levels
        return pa.concat_arrays([self.levels, pa.array([MISSING_LEVEL])])


@tagged("profile")
@dataclass(frozen=True)
class TableProfile:
    """`n_read` rows were read; `n_dropped` of them were left out, and are in no column's summary.

    `n_filtered` of those failed the filter. The others lacked a value: see `KeptRows`.
    """

    n_read: int = 0
    n_dropped: int = 0
    first_dropped: int | None = None
    columns: Mapping[str, ColumnProfile] = field(default_factory=dict)
    n_filtered: int = 0
    lacking: Mapping[str, int] = field(default_factory=dict)

    @property
    def n_rows(self) -> int:
        return self.n_read - self.n_dropped


def profile_table(
    table: pa.Table, plan: ColumnPlan, weight: Array | None = None
) -> tuple[pa.Table, TableProfile]:
    """Check a conformed table. Returns the rows that are kept, and their profile.

    Rows of weight 0 stay in the table, but give no level, class or mean. `weight` stands in for a
    column of weights.
    """
    kept = kept_rows(table, plan)
    counted, rows = kept.table, kept.rows
    weight = weight_of(table, plan) if weight is None else weight
    if weight is not None and not (present := weight != 0).all():
        rows = np.flatnonzero(present) if rows is None else rows[present[rows]]
        counted = table.select(list(plan.kinds)).take(rows)
    try:
        columns = {
            name: _profile_column(only_chunk(counted[name]), name, plan) for name in plan.kinds
        }
        for name, computed in plan.computed.items():
            columns[name] = _profile_column(computed.cells(counted, name, check=True), name, plan)
    except CellError as error:
        raise error if rows is None else error.after(rows[error.row] - error.row) from None
    for name, examples in respelled_in(table).items():
        if name in columns:
            columns[name] = replace(columns[name], respelled=examples)
    profile = TableProfile(table.num_rows, columns=columns)
    if rows is not None:
        profile = renumbered(profile, lambda row: int(rows[row]))
    dropped = len(table) - len(kept.table), kept.first_dropped
    return kept.table, TableProfile(
        len(table), *dropped, profile.columns, kept.n_filtered, kept.lacking
    )


def weight_of(table: pa.Table, plan: ColumnPlan) -> Array | None:
    return to_floats(only_chunk(table[plan.roles["weight"]])) if "weight" in plan.roles else None


def renumbered(profile: TableProfile, number: Callable[[int], int]) -> TableProfile:
    """The profile with `number` applied to each row number that it holds."""
    columns = {
        name: c if c.first_missing is None else replace(c, first_missing=number(c.first_missing))
        for name, c in profile.columns.items()
    }
    first_dropped = None if profile.first_dropped is None else number(profile.first_dropped)
    return replace(profile, first_dropped=first_dropped, columns=columns)


def merge_profiles(a: TableProfile, b: TableProfile, shift: int | None = None) -> TableProfile:
    """The profile of a's rows followed by b's, whose numbers rise by `shift`. Associative."""
    if not (a.n_read or a.columns):
        return b
    columns, shift = dict(a.columns), a.n_read if shift is None else shift
    for name, later in b.columns.items():
        columns[name] = _merge_column(name, columns.get(name, ColumnProfile()), later, shift)
    first_dropped = _first(a.first_dropped, b.first_dropped, shift)
    counts = a.n_read + b.n_read, a.n_dropped + b.n_dropped
    lacking = dict(Counter(a.lacking) + Counter(b.lacking))
    return TableProfile(*counts, first_dropped, columns, a.n_filtered + b.n_filtered, lacking)


def _first(a: int | None, b: int | None, shift: int) -> int | None:
    return a if b is None else b + shift if a is None else min(a, b + shift)


def _merge_column(name: str, a: ColumnProfile, b: ColumnProfile, shift: int) -> ColumnProfile:
    missing, first = a.missing + b.missing, _first(a.first_missing, b.first_missing, shift)
    if "unknown" in (a.kind, b.kind):
        return replace(b if a.kind == "unknown" else a, missing=missing, first_missing=first)
    if a.kind != b.kind or np.shape(a.total) != np.shape(b.total):
        found = [
            f"{c.kind}s of length {len(c.total)}" if np.ndim(c.total) else c.kind for c in (a, b)
        ]
        raise InputError(
            f"column {name!r} changes from {found[0]} to {found[1]} part of the way through the "
            f"data: correct it, or name it in {option('categorical')} or {option('drop')}"
        )
    try:
        levels = None if a.found is None or b.found is None else a.found | b.found
    except pa.ArrowCapacityError:
        raise InputError(
            f"the levels of {name!r} pass 2 GiB, the limit: use {option('hashed')}"
        ) from None
    return ColumnProfile(
        a.kind,
        missing,
        first,
        total=a.total + b.total,
        count=a.count + b.count,
        found=_within_limit(name, levels, a.limit),
        limit=a.limit,
        unseen=a.unseen + b.unseen,
        single=a.single and b.single,
        respelled=merge_examples(a.respelled, b.respelled),
        histogram=a.histogram and b.histogram and a.histogram + b.histogram,
        is_huge=a.is_huge or b.is_huge,
        is_set=a.is_set or b.is_set,
        order=max(a.order, b.order, key=lambda order: (len(order), order)),
    )


def _within_limit(name: str, levels: LevelSet | None, limit: int) -> LevelSet | None:
    if levels is None or levels.at_least <= limit:
        return levels
    if limit == MAX_LEVELS:
        raise InputError(
            f"column {name!r} has more than {limit:,} levels, the limit: use {option('hashed')}"
        )
    if limit == MAX_CLASSES:
        raise InputError(f"the target {name!r} has more than {limit:,} classes, the limit")
    return None


def _profile_column(column: pa.Array, name: str, plan: ColumnPlan) -> ColumnProfile:
    if isinstance(column, pa.DictionaryArray):
        return _profile_text(column, name, plan)
    if isinstance(column, pa.ListArray):
        return _profile_set(column, name, plan)
    if plan.kinds.get(name) == "text" and pa.types.is_integer(column.type):
        return _profile_ids(column, name, plan)
    values = to_floats(column)
    with np.errstate(all="ignore"):
        total = values.sum(axis=0, dtype=np.float64)
    single = values.dtype == np.float32
    profile = ColumnProfile(kind_of(column.type), total=total, count=len(values), single=single)
    if not np.isfinite(total).all():
        _refuse(np.isinf(values), name, "the value is infinite")
        is_missing = np.isnan(values)
        profile = replace(
            profile,
            missing=int(is_missing.sum()),
            first_missing=_first_row(is_missing),
            total=np.nansum(values, axis=0, dtype=np.float64),
            count=len(values) - is_missing.sum(axis=0),
        )
    for role in ("weight", "offset", "exposure"):
        if plan.roles.get(role) == name:
            check_role(values, role, name)
    if plan.computed and name in plan.columns_for(plan.computed):
        profile = replace(profile, is_huge=_is_huge(values))
    if plan.finds_classes and name == plan.roles.get("target") and _is_huge(values):
        raise LongLabelsError(
            f"the target {name!r} has labels beyond 2**53, which would be rounded as numbers: name "
            f"it in {option('categorical')}"
        )
    if name in plan.sketched:
        return replace(profile, histogram=Histogram.of(values))
    if name in plan.ranges:
        low, high = map(np.float64, plan.ranges[name])
        return replace(profile, unseen=int(np.count_nonzero((values < low) | (values > high))))
    return profile


def _is_huge(values: Array) -> bool:
    return bool(
        np.fmax.reduce(values, None, initial=0) >= 2**53
        or np.fmin.reduce(values, None, initial=0) <= -(2**53)
    )


def check_role(values: Array, role: str, name: str) -> None:
    """Refuse a weight, offset or exposure that is missing or out of range."""
    _refuse(np.isnan(values), name, f"the {role} is missing")
    if role == "weight":
        _refuse(values < 0, name, "the weight is negative")
    elif role == "exposure":
        _refuse(values <= 0, name, "the exposure must be positive")


def _first_row(flags: Array) -> int | None:
    return int(np.unravel_index(flags.argmax(), flags.shape)[0]) if flags.any() else None


def _refuse(flags: Array, name: str, problem: str) -> None:
    if (row := _first_row(flags)) is not None:
        raise CellError(row, name, problem)


def _profile_text(column: pa.DictionaryArray, name: str, plan: ColumnPlan) -> ColumnProfile:
    words, codes = column.dictionary, column.indices.to_numpy()
    counts = np.bincount(codes, minlength=len(words))
    empty = pc.equal(words, MISSING_LEVEL).to_numpy(zero_copy_only=False)
    missing = int(counts[empty].sum())
    is_target = name == plan.roles.get("target")
    unseen = 0
    if name in plan.known:
        new = ~(plan.known[name].knows(words) | empty)
        unseen = int(counts[new].sum())
        if unseen and is_target and not (plan.any_label or name in plan.declared):
            row = int(new[codes].argmax())
            raise CellError(row, name, unknown_label(column[row].as_py(), plan.known[name].levels))
    levels, limit = _gathered(name, plan, lambda: pc.unique(words.filter((counts > 0) & ~empty)))
    first_missing = _first_row(empty[codes]) if missing else None
    count = len(codes) - missing
    found = ColumnProfile("text", missing, first_missing, 0.0, count, levels, limit, unseen, False)
    if name in plan.ordered and len(words) <= MOST_LISTED_LEVELS:
        return replace(found, order=tuple(words.filter(~empty).to_pylist()))
    return found


def _profile_set(column: pa.ListArray, name: str, plan: ColumnPlan) -> ColumnProfile:
    ends, members = members_of(column)
    found = _profile_text(members, name, plan)
    if found.unseen:
        is_new = ~plan.known[name].knows(members.dictionary)[members.indices.to_numpy()]
        n_new = np.diff(np.append(0, np.cumsum(is_new))[ends])
        found = replace(found, unseen=int(np.count_nonzero(n_new)))
    first = _first_row(missing_cells(column))
    return replace(found, missing=column.null_count, first_missing=first, is_set=True)


def _profile_ids(column: pa.Array, name: str, plan: ColumnPlan) -> ColumnProfile:
    ids, missing = column.drop_null(), column.null_count
    unseen = int(np.count_nonzero(~plan.known[name].knows(ids))) if name in plan.known else 0
    levels, limit = _gathered(name, plan, lambda: distinct_numbers(ids.to_numpy()))
    first = _first_row(is_null(column)) if missing else None
    return ColumnProfile("text", missing, first, 0.0, len(ids), levels, limit, unseen, False)


def _gathered(
    name: str, plan: ColumnPlan, distinct: Callable[[], pa.Array]
) -> tuple[LevelSet | None, int]:
    """A column's levels, if the schema will need them, and how many it may have."""
    limit = MAX_LEVELS if name in plan.declared else MAX_GUESSED_LEVELS
    if name == plan.roles.get("target"):
        limit = MAX_CLASSES
    if name in plan.hashed or (name in plan.known and name not in plan.declared):
        return None, limit
    return _within_limit(name, LevelSet((distinct(),)), limit), limit


def unknown_label(label: str, known: pa.Array) -> str:
    classes = known.to_pylist()
    close = [name for name in classes if loosely(name) == loosely(label)]
    hint = (
        f"; it differs from {close[0]!r} only in spelling, so respell the labels" if close else ""
    )
    listing = listed(map(repr, classes))
    return f"the label {label!r} is not one of the model's classes ({listing}){hint}"
