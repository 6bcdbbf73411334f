"""The one way in: any array, frame, path or URL as a schema and a data set of blocks."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any

from dask.task_spec import Task

from lss_dask.block import Block, BlockFunction, Partition, Place
from lss_dask.data.columns.profile import LongLabelsError
from lss_dask.data.formula.syntax import parse
from lss_dask.data.frames import FramePart
from lss_dask.data.given import Given
from lss_dask.data.request import Request, Source
from lss_dask.data.schema import Schema
from lss_dask.data.source import Frame, open_request
from lss_dask.data.unscanned import ReadUnit, UnscannedTable
from lss_dask.engine.chunks import Aligned, Chunks
from lss_dask.engine.client import capacity, free_frames
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.inputs import (
    InputKind,
    array_dataset,
    in_memory,
    input_kind,
    split_evenly,
    with_zarr_opened,
)
from lss_dask.engine.loads import Loads
from lss_dask.engine.runner import TaskRunner
from lss_dask.engine.sharing import SharedValues
from lss_dask.errors import COLUMN_ARGUMENTS, InputError, option
from lss_dask.loading import then

FirstRead = Callable[[UnscannedTable, Dataset], Source]


@dataclass(eq=False)
class Opened(AbstractContextManager["Opened"]):
    """Leaving its `with` block frees the workers' cache and removes any scratch files."""

    source: Source
    data: Dataset
    shared: SharedValues = field(default_factory=SharedValues)

    @property
    def schema(self) -> Schema:
        return self.source.schema

    def keeping(self, function: BlockFunction[Any]) -> BlockFunction[Any]:
        """Wrap the function of a lazy result, so that the scratch files live as long as it does."""
        self.shared.release()
        return partial(_with_handle, self.source.scratch, function)

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        free_frames(error)
        self.data.release()
        self.shared.release()
        self.source.close()


# Opens some rows. Its keywords are fields of a `Request`.
OpenRows = Callable[..., AbstractContextManager[Opened]]


def open_rows(
    X: Any,
    request: Request,
    given: Given | None = None,
    *,
    first_read: FirstRead | None = None,
    prepare: Callable[[Schema], Callable[[Block], Block]] | None = None,
    owner: str = "the model",
    kind: InputKind | None = None,
) -> Opened:
    """X as `request` asks, with the values `given` beside it.

    A table's first read finds its levels and missing values; `first_read` may do more in it.
    `prepare(schema)` is applied to each block of a file before the workers cache it. `owner` names
    the model in messages, and `kind` is X's, if the caller has found it already.
    """
    given = replace(given or Given(), classify=request.classify, any_label=request.any_label)
    if request.schema is not None:
        given = replace(given, classes=request.schema.classes)
    request.given = frozenset(given.values)
    _ask_for_roles(request)
    kind = kind or input_kind(X)

    def open_table() -> Opened:
        try:
            return _open_table(X, kind, request, given, first_read, prepare)
        except LongLabelsError:
            formula, target = request.columns.formula, request.columns.target
            response = parse(formula).response if formula else None
            if kind is InputKind.PIPE or not (name := target or (response and response.column)):
                raise
        request.warn(f"the labels of {name!r} are read as text, since doubles would round them")
        request.columns = replace(request.columns, categorical=(*request.columns.categorical, name))
        return _open_table(X, kind, request, given, None, prepare)

    if kind.is_array:
        opened = _open_array(X, request, given, owner)
    elif kind in (InputKind.FILES, InputKind.DASK_FRAME):
        with (shared := SharedValues()).sending():
            opened = replace(open_table(), shared=shared)
    else:  # the driver encodes it
        opened = open_table()
    if request.schema is None:
        opened.source.schema = _with_given(opened.schema, given, request.target_name)
    return opened


def scan(unscanned: UnscannedTable, units: Dataset) -> Source:
    """The first read, for the schema alone."""
    if unscanned.scan:
        return unscanned.scan()
    return unscanned.settle(units.reduce(ReadUnit(unscanned.batches)))


def _open_table(
    X: Any,
    kind: InputKind,
    request: Request,
    given: Given,
    first_read: FirstRead | None,
    prepare: Callable[[Schema], Callable[[Block], Block]] | None,
) -> Opened:
    chunks = _frame_chunks(X, given) if kind is InputKind.DASK_FRAME else None
    given = given if chunks else in_memory(given)
    if request.has_new_formula:
        first_read = None  # no row has features until the knots and base levels are known
    has_values_for_files = kind is InputKind.FILES and bool(given.values)
    if has_values_for_files:
        first_read = None  # which values go with a partition is known only once rows are counted
        request.vetted = None

    runner = TaskRunner()

    def read(unscanned: UnscannedTable) -> Source:
        units = _units(unscanned, runner.loads)
        try:
            return (first_read or scan)(unscanned, units)
        finally:
            units.drop_blocks()

    place = Frame(X, given, chunks) if kind.is_frame else X
    room = capacity().kept if kind is InputKind.FILES and not request.is_read_once else 0
    try:
        source = open_request(place, request, runner, read, room)
    except BaseException as error:
        runner.loads.release()
        free_frames(error)
        raise
    try:
        if has_values_for_files:
            source.partitions = _with_values(source, given)
        if prepare:
            change = prepare(source.schema)
            source.partitions = [replace(p, read=then(p.read, change)) for p in source.partitions]
        data = _dataset(source, runner.loads)
    except BaseException:
        runner.loads.release()
        source.close()
        raise
    data.count_scans(source.scans + (chunks.passes if chunks else 0))
    data.count_passes(source.passes)
    return Opened(source, data)


def _open_array(X: Any, request: Request, given: Given, owner: str) -> Opened:
    schema = request.schema
    for column, asker in request.carried:
        raise InputError(f"{option(asker, column)} names a column, and X has no names")
    if request.has_new_formula or (schema and schema.formula):
        raise InputError("a formula names columns, so X must be a frame, a file or a dense array")
    for role, name in request.roles().items():
        if schema is None or getattr(request.columns, role) is not None:
            raise InputError(
                f"{COLUMN_ARGUMENTS[role]}={name!r} names a column, and X has no names"
            )
        if role == "weight":
            request.lacks_weights(name)
        elif role == "target":
            raise InputError(f"{owner} requires y to be passed, but the target y is None")
        else:
            raise InputError(f"the model was trained with an offset from {name!r}: pass {role}")
    data = array_dataset(X, given)
    schema = schema or Schema.for_array(data.n_features)
    if data.n_features != schema.n_features:
        raise InputError(
            f"X has {data.n_features} features, but {owner} is expecting "
            f"{schema.n_features} features as input"
        )
    return Opened(Source(schema, [], notes=request.notes), data)


def _ask_for_roles(request: Request) -> None:
    """Refuse or warn if the weights, offsets or exposures that the fit was given are absent."""
    schema = request.schema
    if schema is None:
        return
    offered = request.given | request.roles().keys()
    for role in schema.given:
        if role == "target" and request.columns.target is None and role in request.roles():
            request.note(f"the target is the column {schema.target!r}, as y was named in the fit")
        elif role == "weight" and role not in offered and request.is_weighted:
            request.lacks_weights(None)
        elif role in ("offset", "exposure") and not offered & {"offset", "exposure"}:
            problem = f"the model was fitted with an {role}, and none is given: pass {option(role)}"
            if role == "exposure" or request.as_fitted:
                raise InputError(problem)
            request.warn(f"{problem}. It is taken to be 0")


def _with_given(schema: Schema, given: Given, target_name: str | None) -> Schema:
    neutral = {"weight": 1.0, "offset": 0.0}
    roles = [
        role
        for role, values in given.values.items()
        if role != "target" and not (isinstance(values, float) and values == neutral.get(role))
    ]
    is_new = target_name and target_name not in schema.layout and schema.target is None
    if "target" in given.values and is_new:
        schema, roles = replace(schema, target=target_name), ["target", *roles]
    return replace(schema, given=tuple(roles))


def _frame_chunks(frame: Any, given: Given) -> Chunks:
    aligned = Aligned(frame, with_zarr_opened(given))
    spans = [slice(index, index + 1) for index in range(len(aligned.bands))]
    parts = enumerate(zip(aligned.bands, aligned.given_for(spans), strict=True))
    nodes = [Task(None, FramePart, band[0], own, f"X, partition {i}") for i, (band, own) in parts]
    return Chunks(aligned.graph, nodes, aligned.passes)


def _units(unscanned: UnscannedTable, loads: Loads) -> Dataset:
    """A data set whose items are the table's units, and not yet blocks."""
    if isinstance(unscanned.units, Chunks):
        return Dataset(unscanned.units.nodes, None, 0, graph=unscanned.units.graph)
    if unscanned.on_driver:
        return Dataset([], None, 0, stream=partial(iter, unscanned.units))
    return Dataset.from_partitions(unscanned.units, 0, loads)


def _dataset(source: Source, loads: Loads) -> Dataset:
    d = source.schema.n_features
    if source.in_memory:
        return Dataset.from_blocks(split_evenly(source.partitions[0].read()))
    if source.chunks is None and source.stream is None:
        return Dataset.from_partitions(source.partitions, d, loads)
    chunks = source.chunks or Chunks({}, [])
    return Dataset(
        chunks.nodes,
        source.block_rows,
        d,
        graph=chunks.graph,
        nbytes=source.nbytes,
        is_sparse=(source.nbytes or 0) < 2 * d * sum(source.block_rows or ()),
        stream=source.stream,
        encode=source.encode,
    )


def _with_values(source: Source, given: Given) -> list[Partition]:
    gone = ("dropped_rows", "filtered_rows", "skipped_files")
    if given.by_row and any(map(source.counts.get, gone)):
        name = COLUMN_ARGUMENTS[next(iter(given.by_row))]
        raise InputError(f"some rows of the files are left out, so {name} must be a column too")
    rows = [partition.n_rows or 0 for partition in source.partitions]
    given.check_length(sum(rows))
    ends = zip(source.partitions, accumulate(rows), rows, strict=True)
    return [
        replace(p, read=then(p.read, given.part(slice(stop - count, stop)).onto))
        for p, stop, count in ends
    ]


def _with_handle(handle: Any, function: BlockFunction[Any], block: Block, place: Place) -> Any:
    return function(block, place)
