"""The last steps of opening any table: schema, checks, notes and partitions."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

import pyarrow as pa

from lss_dask.block import Block, Partition
from lss_dask.data.columns.cells import CellError, Spelling, are_codes, guess_kind
from lss_dask.data.columns.encode import Encoder, Table
from lss_dask.data.columns.inference import check_profile, report_profile, settle_schema
from lss_dask.data.columns.plan import KEPT, ROWS, ColumnPlan, Header
from lss_dask.data.columns.profile import ColumnProfile, TableProfile
from lss_dask.data.data_file import DataFile
from lss_dask.data.layout import Span, arrange, describe
from lss_dask.data.names import fold
from lss_dask.data.request import Request, Source, listed
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError, option
from lss_dask.loading import Load, Loading


@dataclass(frozen=True)
class Piece:
    """Rows of one file. `read(start, stop, names)` gives some of them, conformed.

    Of the `n_stored` rows that `read` counts, `n_rows` are kept and returned. They stand
    for `n_read` rows of the file, from `first_row` on. Pieces of one `bundle` are fetched together,
    by `load` if they have one. A piece that runs on into further files has `locate`.
    """

    read: Callable[[int, int, Sequence[str]], pa.Table]
    origin: str
    first_row: int
    n_read: int
    n_stored: int
    n_rows: int
    nbytes: int = 0
    read_for_encoder: Callable[[int, int, Sequence[str]], Table] | None = None  # if it is faster
    bundle: int = 0
    load: Load | None = None
    locate: Callable[[int], tuple[str, int]] | None = None

    def place_of(self, row: int) -> tuple[str, int]:
        """The file that one of the rows read lies in, and its row there."""
        return self.locate(row) if self.locate else (self.origin, self.first_row + row)


def layout_of(
    pieces: Sequence[Piece], nbytes: Sequence[float], largest: float = 1.5
) -> list[list[tuple[Piece, Span]]]:
    """The parts of each partition, which never reach into two bundles. Never empty."""
    layout = []
    for _, run in groupby(zip(pieces, nbytes, strict=True), lambda pair: pair[0].bundle):
        own, sizes = zip(*run, strict=True)
        groups = arrange([piece.n_stored for piece in own], sizes, largest)
        layout += [[(own[span.piece], span) for span in spans] for spans in groups if spans]
    return layout or [[]]


def partition_of(
    parts: Sequence[tuple[Piece, Span]], read: Callable[[], Block], nbytes: int, origin: str
) -> Partition:
    """The partition that reads these parts. `origin` names it if there are none."""
    if not parts:
        return Partition(read, 0, 0, origin)
    load, bundle = parts[0][0].load, parts[0][0].bundle
    rows = _exact_rows(parts)
    return Partition(Loading(load, read), rows, nbytes, describe_parts(parts), load, bundle)


def settle_table(
    header: Header,
    plan: ColumnPlan,
    profile: TableProfile,
    request: Request,
    place: Callable[[CellError], Exception],
) -> tuple[Schema, Encoder]:
    """Decide the schema, and check and report the data. `place` adds the file to an error."""
    unseen = dict.fromkeys(plan.profiled, ColumnProfile())  # a table without rows profiles none
    profile = replace(profile, columns={**unseen, **profile.columns})
    schema = settle_schema(header, plan, profile, request)
    check_profile(schema, plan, profile, request, place)
    report_profile(schema, plan, profile, request)
    return schema, Encoder.for_profile(schema, plan, profile)


def table_source(
    header: Header,
    plan: ColumnPlan,
    profile: TableProfile,
    pieces: Sequence[Piece],
    request: Request,
    largest: float = 1.5,
) -> Source:
    schema, encoder = settle_table(header, plan, profile, request, partial(_place, pieces))
    is_unscanned = request.vetted is not None and request.vetted.n_rows is None
    if is_unscanned:  # any column may have missing values, and any row may be left out
        encoder = replace(encoder, imputed=frozenset(encoder.schema.input_names))
    row_bytes = encoder.row_bytes
    names = [*encoder.schema.input_names, *plan.roles.values(), *plan.carried] or [ROWS]
    kept = [name for name in plan.sources if name.startswith(KEPT)]
    source = Source(schema, [])
    for parts in layout_of(pieces, [piece.n_stored * row_bytes for piece in pieces], largest):
        reads = [partial(piece.read, span.start, span.stop) for piece, span in parts]
        nbytes = row_bytes * sum(len(span) for _, span in parts)
        fast = [partial(p.read_for_encoder or p.read, span.start, span.stop) for p, span in parts]
        read = partial(_read_block, reads if plan.parts or plan.computed else fast, names, encoder)
        partition = partition_of(parts, read, nbytes, header.origin)
        n_rows = None if is_unscanned else partition.n_rows
        source.partitions.append(replace(partition, n_rows=n_rows, is_costly=schema.has_sets))
        source.kept.append(Loading(partition.load, partial(_read_kept, reads, kept)))
    request.counts["rows"] = sum(piece.n_rows for piece in pieces)
    return source


def hive_kinds(files: Sequence[DataFile], request: Request) -> dict[str, str]:
    """The kinds of the columns that KEY=VALUE folders, or a Delta table's log, give."""
    keys = [file.hive_keys for file in files]
    ignored = request.own_keys if request.schema is None else frozenset()
    names = [
        name for name in dict.fromkeys(n for found in keys for n in found) if name not in ignored
    ]
    for file, found in zip(files, keys, strict=True):
        if lacking := [name for name in names if name not in found]:
            raise InputError(f"{file.path} is in no {lacking[0]}=... folder, as other files are")
    values = {name: [found[name] for found in keys] for name in names}
    request.digit_folders = frozenset(name for name, texts in values.items() if are_codes(texts))
    declared = files[0].table.kinds if files and files[0].table else {}
    return {
        name: declared.get(name) or ("text" if are_codes(texts) else guess_kind(texts, Spelling()))
        for name, texts in values.items()
    }


def merged_kinds(files: Sequence[Mapping[str, str]], folders: Mapping[str, str]) -> dict[str, str]:
    """The kinds of the first file's columns, and then of those that `folders` give.

    Where a column is empty in the first file, the first later file that has values decides.
    """
    seen: dict[str, str] = {}
    for name, kind in (pair for kinds in files for pair in kinds.items() if pair[1] != "unknown"):
        seen.setdefault(fold(name), kind)
    kinds = {n: seen.get(fold(n), k) if k == "unknown" else k for n, k in files[0].items()}
    return kinds | {name: kind for name, kind in folders.items() if name not in kinds}


def columns_of(table: pa.Table, constants: Mapping[str, str]) -> dict[str, Any]:
    """A table's columns by name, with one more for each constant that its file's path gives."""
    columns = dict(zip(table.column_names, table.columns, strict=True))
    return columns | {
        name: constant_column([text], [len(table)]) for name, text in constants.items()
    }


def constant_column(texts: Sequence[str], counts: Sequence[int]) -> pa.Array:
    """Each of the values that files' paths give, so many times. An empty one has no type."""
    if not any(texts):
        return pa.nulls(sum(counts))
    return pa.concat_arrays([pa.repeat(text, n) for text, n in zip(texts, counts, strict=True)])


def with_types(table: pa.Table, types: Mapping[str, pa.DataType]) -> pa.Table:
    for position, name in enumerate(table.column_names):
        if name in types:
            table = table.set_column(position, name, as_type(table[name], types[name]))
    return table


def folder_values(file: DataFile, folders: Collection[str], own: Collection[str]) -> dict[str, str]:
    """The values of the `folders` columns in the file's path, less the file's `own` columns."""
    keys = file.hive_keys if folders else {}
    return {name: text for name, text in keys.items() if name in folders and name not in own}


def common_type(types: Iterable[pa.DataType]) -> pa.DataType:
    """The type that holds values of all these types, which is text if no other does."""
    try:
        schemas = [pa.schema({"": dtype}) for dtype in types]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.string()


def as_type(column: pa.ChunkedArray, dtype: pa.DataType) -> pa.ChunkedArray:
    if column.type == dtype:
        return column
    if column.null_count == len(column):
        return pa.chunked_array([pa.nulls(len(column), dtype)])
    try:
        return column.cast(dtype)
    except pa.ArrowException as error:
        raise InputError(
            f"a column in {option('keep')} has different types in the files: {error}"
        ) from None


def warn_of_extra_columns(
    names: Sequence[str], first: Header, origin: str, request: Request
) -> None:
    """Warn of the columns that this file has and the first file lacks, which are left out."""
    others = [name for name in names if name not in first.kinds]
    if others and request.schema is None and not request.columns.features:
        known = set(map(fold, first.kinds))
        extra = listed(name for name in others if fold(name) not in known)
        if extra and not any(f"are left out: {extra} (" in note for note in request.notes):
            request.warn(f"columns that the first file lacks are left out: {extra} ({origin})")


def _place(pieces: Sequence[Piece], error: CellError) -> InputError:
    before = 0
    for piece in pieces:
        if error.row < before + piece.n_read:
            origin, row = piece.place_of(error.row - before)
            return error.after(row - error.row).at(origin)
        before += piece.n_read
    return error


def _exact_rows(parts: Sequence[tuple[Piece, Span]]) -> int | None:
    total = 0
    for piece, span in parts:
        if piece.n_rows < piece.n_stored and len(span) < piece.n_stored:
            return None
        total += min(len(span), piece.n_rows)
    return total


def describe_parts(parts: Sequence[tuple[Piece, Span]]) -> str:
    (first, head), (last, tail) = parts[0], parts[-1]
    stop = last.n_read if tail.stop == last.n_stored else tail.stop
    origin, last_row = last.place_of(stop - 1)
    return describe(first.place_of(head.start), (origin, last_row + 1))


def _read_block(reads: Sequence[Callable], names: Sequence[str], encoder: Encoder) -> Block:
    return encoder.block([read(names) for read in reads])


def _read_kept(reads: Sequence[Callable], names: Sequence[str]) -> pa.Table:
    if not names:
        return pa.table({})
    tables = [read(names).select(names) for read in reads]
    tables = tables or [pa.table({name: pa.array([], pa.string()) for name in names})]
    joined = pa.concat_tables(tables, promote_options="permissive").replace_schema_metadata()
    return joined.rename_columns([name.removeprefix(KEPT) for name in names])
