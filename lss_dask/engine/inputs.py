"""The kinds of input that users pass, and arrays as data sets of blocks."""

from __future__ import annotations

import os
from collections.abc import Sequence
from enum import Enum, auto
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import numpy as np
import pandas as pd
import scipy.sparse
from dask.task_spec import List, Task

from lss_dask.block import BLOCK_BYTES, Block, Features, Partition
from lss_dask.data.binary.zarr_objects import ZarrRows, file_shape, is_zarr, open_zarr_object
from lss_dask.data.columns.frame_columns import is_frame
from lss_dask.data.given import Given, real_numbers
from lss_dask.data.layout import MOST_FILES
from lss_dask.data.request import listed
from lss_dask.data.schema import ROLES
from lss_dask.data.source import Pipe
from lss_dask.engine.chunks import Aligned
from lss_dask.engine.client import current_client
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError

_SMALL_CHUNK_BYTES = 2**22


class InputKind(Enum):
    """What X is. `input_kind` decides that once, and the code that opens X is told."""

    FILES = auto()  # a path, glob or URL, or a list of them
    PIPE = auto()
    FRAME = auto()  # which the driver reads
    DASK_FRAME = auto()
    DENSE = auto()  # a NumPy array, or anything that may convert to one
    SPARSE = auto()
    LAZY_ARRAY = auto()  # of Dask or Zarr

    @property
    def is_frame(self) -> bool:
        return self in (InputKind.FRAME, InputKind.DASK_FRAME)

    @property
    def is_array(self) -> bool:
        return self in (InputKind.DENSE, InputKind.SPARSE, InputKind.LAZY_ARRAY)


def input_kind(X: Any) -> InputKind:
    if isinstance(X, Pipe):
        return InputKind.PIPE
    if is_frame(X):
        return InputKind.DASK_FRAME if dask.is_dask_collection(X) else InputKind.FRAME
    items = X if isinstance(X, list | tuple) else [X]
    if items and all(isinstance(item, str | os.PathLike) for item in items):
        return InputKind.FILES
    if scipy.sparse.issparse(X):
        return InputKind.SPARSE
    return InputKind.LAZY_ARRAY if is_lazy(X) else InputKind.DENSE


def is_lazy(X: Any) -> bool:
    """Whether X is a Dask collection, or a Zarr array: data that is not read as a whole."""
    return dask.is_dask_collection(X) or is_zarr(X)


def to_matrix(X: Any) -> Features:
    """One chunk as a NumPy or CSR array of numbers."""
    if hasattr(X, "to_scipy_sparse"):
        X = X.to_scipy_sparse()
    if scipy.sparse.issparse(X):
        X = scipy.sparse.csr_array(X)
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
    elif isinstance(X, pd.DataFrame):
        single = all(dtype == np.float32 for dtype in X.dtypes)
        try:
            X = X.to_numpy(np.float32 if single else float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            others = [name for name, dtype in X.dtypes.items() if dtype.kind not in "fiub"]
            raise InputError(f"X must hold numbers, but has the columns {others[:5]}") from error
    else:
        X = np.asarray(X)
    return real_numbers(X, "X")


def as_dataset(
    X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None, *, classify: bool = False
) -> Dataset:
    """Numbers as they stand, with no schema: X is a matrix or a frame, and the others are 1-D."""
    passed = zip(ROLES, (y, sample_weight, offset), strict=False)
    values = {role: v if is_lazy(v) else np.asarray(v) for role, v in passed if v is not None}
    return array_dataset(X, Given(values, classify))


def array_dataset(X: Any, given: Given) -> Dataset:
    """X is a 2-D NumPy, SciPy, Zarr or Dask array."""
    X = X if hasattr(X, "ndim") else np.asarray(X)
    if X.ndim != 2:
        raise InputError(f"X must have 2 dimensions, not {X.ndim}. Reshape your data")
    if not X.shape[1] >= 1:
        raise InputError("X needs at least one column, and a known number of them")
    if dask.is_dask_collection(X):
        return _from_dask(X, with_zarr_opened(given))
    given = in_memory(given)
    given.check_length(X.shape[0])
    if is_zarr(X):
        return Dataset.from_partitions(_zarr_partitions(X, given), X.shape[1])
    whole = given.part(slice(None)).onto(Block(to_matrix(X)))
    return Dataset.from_blocks(split_evenly(whole))


def as_table(X: Any, kind: InputKind, names: list[str] | None) -> tuple[Any, InputKind]:
    """An array some of whose columns are categories, as a frame, and the kind of that frame."""
    if kind is InputKind.SPARSE:
        raise InputError("categorical needs a frame, a file or a dense array, and X is sparse")
    if kind is InputKind.DENSE and not isinstance(X, np.ndarray):
        X = np.asarray(X, object)
    if X.ndim != 2:
        raise InputError(f"X must have 2 dimensions, not {X.ndim}. Reshape your data")
    if names and len(names) != X.shape[1]:
        raise InputError(f"X has {X.shape[1]} columns, but the model needs {listed(names)}")
    names = names or [f"x{j}" for j in range(X.shape[1])]
    if kind is InputKind.DENSE:
        return pd.DataFrame(X, columns=names, copy=False), InputKind.FRAME
    import dask.dataframe

    if is_zarr(X):
        starts = range(0, max(X.shape[0], 1), size := _zarr_rows(X))
        read, meta = partial(_zarr_frame, open_zarr_object(X), names), dict.fromkeys(names, float)
        frame = dask.dataframe.from_map(read, [slice(s, s + size) for s in starts], meta=meta)
    else:
        frame = dask.dataframe.from_dask_array(X.rechunk({1: -1}), columns=names)
    return frame, InputKind.DASK_FRAME


def with_zarr_opened(given: Given) -> Given:
    return given.with_values(
        {k: open_zarr_object(v) for k, v in given.by_row.items() if is_zarr(v)}
    )


def in_memory(given: Given) -> Given:
    """Compute the Dask vectors that were given beside an X that is not a Dask collection."""
    lazy = {role: v for role, v in given.by_row.items() if dask.is_dask_collection(v)}
    computed = map(np.asarray, dask.compute(*lazy.values()) if lazy else ())
    return with_zarr_opened(given.with_values(dict(zip(lazy, computed, strict=True))))


def split_evenly(whole: Block) -> list[Block]:
    """Split rows into an even number of equal blocks, which keeps the threads equally busy."""
    count = 2 * -(-whole.nbytes // (2 * BLOCK_BYTES)) if whole.nbytes > 2**22 else 1
    edges = np.linspace(0, len(whole), count + 1).astype(int)
    return [_slice(whole, start, stop) for start, stop in pairwise(edges)]


def _slice(block: Block, start: int, stop: int) -> Block:
    if not block.is_sparse:
        return block.take(slice(start, stop))
    X, (first, last) = block.X, block.X.indptr[[start, stop]]
    view = type(X)((stop - start, X.shape[1]), dtype=X.dtype)  # slicing would copy the entries
    view.data, view.indices = X.data[first:last], X.indices[first:last]
    view.indptr = X.indptr[start : stop + 1] - first
    y, weight, offset = (None if v is None else v[start:stop] for v in block.vectors)
    return Block(view, y, weight, offset, tuple(v[start:stop] for v in block.carried))


def _zarr_rows(X: Any) -> int:
    """The rows in a block: whole chunks, in few enough files to be fetched side by side."""
    height, width = file_shape(X)
    most = max(MOST_FILES // -(-X.shape[1] // width), 1) * height
    fitting = BLOCK_BYTES // (X.shape[1] * X.dtype.itemsize)
    return max(min(fitting, most) // X.chunks[0], 1) * X.chunks[0]


def _zarr_partitions(X: Any, given: Given) -> list[Partition]:
    size, stored, partitions = _zarr_rows(X), open_zarr_object(X), []
    for start in range(0, max(X.shape[0], 1), size):
        rows = slice(start, min(start + size, X.shape[0]))
        read, count = partial(_read_zarr, stored, rows, given.part(rows)), rows.stop - start
        partitions.append(Partition(read, count, count * X.shape[1] * X.dtype.itemsize))
    return partitions


def _read_zarr(stored: ZarrRows, rows: slice, given: Given) -> Block:
    return given.onto(Block(to_matrix(stored.read(rows))))


def _zarr_frame(stored: ZarrRows, names: list[str], rows: slice) -> pd.DataFrame:
    return pd.DataFrame(stored.read(rows), columns=names, dtype=float)


def _assemble(bands: Sequence[Sequence[Any]], given: Given) -> Block:
    """A block of the chunks that hold its rows."""
    return given.onto(Block.stack([Block(_side_by_side(list(map(to_matrix, b)))) for b in bands]))


def _from_dask(X: Any, given: Given) -> Dataset:
    from dask.array.utils import meta_from_array

    aligned, d = Aligned(X, given), X.shape[1]
    rows, bands = aligned.rows, aligned.bands
    is_sparse = hasattr(X, "rechunk") and not isinstance(meta_from_array(X), np.ndarray)
    row_bytes = None if is_sparse else d * getattr(getattr(X, "dtype", None), "itemsize", 8)
    spans = [slice(i, i + 1) for i in range(len(bands))]
    if rows and row_bytes:
        spans = _group(rows, row_bytes)
    nodes = [
        Task(None, _assemble, List(*(List(*band) for band in bands[span])), values)
        for span, values in zip(spans, aligned.given_for(spans), strict=True)
    ]
    data = Dataset(
        nodes,
        None if rows is None else [sum(rows[span]) for span in spans],
        d,
        graph=aligned.graph,
        nbytes=sum(rows) * row_bytes if rows and row_bytes else None,
        persisted=_futures(X, bands) if len(spans) == len(bands) else (),
        is_sparse=is_sparse,
    )
    data.count_scans(aligned.passes)
    return data


def _group(rows: list[int], row_bytes: int) -> list[slice]:
    """Join runs of small chunks, each of which would cost more to schedule than to read."""
    target = min(BLOCK_BYTES // 2, sum(rows) * row_bytes // 16)
    spans, start, held = [], 0, 0
    for index, count in enumerate(rows):
        held += count * row_bytes
        if held >= target or count * row_bytes > _SMALL_CHUNK_BYTES or index == len(rows) - 1:
            spans.append(slice(start, index + 1))
            start, held = index + 1, 0
    return spans


def _futures(X: Any, bands: list[list[Any]]) -> list[Any]:
    """A future for each band of a persisted array, or none."""
    if current_client() is None or not hasattr(X, "rechunk") or len(bands[0]) > 1:
        return []
    from distributed import futures_of

    held = {future.key: future for future in futures_of(X)}
    found = [held[band[0].key] for band in bands if band[0].key in held]
    return found if len(found) == len(bands) else []


def _side_by_side(chunks: list[Features]) -> Features:
    if len(chunks) == 1:
        return chunks[0]
    if scipy.sparse.issparse(chunks[0]):
        return scipy.sparse.hstack(chunks, format="csr")
    return np.hstack(chunks)
