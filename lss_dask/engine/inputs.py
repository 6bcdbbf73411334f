"""Arrays and frames that users pass in Python, as data sets of aligned blocks."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import numpy as np
import scipy.sparse
from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef

from lss_dask.block import BLOCK_BYTES, Array, Block, Features, Partition
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.runner import Graph, compute, current_client, fresh_name
from lss_dask.errors import InputError

Encoder = Callable[[Any], Features]
_NAMES = ("y", "sample_weight", "offset")
_SMALL_CHUNK_BYTES = 2**22


def is_lazy(X: Any) -> bool:
    """Whether X is a Dask collection, or a Zarr array: data that is not read as a whole."""
    return dask.is_dask_collection(X) or isinstance(
        X, getattr(sys.modules.get("zarr"), "Array", ())
    )


def to_matrix(X: Any) -> Features:
    """One chunk as a NumPy or CSR array of numbers."""
    if hasattr(X, "to_scipy_sparse"):
        X = X.to_scipy_sparse()
    if scipy.sparse.issparse(X):
        X = scipy.sparse.csr_array(X)
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
    elif hasattr(X, "to_numpy"):
        single = all(dtype == np.float32 for dtype in X.dtypes)
        try:
            X = X.to_numpy(np.float32 if single else float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            others = [name for name, dtype in X.dtypes.items() if dtype.kind not in "fiub"]
            raise InputError(f"X must hold numbers, but has the columns {others[:5]}") from error
    else:
        X = np.asarray(X)
    return _numbers(X, "X")


def to_vector(values: Any, name: str, numeric: bool = True) -> Array:
    """Targets, weights or offsets as a flat NumPy array."""
    vector = np.asarray(values)
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise InputError(f"{name} must have one value for each row, not shape {vector.shape}")
    return _numbers(vector, name).astype(float, copy=False) if numeric else vector


@dataclass(frozen=True)
class _Assemble:
    """Makes a block of the chunks that hold its rows."""

    encode: Encoder
    classify: bool

    def __call__(self, X: Sequence[Sequence[Any]], *vectors: Sequence[Any] | None) -> Block:
        bands = [Block(_side_by_side([self.encode(chunk) for chunk in band])) for band in X]
        matrix, flat = Block.stack(bands).X, []
        for name, chunks in zip(_NAMES, vectors, strict=True):
            numeric = not (self.classify and name == "y")
            parts = [to_vector(chunk, name, numeric) for chunk in chunks or ()]
            vector = None if not parts else parts[0] if len(parts) == 1 else np.concatenate(parts)
            if vector is not None:
                _check_length(name, len(vector), matrix.shape[0], " in one of its blocks")
            flat.append(vector)
        return Block(matrix, *flat)


def as_dataset(
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    *,
    classify: bool = False,
    encode: Encoder = to_matrix,
    n_features: int | None = None,
) -> Dataset:
    """X is a 2-D NumPy, SciPy, pandas, Zarr or Dask array or frame; the others are 1-D.

    `encode` turns a chunk of X into numbers, in `n_features` columns if it changes their count.
    """
    X = X if hasattr(X, "shape") else np.asarray(X)
    if X.ndim != 2:
        raise InputError(f"X must have 2 dimensions, not {X.ndim}. Reshape your data")
    vectors, assemble = [y, sample_weight, offset], _Assemble(encode, classify)
    d = n_features or X.shape[1]
    if not d >= 1:
        raise InputError("X needs at least one column, and a known number of them")
    if dask.is_dask_collection(X):
        return _from_dask(X, vectors, assemble, d)
    n = X.shape[0]
    vectors = [v if v is None or is_lazy(v) else np.asarray(v) for v in vectors]
    vectors = [v.compute() if dask.is_dask_collection(v) else v for v in vectors]
    for name, vector in zip(_NAMES, vectors, strict=True):
        if vector is not None:
            _check_length(name, vector.shape[0] if vector.ndim else 1, n)
    if is_lazy(X):
        return Dataset.from_partitions(_zarr_partitions(X, vectors, assemble), d)
    whole = assemble([[X]], *(None if v is None else [v[:]] for v in vectors))
    # An even number of equal blocks keeps the threads equally busy.
    count = 2 * -(-whole.nbytes // (2 * BLOCK_BYTES)) if whole.nbytes > 2**22 else 1
    edges = np.linspace(0, n, count + 1).astype(int)
    return Dataset.from_blocks([_slice(whole, start, stop) for start, stop in pairwise(edges)])


def map_partitions(frame: Any, function: Callable[[Any], Any]) -> tuple[Graph, list[Any]]:
    """A graph, and its keys, of `function` on each partition of a Dask frame."""
    graph, chunks = _chunks(frame)
    name = fresh_name("partition")
    keys = [(name, index) for index in range(len(chunks))]
    tasks = {key: Task(key, function, band[0]) for key, band in zip(keys, chunks, strict=True)}
    return graph | tasks, keys


def _slice(block: Block, start: int, stop: int) -> Block:
    if not block.is_sparse:
        return block.take(slice(start, stop))
    X, (first, last) = block.X, block.X.indptr[[start, stop]]
    view = type(X)((stop - start, X.shape[1]), dtype=X.dtype)  # slicing would copy the entries
    view.data, view.indices = X.data[first:last], X.indices[first:last]
    view.indptr = X.indptr[start : stop + 1] - first
    return Block(view, *(None if v is None else v[start:stop] for v in block.vectors))


def _zarr_partitions(X: Any, vectors: list[Any], assemble: _Assemble) -> list[Partition]:
    row_bytes, unit = X.shape[1] * X.dtype.itemsize, X.chunks[0]
    size = max(BLOCK_BYTES // (row_bytes * unit), 1) * unit
    partitions = []
    for start in range(0, max(X.shape[0], 1), size):
        rows = slice(start, min(start + size, X.shape[0]))
        parts = [v[rows] if isinstance(v, np.ndarray) else v for v in vectors]
        count = rows.stop - start
        partitions.append(
            Partition(partial(_read_zarr, assemble, X, parts, rows), count, count * row_bytes)
        )
    return partitions


def _read_zarr(assemble: _Assemble, X: Any, vectors: list[Any], rows: slice) -> Block:
    parts = (None if v is None else [v[rows] if is_lazy(v) else v] for v in vectors)
    return assemble([[X[rows]]], *parts)


def _from_dask(X: Any, vectors: list[Any], assemble: _Assemble, d: int) -> Dataset:
    from dask.array.utils import meta_from_array

    graph, bands = _chunks(X)
    rows, counting_passes = _known_rows(X), 0
    given = [vector for vector in vectors if vector is not None]
    if rows is None and not all(_is_split_alike(vector, len(bands)) for vector in given):
        rows, counting_passes = _count_rows(graph, bands), 1
    columns: list[list[Any] | None] = []
    for name, vector in zip(_NAMES, vectors, strict=True):
        if vector is None:
            columns.append(None)
            continue
        vector_graph, chunks = _chunks(vector if rows is None else _aligned(vector, name, rows))
        graph |= vector_graph
        columns.append([band[0] for band in chunks])
    is_sparse = hasattr(X, "rechunk") and not isinstance(meta_from_array(X), np.ndarray)
    row_bytes = None if is_sparse else d * getattr(getattr(X, "dtype", None), "itemsize", 8)
    spans = (
        _group(rows, row_bytes)
        if rows and row_bytes
        else [slice(i, i + 1) for i in range(len(bands))]
    )
    nodes = [
        Task(
            None,
            assemble,
            List(*(List(*band) for band in bands[span])),
            *(None if column is None else List(*column[span]) for column in columns),
        )
        for span in spans
    ]
    as_they_lie = assemble.encode is to_matrix and len(spans) == len(bands)
    data = Dataset(
        nodes,
        None if rows is None else [sum(rows[span]) for span in spans],
        d,
        graph=graph,
        nbytes=sum(rows) * row_bytes if rows and row_bytes else None,
        persisted=_futures(X, bands) if as_they_lie else (),
        is_sparse=is_sparse,
    )
    data.count_passes(counting_passes)
    return data


def _chunks(collection: Any) -> tuple[Graph, list[list[Any]]]:
    """The graph of a collection, and references to its chunks: a list for each band of rows."""
    # Optimising X and y apart would fuse a source that they share into both, and read it twice.
    delayed = collection.to_delayed(optimize_graph=False)
    keys = [
        [chunk.key for chunk in band] for band in np.reshape(_objects(delayed), (len(delayed), -1))
    ]
    graph = dict(_objects(delayed).flat[0].__dask_graph__())
    return cull(graph, keys)[0], [[TaskRef(key) for key in band] for band in keys]


def _objects(delayed: Any) -> Array:
    if isinstance(delayed, np.ndarray):
        return delayed
    return np.fromiter(delayed, dtype=object, count=len(delayed))


def _known_rows(collection: Any) -> list[int] | None:
    rows = getattr(collection, "chunks", None) if hasattr(collection, "rechunk") else None
    return None if rows is None or np.isnan(rows[0]).any() else list(rows[0])


def _count_rows(graph: Graph, bands: list[list[Any]]) -> list[int]:
    name = fresh_name("rows")
    tasks = {(name, i): Task((name, i), _length, band[0]) for i, band in enumerate(bands)}
    return compute(graph | tasks, list(tasks))


def _length(chunk: Any) -> int:
    return chunk.shape[0]


def _is_split_alike(vector: Any, n_bands: int) -> bool:
    """Whether a vector of unknown chunk sizes may be taken to come from the same frame as X."""
    return (
        dask.is_dask_collection(vector)
        and _known_rows(vector) is None
        and vector.npartitions == n_bands
    )


def _aligned(vector: Any, name: str, rows: list[int]) -> Any:
    """The vector as a Dask array with X's row chunks."""
    import dask.array

    if not dask.is_dask_collection(vector):
        vector = vector if is_lazy(vector) else to_vector(vector, name, numeric=False)
        vector = dask.array.from_array(
            vector, chunks=-1 if not is_lazy(vector) else "auto", name=False
        )
    elif not hasattr(vector, "rechunk"):
        vector = vector.to_dask_array(lengths=True)
    elif _known_rows(vector) is None:
        vector = vector.copy().compute_chunk_sizes()
    if vector.ndim == 0 or vector.shape[1:] not in ((), (1,)):
        raise InputError(f"{name} must have one value for each row, not shape {vector.shape}")
    _check_length(name, vector.shape[0], sum(rows))
    if not sum(rows):
        raise InputError("the data has no rows (0 samples)")
    return vector.rechunk({0: tuple(rows)})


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


def _numbers(array: Any, name: str) -> Any:
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind in "OUS":
        try:
            return array.astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold numbers: {error}") from error
    raise InputError(f"{name} must hold real numbers, not {array.dtype} values")


def _check_length(name: str, length: int, n_rows: int, where: str = "") -> None:
    if length != n_rows:
        raise InputError(f"X has {n_rows:,} rows{where}, but {name} has length {length:,}")
