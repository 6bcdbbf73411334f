"""Opening data frames: pandas, Polars, Arrow and Dask. They are tables like those in files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from lss_dask.block import Block, Partition
from lss_dask.data.columns.cells import CellError, kind_of
from lss_dask.data.columns.encode import Encoder, side_by_side
from lss_dask.data.columns.frame_columns import (
    column_of,
    frame_header,
    is_streamed,
    plain_numbers,
)
from lss_dask.data.columns.inference import check_profile, report_profile
from lss_dask.data.columns.kept_rows import kept_rows
from lss_dask.data.columns.plan import ROWS, ColumnPlan, Header
from lss_dask.data.columns.planning import make_plan
from lss_dask.data.columns.profile import (
    ColumnProfile,
    TableProfile,
    profile_table,
)
from lss_dask.data.columns.tables import settle_table
from lss_dask.data.features import Input
from lss_dask.data.given import Given
from lss_dask.data.queries import Query, may_reorder
from lss_dask.data.request import Request, Source
from lss_dask.data.schema import Schema
from lss_dask.data.unscanned import Batch, TableScan, UnscannedTable
from lss_dask.errors import InputError, warn_user


@dataclass(frozen=True, eq=False)
class FramePart:
    """A frame in memory, or some rows of a lazy one, with the values that go with them."""

    frame: Any
    given: Given
    origin: str = "X"
    first_row: int = 0

    def placed(self, error: CellError) -> InputError:
        return error.after(self.first_row).at(self.origin)


@dataclass(frozen=True, eq=False)
class _FrameReader:
    """`labels` gives each column's own label in the frame, which need not be text."""

    plan: ColumnPlan
    labels: Mapping[str, Any]

    def batch(self, part: FramePart) -> Batch:
        """The rows, checked and profiled."""
        n_read, plan = len(part.frame), self.plan
        given = part.given.loaded(n_read)
        weight = given.values.get("weight")
        try:
            if (numbers := plain_numbers(part.frame, plan, self.labels)) is None:
                table = self._conformed(part.frame, plan)
                kept, profile = profile_table(table, plan, weight)
            else:
                table = self._conformed(
                    part.frame, plan.only([*plan.roles.values(), *plan.carried])
                )
                kept, profile = side_by_side(plan.features, numbers, table, plan, weight)
        except CellError as error:
            raise part.placed(error) from None
        if profile.n_dropped:
            given = given.part(kept_rows(table, plan).rows)
        if not n_read:  # an empty partition's types are often made up
            profile = TableProfile(columns=dict.fromkeys(plan.profiled, ColumnProfile()))
        return Batch(kept, profile, given)

    def batches(self, unit: FramePart | _Stream) -> Iterator[Batch]:
        return map(self.batch, unit.parts() if isinstance(unit, _Stream) else [unit])

    def encode(self, encoder: Encoder, part: FramePart) -> Block:
        """The block of rows that a scan has already checked."""
        if plain_numbers(part.frame, self.plan, self.labels) is not None:
            batch = self.batch(part)  # which spares the copy
            return batch.given.onto(encoder.block([batch.table]))
        kept = kept_rows(self._conformed(part.frame, self.plan), self.plan)
        given = part.given.loaded(len(part.frame))
        given = given if kept.rows is None else given.part(kept.rows)
        return given.onto(encoder.block([kept.table]))

    def check_and_encode(self, request: Request, part: FramePart) -> Block:
        """The block of rows that no scan has seen. Its warnings are about this part alone."""
        schema, batch = request.schema, self.batch(part)
        assert schema is not None
        check_profile(schema, self.plan, batch.profile, request, part.placed)
        told = replace(request, notes=[], changes=set(), counts={})
        report_profile(schema, self.plan, batch.profile, told)
        for note in told.alarms():
            warn_user(f"{part.origin}: {note}")
        encoder = Encoder.for_profile(schema, self.plan, batch.profile)
        return batch.given.onto(encoder.block([batch.table]))

    def _conformed(self, frame: Any, plan: ColumnPlan) -> Any:
        if not self.plan.sources:  # a model of the intercept alone, and a frame without columns
            return pa.table({ROWS: pa.nulls(len(frame))})
        columns = {
            source: column_of(frame, self.labels[source], name, name in plan.roles.values())
            for name, source in plan.sources.items()
        }
        # Unlike text in a file, a column of objects has a type once it is converted.
        found = {
            name: kind_of(columns[plan.sources[name]].type)
            for name, kind in plan.kinds.items()
            if kind == "unknown"
        }
        return replace(plan, kinds={**plan.kinds, **found}).conform(columns)


@dataclass(frozen=True, eq=False)
class _Stream:
    """The rows of a lazy query, with the values that go with them."""

    query: Query
    given: Given

    def parts(self) -> Iterator[FramePart]:
        first_row = 0
        for batch in self.query.frames():
            rows = slice(first_row, first_row + len(batch))
            yield FramePart(batch, self.given.part(rows), first_row=first_row)
            first_row = rows.stop
        self.given.check_length(first_row)
        if not first_row:  # a pass needs a block, though it be empty
            yield FramePart(self.query.frame.clear().collect(), self.given)


def open_frame(frame: Any, given: Given, chunks: Any, request: Request) -> Source | UnscannedTable:
    """`chunks` is the engine's handle on the parts of a Dask frame, and None for any other."""
    header, labels = frame_header(frame, request)
    plan = make_plan(header, request)
    reader = _FrameReader(plan, {source: labels[source] for source in plan.sources.values()})

    def settle(profile: TableProfile) -> tuple[Schema, Encoder]:
        if not profile.n_read and request.schema is None:
            raise InputError("X has no rows (0 samples)")
        settled = settle_table(header, plan, profile, request, lambda error: error.at("X"))
        request.counts["rows"] = profile.n_rows
        return settled

    if chunks is None and not is_streamed(frame):
        given.check_length(len(frame))
        batch = reader.batch(FramePart(frame, given))
        schema, encoder = settle(batch.profile)
        rows = batch.given.onto(encoder.block([batch.table]))
        return Source(schema, [Partition(lambda: rows, len(rows), rows.nbytes)], in_memory=True)
    stream = None
    if not chunks:
        stream = _Stream(Query(frame, list(reader.labels.values()), request.has_target), given)
        if (given.by_row or not request.has_target) and may_reorder(frame):
            request.warn(
                "X is a lazy query whose rows may come in another order on each run, so they may "
                "not pair with values from another run: name the target as a column, end the "
                "query with a sort by a unique key, or collect it"
            )

    def source_of(schema: Schema, encode: Any, **known: Any) -> Source:
        if stream is None:
            return Source(schema, [], chunks=chunks, encode=encode, **known)
        return Source(schema, [], stream=lambda: map(encode, stream.parts()), **known)

    def after_reading(found: TableScan) -> Source:
        schema, encoder = settle(found.whole_profile)
        rows = [counts.n_rows for unit in found.by_unit for counts in unit]
        known = {"block_rows": rows, "nbytes": sum(rows) * encoder.row_bytes, "scans": 1}
        return source_of(schema, partial(reader.encode, encoder), **known)

    if known := _known_unread(header, plan, request):
        return source_of(known, partial(reader.check_and_encode, replace(request, schema=known)))
    units = chunks or [stream]
    return UnscannedTable(
        header, plan, request, units, reader.batches, after_reading, on_driver=bool(stream)
    )


def _known_unread(header: Header, plan: ColumnPlan, request: Request) -> Schema | None:
    """The schema, where a lazy frame need not be read to know it.

    A solver that promises one read takes plain numbers on trust, and then has nothing to fill with.
    """
    if request.schema is not None:
        grows = request.extend and plan.known
        return None if grows or request.options.full_scan else request.schema
    is_plain = set(plan.kinds.values()) <= {"number", "boolean"} and not plan.watched
    if not (request.spare_scan and is_plain and plan.features) or request.options.full_scan:
        return None
    inputs = tuple(Input(name, plan.kinds[name]) for name in plan.features)
    is_boolean = request.classify and plan.kinds.get(plan.roles.get("target", "")) == "boolean"
    return Schema(
        inputs,
        classes=[False, True] if is_boolean else None,
        missing=request.columns.missing or "fill",
        exact_text=True,
        na_values=plan.spelling.na_values,
        layout=tuple(header.kinds),
        positional=header.positional,
        labels=header.labels,
    ).with_roles(plan.roles)
