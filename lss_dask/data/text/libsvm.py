"""Opening LIBSVM (svmlight) files: on each line a label, then index:value pairs."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from lss_dask.block import Array, Block
from lss_dask.data.columns.align import ColumnMap, label_codes, map_columns, select_features
from lss_dask.data.columns.cells import CellError, only_chunk
from lss_dask.data.columns.tables import describe_parts, layout_of, partition_of
from lss_dask.data.data_file import DataFile
from lss_dask.data.features import Input
from lss_dask.data.limits import MAX_FEATURES
from lss_dask.data.options import ReadOptions
from lss_dask.data.request import Request, Source, Workspace
from lss_dask.data.schema import Schema
from lss_dask.data.text.bundles import Bundles
from lss_dask.data.text.parsing import ParsedChunk, TextFile, parse_files, parses_of, stretches_of
from lss_dask.data.text.text import Chunk, Quoting, read_head
from lss_dask.errors import InputError, option

_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_LINE = re.compile(rf"\s*(\S+\s+)?(qid:\d+\s+)?\d+:{_NUMBER}(\s+\d+:\S+)*\s*".encode())


@dataclass(frozen=True)
class _Indices:
    """The lowest and highest feature index seen."""

    low: int = MAX_FEATURES
    high: int = -1

    def merge(self, other: _Indices) -> _Indices:
        return _Indices(min(self.low, other.low), max(self.high, other.high))


def looks_like_libsvm(file: DataFile, options: ReadOptions) -> bool:
    data = read_head(file, options.encoding).data.removeprefix(b"\xef\xbb\xbf")
    lines = [line.partition(b"#")[0] for line in data.splitlines()[:200]]
    with_pairs = [line for line in lines if len(line.split()) > 1]
    return 2 * sum(bool(_LINE.fullmatch(line)) for line in with_pairs) > len(with_pairs)


def open_libsvm(files: Sequence[DataFile], request: Request, workspace: Workspace) -> Source:
    origin = files[0].path
    if request.keep:
        raise InputError(f"{option('keep')} does not apply to LIBSVM data such as {origin}")
    for role, name in request.roles().items():
        if role != "target" or request.columns.target not in (None, "y", "first", "1"):
            raise InputError(f"{origin} has only labels and features, and no {option(role, name)}")
    bundles = Bundles(files, workspace)
    texts = bundles.look(partial(_text_file, request.options, request.need_target), files)
    units = [unit for text in texts for unit in stretches_of(text)]
    pieces, seen, _ = parse_files(parses_of(units, bundles), _Indices.merge, workspace.runner)
    stored = _stored_schema(seen, origin, request)
    schema = request.schema or select_features(stored, (), origin, request)
    columns = map_columns(stored, schema, origin, request)
    decode = partial(_to_block, stored.inputs[0], columns, schema.classes, request.need_target)
    source = Source(schema, [], scans=1)
    for parts in layout_of(pieces, [piece.nbytes for piece in pieces]):
        reads = [partial(piece.read, span.start, span.stop, ()) for piece, span in parts]
        nbytes = sum(piece.nbytes * len(span) // piece.n_rows for piece, span in parts)
        place = describe_parts(parts) if parts else origin
        read = partial(decode, place, reads)
        source.partitions.append(partition_of(parts, read, nbytes, origin))
    request.counts["rows"] = sum(piece.n_rows for piece in pieces)
    return source


def _text_file(options: ReadOptions, need_target: bool, file: DataFile) -> TextFile:
    head = read_head(file, options.encoding)
    return TextFile(file, head.encoding, head.seekable, Quoting(), partial(_parse, need_target))


def _stored_schema(seen: _Indices, origin: str, request: Request) -> Schema:
    """The files' features, as wide as the model's if there is one."""
    model = request.schema
    base = request.options.index_base
    if base is None and model is not None and model.is_array:
        base = model.inputs[0].first_index
    by_name = model is not None and all(re.fullmatch(r"x\d+", c.name) for c in model.inputs)
    if base is None:
        base = 0 if seen.low == 0 or by_name else 1
    if seen.low < base:
        raise InputError(
            f"{origin} has feature index 0, but indices were to start at 1: see "
            f"{option('index_base')}"
        )
    width = seen.high + 1 - base
    if model is None and width < 1:
        raise InputError(f"{origin} has no rows with features")
    if model is not None and by_name:
        width = max(width, *(int(column.name[1:]) + 1 - base for column in model.inputs))
    elif model is not None:
        if width > model.n_features and request.extend:
            request.schema = model = replace(model, inputs=(replace(model.inputs[0], width=width),))
        if width > model.n_features:
            request.counts["unseen_features"] = width - model.n_features
            request.warn(
                f"{origin} has indices up to {seen.high:,}; those past the model's last, "
                f"{model.n_features + base - 1:,}, add nothing"
            )
        width = model.n_features
    request.note(f"{origin} is read as LIBSVM, {option('index_base', base)}")
    return Schema((Input("x", "array", width, first_index=base),), target="y", missing="error")


def _to_block(
    stored: Input,
    columns: ColumnMap | None,
    classes: Sequence[Any] | None,
    need_target: bool,
    origin: str,
    reads: Sequence[Callable[[], pa.Table]],
) -> Block:
    tables = [read() for read in reads] or [_parse(False, Chunk(b"", True, True)).table]
    lists = [(only_chunk(table["indices"]), only_chunk(table["values"])) for table in tables]
    indices = np.concatenate([index.flatten().to_numpy() for index, _ in lists])
    data = np.concatenate([values.flatten().to_numpy() for _, values in lists])
    lengths = np.concatenate([[0], *(np.diff(index.offsets.to_numpy()) for index, _ in lists)])
    indices -= stored.first_index
    width = max(stored.width, int(indices.max(initial=0)) + 1)
    parts = (data, indices, lengths.cumsum().astype(np.int32))
    X = scipy.sparse.csr_array(parts, shape=(len(lengths) - 1, width))
    X = X[:, : stored.width] if width > stored.width else X
    y = np.concatenate([table["y"].to_numpy() for table in tables]) if need_target else None
    if y is not None and classes is not None:
        y = label_codes(y, classes, origin)
    return Block(X if columns is None else columns(X), y)


def _parse(need_target: bool, chunk: Chunk) -> ParsedChunk:
    data = chunk.data if b"\n" in chunk.data else chunk.data.replace(b"\r", b"\n")
    lines = pc.split_pattern(pa.array([data], pa.string()), "\n").flatten()
    if b"#" in data:
        lines = pc.replace_substring_regex(lines, "#.*", "")
    if b"qid:" in data:
        lines = pc.replace_substring_regex(lines, r"\sqid:\d+", "")
    lines = pc.ascii_trim_whitespace(lines)
    numbers = np.flatnonzero(pc.binary_length(lines).to_numpy())
    try:
        table, seen = _parse_lines(lines.take(numbers), need_target)
    except CellError as error:
        raise CellError(error.row, None, error.problem, int(numbers[error.row])) from None
    return ParsedChunk(table, table.num_rows, seen)


def _parse_lines(lines: pa.Array, need_target: bool) -> tuple[pa.Table, _Indices]:
    rows = pc.ascii_split_whitespace(lines)
    words, starts = rows.flatten(), rows.offsets.to_numpy()
    labels = words.take(starts[:-1])
    labelled = ~pc.match_substring(labels, ":").to_numpy(zero_copy_only=False)
    if need_target:
        y = _numbers(labels, np.arange(len(labels) + 1), "a label, which is one finite number")
    else:
        y = np.zeros(len(labels))
    is_pair = np.ones(len(words), bool)
    is_pair[starts[:-1][labelled]] = False
    indptr = (starts - np.concatenate([[0], labelled.cumsum()])).astype(np.int32)
    pairs = words.filter(is_pair)
    halves = pc.split_pattern(pairs, ":")
    _refuse(np.diff(halves.offsets.to_numpy()) != 2, pairs, indptr, "an index:value pair")
    numbers = _numbers(halves.flatten(), 2 * indptr, "a finite number")
    indices, values = numbers[::2], numbers[1::2].copy()
    odd = (indices < 0) | (indices >= MAX_FEATURES) | (indices != np.floor(indices))
    _refuse(odd, pairs, indptr, f"a pair with a whole index below {MAX_FEATURES:,}, the limit")
    shape = (len(labels), MAX_FEATURES)
    X = scipy.sparse.csr_array((values, indices.astype(np.int32), indptr.copy()), shape=shape)
    X.sum_duplicates()
    if X.nnz < len(values):
        raise CellError(int(np.argmax(X.indptr != indptr)) - 1, None, "an index appears twice")
    index_lists, value_lists = (pa.ListArray.from_arrays(indptr, v) for v in (X.indices, X.data))
    table = pa.table({"y": y, "indices": index_lists, "values": value_lists})
    return table, _Indices(int(indices.min()), int(indices.max())) if X.nnz else _Indices()


def _numbers(words: pa.Array, starts: Array, expected: str) -> Array:
    try:
        numbers = words.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        valid = pc.match_substring_regex(words, f"^{_NUMBER}$")
        numbers = pc.if_else(valid, words, "nan").cast(pa.float64()).to_numpy()
    _refuse(~np.isfinite(numbers), words, starts, expected)
    return numbers


def _refuse(flags: Array, words: pa.Array, starts: Array, expected: str) -> None:
    if flags.any():
        position = int(flags.argmax())
        row = int(np.searchsorted(starts, position, "right")) - 1
        raise CellError(row, None, f"{words[position].as_py()[:60]!r} is not {expected}")
