"""Opening Arrow IPC files and streams. Feather is another name for the files."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from typing import Any

import pyarrow as pa

from lss_dask import block
from lss_dask.data.binary.parquet_file import naming_damage
from lss_dask.data.columns.cells import kind_of, ordered_columns, plain_type
from lss_dask.data.columns.plan import KEPT, ColumnPlan, Header
from lss_dask.data.columns.planning import make_plan
from lss_dask.data.columns.profile import profile_table
from lss_dask.data.columns.tables import (
    columns_of,
    common_type,
    folder_values,
    hive_kinds,
    merged_kinds,
    warn_of_extra_columns,
    with_types,
)
from lss_dask.data.columns.timestamps import zones_of
from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import open_file
from lss_dask.data.names import Names
from lss_dask.data.request import Request, Workspace
from lss_dask.data.text.bundles import Bundles
from lss_dask.data.text.parsing import ParsedChunk, Unit, unscanned_table
from lss_dask.data.unscanned import UnscannedTable
from lss_dask.errors import InputError

MAGIC = (b"ARROW1", b"FEA1\0", b"\xff\xff\xff\xff")  # a file, a file of 2016, and a stream
_CHUNKS_IN_BLOCK = 4
_EDGE_BYTES = 2**15  # at each end of a file, where its schema lies


@dataclass(frozen=True)
class _Contents:
    """What a file's schema tells. `n_batches` is None for a stream, which has no random access."""

    types: Mapping[str, pa.DataType]
    index: frozenset[str]  # a pandas frame's
    ordered: frozenset[str]
    n_batches: int | None


@dataclass(frozen=True)
class _Batches(Unit):
    """Some record batches of a file, or with None all of its streams."""

    numbers: range | None
    plan: ColumnPlan
    constants: Mapping[str, str]
    kept: Mapping[str, pa.DataType]
    share: float = 1.0  # of the file

    @property
    def nbytes(self) -> int:
        return int(self.share * self.file.size)

    def chunks(self) -> Iterator[ParsedChunk]:
        for raw in self._tables():
            plain = with_types(raw, {field.name: plain_type(field.type) for field in raw.schema})
            table = with_types(self.plan.conform(columns_of(plain, self.constants)), self.kept)
            table, profile = profile_table(table.combine_chunks(), self.plan)
            yield ParsedChunk(table, profile.n_read, profile)

    def _tables(self) -> Iterator[pa.Table]:
        """The planned columns in tables of about one size, however the writer cut them."""
        wanted, limit = set(self.plan.sources.values()), block.BLOCK_BYTES // _CHUNKS_IN_BLOCK
        with _opened(self.file, wanted) as (first, later):
            names = [name for name in first.schema.names if name in wanted]
            for reader in chain([first], later):
                own = Names(reader.schema.names, f"a stream that is appended to {self.file.path}")
                chosen = [
                    own.require(name, "the first stream has and so every one") for name in names
                ]
                batches = reader if self.numbers is None else map(reader.get_batch, self.numbers)
                gathered, size = list[pa.RecordBatch](), 0
                for whole in batches:
                    nbytes = whole.get_total_buffer_size()
                    row_bytes = max(nbytes // max(len(whole), 1), 8 * len(names), 1)
                    step, batch = max(limit // row_bytes, 1), whole.select(chosen)
                    for start in range(0, len(batch), step):
                        if size >= limit / 2:
                            yield pa.Table.from_batches(gathered).rename_columns(names)
                            gathered, size = [], 0
                        gathered.append(batch.slice(start, step))
                        size += len(gathered[-1]) * row_bytes
                schema = reader.schema.empty_table().select(chosen).schema
                yield pa.Table.from_batches(gathered, schema).rename_columns(names)


def open_arrow(files: Sequence[DataFile], request: Request, workspace: Workspace) -> UnscannedTable:
    bundles = Bundles(files, workspace)
    contents = bundles.look(_read_contents, files, head_bytes=_EDGE_BYTES, tail_bytes=_EDGE_BYTES)
    folders = hive_kinds(files, request)
    header = _header(files[0].path, contents, folders)
    plan = make_plan(header, request)
    plans = []
    for file, content in zip(files, contents, strict=True):
        names = list(dict.fromkeys([*content.types, *folders]))
        data = [name for name in names if name not in content.index]
        warn_of_extra_columns(data, header, file.path, request)
        plans.append(plan.for_table(names, file.path))
    kept = {
        name: common_type(
            _decoded(content.types.get(local.sources[name], pa.string()))
            for local, content in zip(plans, contents, strict=True)
        )
        for name in plan.sources
        if name.startswith(KEPT)
    }
    units = []
    for file, content, local in zip(files, contents, plans, strict=True):
        constants = folder_values(file, folders, content.types)
        runs = _runs(file, content.n_batches)
        units += [_Batches(file, run, local, constants, kept, 1 / len(runs)) for run in runs]
    return unscanned_table(header, plan, request, units, bundles)


def _runs(file: DataFile, n_batches: int | None) -> Sequence[range | None]:
    if n_batches is None:
        return [None]
    count = max(min(n_batches, file.size // block.BLOCK_BYTES), 1)
    return [range(*ends) for ends in pairwise(n_batches * i // count for i in range(count + 1))]


def _header(origin: str, contents: Sequence[_Contents], folders: Mapping[str, str]) -> Header:
    first = contents[0]
    kinds = merged_kinds([{k: kind_of(v) for k, v in c.types.items()} for c in contents], folders)
    coded = {name: dtype for name, dtype in first.types.items() if pa.types.is_dictionary(dtype)}
    return Header(
        origin,
        kinds,
        unused=dict.fromkeys(first.index, "it is a pandas index"),
        declared=frozenset(coded),
        ordered=first.ordered,
        single=frozenset(k for c in contents for k, v in c.types.items() if v == pa.float32()),
        values={name: kind_of(dtype.value_type) for name, dtype in coded.items()},
        zones=zones_of(first.types),
    )


def _read_contents(file: DataFile) -> _Contents:
    with _opened(file) as (reader, _):
        schema, n_batches = reader.schema, getattr(reader, "num_record_batches", None)
    names = Names(schema.names, file.path).names
    index = (schema.pandas_metadata or {}).get("index_columns", ())
    types = dict(zip(names, map(plain_type, schema.types), strict=True))
    named_index = frozenset(name for name in index if isinstance(name, str))
    return _Contents(types, named_index, ordered_columns(schema), n_batches)


def _decoded(dtype: pa.DataType) -> pa.DataType:
    return dtype.value_type if pa.types.is_dictionary(dtype) else dtype


@contextmanager
def _opened(file: DataFile, names: Collection[str] | None = None) -> Iterator[Any]:
    """A reader of the file, and readers of any streams that were appended to it.

    Each must be read to its end before the next. With `names`, a reader fetches only those columns
    where it can.
    """
    if file.is_local:
        file.check_unchanged()
    options = pa.ipc.IpcReadOptions(use_threads=False)
    # Mapped, so that one huge batch need not fit in memory unless it is compressed.
    opening = partial(pa.memory_map, file.key) if file.is_local else partial(open_file, file)
    with naming_damage(file, "Arrow"), opening() as content:
        magic = content.read(6)
        content.seek(0)
        if magic.startswith(MAGIC[1]):
            raise InputError(f"{file.path} is in Feather 1: save it again, as Feather 2")
        opener = pa.ipc.open_file if magic == MAGIC[0] else pa.ipc.open_stream
        reader = opener(content, options=options)
        fields = [i for i, name in enumerate(reader.schema.names) if name in (names or ())]
        if magic == MAGIC[0] and 0 < len(fields) < len(reader.schema):
            options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
            reader = opener(content, options=options)

        def later() -> Iterator[Any]:
            while magic != MAGIC[0] and content.tell() < file.size:
                yield opener(content, options=options)

        yield reader, later()
