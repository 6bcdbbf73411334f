"""Reading rows of Zarr and .npy arrays straight into their place.

zarr-python decodes each chunk into a buffer of its own and copies it. For the usual codecs this
module reads or decompresses into the block itself; for the others it asks zarr-python.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from math import prod
from typing import IO, Any

import numcodecs
import numpy as np
import pyarrow as pa

from lss_dask import block
from lss_dask.block import Array
from lss_dask.data.binary.packing import Packing
from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import ByteRange, Want, open_file
from lss_dask.errors import InputError, RunError

Cell = tuple[int, int]  # a place in a grid of chunks
_ABSENT = 2**64 - 1
_DAMAGE = (RuntimeError, ValueError, EOFError, OSError, ArithmeticError)


@dataclass(frozen=True)
class Sharding:
    """Files of `shape` values, each with an index of the chunks within it."""

    shape: tuple[int, int]
    index_first: bool
    checksum: bool


@dataclass(frozen=True)
class StoredArray:
    """An array in files, seen as a matrix: one of a single dimension has one column.

    `codecs` are numcodecs configurations in the order of decoding, or None if `by_zarr` has to
    read it. A file's values start at byte `offset`.
    """

    origin: str
    ndim: int
    shape: tuple[int, int]
    dtype: np.dtype
    chunk: tuple[int, int]
    files: Mapping[Cell, DataFile]
    order: str = "C"
    codecs: Sequence[Mapping[str, Any]] | None = ()
    fill: Any = 0
    offset: int = 0
    sharding: Sharding | None = None
    by_zarr: Callable[[Iterable[DataFile]], Any] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    packing: Packing | None = None

    @property
    def value_type(self) -> np.dtype:
        """The type of the values that `read` returns. `dtype` is the type that is stored."""
        return self.packing.value_type if self.packing else self.dtype

    @property
    def file_shape(self) -> tuple[int, int]:
        return self.sharding.shape if self.sharding else self.chunk

    @property
    def is_seekable(self) -> bool:
        """Whether part of a chunk costs only its size."""
        return self.codecs is not None and not self.codecs

    def cells(self, start: int, stop: int, shape: tuple[int, int]) -> Iterator[Cell]:
        rows = range(start // shape[0], -(-stop // shape[0]))
        return product(rows, range(-(-self.shape[1] // shape[1])))

    def reader(self, start: int, stop: int) -> Callable[[], Array]:
        """A call for some rows that carries only their files."""
        cells = self.cells(start, stop, self.file_shape)
        files = {cell: self.files[cell] for cell in cells if cell in self.files}
        return partial(replace(self, files=files, attributes={}).read, start, stop)

    def wants(self, start: int, stop: int) -> Iterator[Want]:
        """The bytes that hold some rows."""
        height = self.file_shape[0]
        for cell in self.cells(start, stop, self.file_shape):
            if (file := self.files.get(cell)) is None:
                continue
            top = cell[0] * height
            rows = range(max(start - top, 0), min(stop - top, height))
            is_whole = len(rows) == min(height, self.shape[0] - top)
            if is_whole or self.codecs is None or not (self.sharding or self.is_seekable):
                yield Want.whole(file)
            elif self.sharding:
                own = replace(self, files={}, attributes={})
                chunks = partial(own._chunk_ranges, file, rows)
                yield Want(file, [self.index_range(file.size)], chunks)
            else:
                yield Want(file, self._plain_ranges(rows))

    def index_range(self, size: int) -> ByteRange:
        """Where the index lies in a shard of `size` bytes."""
        of = self.sharding
        assert of is not None
        length = 16 * (of.shape[0] // self.chunk[0]) * (of.shape[1] // self.chunk[1])
        length += 4 * of.checksum
        return (0, length) if of.index_first else (size - length, size)

    def _chunk_ranges(self, file: DataFile, rows: range) -> list[ByteRange]:
        index = self._index_of(file)[rows.start // self.chunk[0] : -(-rows.stop // self.chunk[0])]
        return [(a, a + length) for a, length in index.reshape(-1, 2).tolist() if a != _ABSENT]

    def _plain_ranges(self, rows: range) -> list[ByteRange]:
        size, (height, width) = self.dtype.itemsize, self.chunk
        starts, step = [self.offset], size * width
        if self.order == "F":
            starts, step = [self.offset + column * height * size for column in range(width)], size
        return [(first + rows.start * step, first + rows.stop * step) for first in starts]

    def read(self, start: int, stop: int) -> Array:
        stored = self._read_stored(start, stop)
        return self.packing.unpack(stored) if self.packing else stored

    def _read_stored(self, start: int, stop: int) -> Array:
        if self.codecs is None and self.by_zarr is not None:
            with _naming_damage(self.origin):
                return np.asarray(self.by_zarr(self.files.values())[start:stop])
        by_column = self.order == "F" or self.chunk[1] == 1
        out = np.empty((stop - start, self.shape[1]), self.dtype, order="F" if by_column else "C")
        for cell in self.cells(start, stop, self.file_shape):
            top, left = (index * size for index, size in zip(cell, self.file_shape, strict=True))
            first = max(start, top)
            part = out[first - start : top + self.file_shape[0] - start]
            part = part[:, left : left + self.file_shape[1]]
            if cell not in self.files:
                part[...] = self.fill
                continue
            file = self.files[cell]
            with open_file(file) as content, _naming_damage(file.path):
                if self.sharding:
                    self._read_shard(content, file.size, first - top, part)
                else:
                    self._read_chunk(content, self.offset, file.size, first - top, part)
        return out if self.ndim == 2 else out[:, 0]

    def _read_shard(self, content: IO[bytes], size: int, skip: int, out: Array) -> None:
        index = self._shard_index(content, size)
        height, width = self.chunk
        for row in range(skip // height, -(-(skip + len(out)) // height)):
            first = max(skip, row * height)
            for column in range(-(-out.shape[1] // width)):
                part = out[first - skip : (row + 1) * height - skip]
                part = part[:, column * width : (column + 1) * width]
                begin, length = map(int, index[row, column])
                if begin == _ABSENT:
                    part[...] = self.fill
                elif begin + length > size:
                    raise EOFError("its index points past its end")
                else:
                    self._read_chunk(content, begin, begin + length, first - row * height, part)

    def _shard_index(self, content: IO[bytes], size: int) -> Array:
        """The offset and length of each chunk in a shard of `size` bytes."""
        begin, end = self.index_range(size)
        if size < end - begin:
            raise EOFError("it is shorter than its index")
        content.seek(begin)
        raw = content.read(end - begin)
        if self.sharding and self.sharding.checksum:
            raw = _decode(raw, {"id": "crc32c"})
        height, width = self.file_shape
        return np.frombuffer(raw, "<u8").reshape(height // self.chunk[0], width // self.chunk[1], 2)

    def count_absent(self, cell: Cell) -> int:
        """How many of the array's chunks a shard lacks."""
        index, of = self._index_of(self.files[cell]), self.file_shape
        rows, columns = (
            -(-(self.shape[axis] - cell[axis] * of[axis]) // self.chunk[axis]) for axis in (0, 1)
        )
        return int(np.count_nonzero(index[:rows, :columns, 0] == _ABSENT))

    def _index_of(self, file: DataFile) -> Array:
        with open_file(file) as content, _naming_damage(file.path):
            return self._shard_index(content, file.size)

    def _read_chunk(self, content: IO[bytes], begin: int, end: int, skip: int, out: Array) -> None:
        """Fill `out` from the chunk between two bytes, leaving out its first `skip` rows."""
        size = prod(self.chunk) * self.dtype.itemsize
        codecs = self.codecs or ()
        content.seek(begin)
        if not codecs:
            if end - begin < size:
                raise EOFError(f"it has {end - begin:,} bytes of values, not {size:,}")
            self._read_runs(content, lambda gap: content.seek(gap, io.SEEK_CUR), skip, out)
        elif size > 3 * block.BLOCK_BYTES and [c["id"] for c in codecs] in (["zstd"], ["gzip"]):
            stream = pa.CompressedInputStream(pa.PythonFile(content, "r"), codecs[0]["id"])
            self._read_runs(stream, partial(_discard, stream), skip, out)
        else:
            raw: Any = np.empty(end - begin, np.uint8)  # NumPy asks for huge pages; bytes do not
            _read_into(content, raw)
            for codec in codecs[:-1]:
                raw = _decode(raw, codec)
            in_order = out.flags.f_contiguous if self.order == "F" else out.flags.c_contiguous
            is_whole = in_order and out.shape == self.chunk
            if is_whole and _declared_size(raw, codecs[-1]["id"]) == size:
                _decode(raw, codecs[-1], out.reshape(-1, order="A").view(np.uint8))
            else:
                values = np.frombuffer(_decode(raw, codecs[-1]), self.dtype)
                values = values.reshape(self.chunk, order="F" if self.order == "F" else "C")
                out[...] = values[skip : skip + len(out), : out.shape[1]]

    def _read_runs(
        self, content: Any, advance: Callable[[int], Any], skip: int, out: Array
    ) -> None:
        """Read plain values, which lie in one run of rows or in one run for each column."""
        size = self.dtype.itemsize
        if self.order == "F":
            for column in range(out.shape[1]):
                advance((self.chunk[0] - len(out) if column else skip) * size)
                _read_into(content, out[:, column])
            return
        advance(skip * self.chunk[1] * size)
        if out.shape[1] == self.chunk[1] and out.flags.c_contiguous:
            _read_into(content, out)
        else:
            rows = np.empty((len(out), self.chunk[1]), self.dtype)
            _read_into(content, rows)
            out[...] = rows[:, : out.shape[1]]


@contextmanager
def _naming_damage(path: str) -> Iterator[None]:
    """Turn an error in decoding into one that names the file."""
    try:
        yield
    except _DAMAGE as error:
        if isinstance(error, RunError) or getattr(error, "errno", None):
            raise  # the storage failed, and the data may be sound
        raise InputError(f"{path} is truncated or damaged: {error}") from error


def _decode(raw: Any, codec: Mapping[str, Any], out: Array | None = None) -> Any:
    try:
        return numcodecs.get_codec(dict(codec)).decode(raw, out)
    except Exception as error:  # zlib and lzma have exceptions of their own
        raise ValueError(error) from error


def _declared_size(raw: Any, codec: str) -> int | None:
    """The decoded size in a frame's header. A smaller frame would leave its output part unset."""
    header = bytes(memoryview(raw)[:18])
    if codec == "blosc":
        return int.from_bytes(header[4:8], "little")
    if codec == "zstd" and len(header) == 18 and header[4] >> 6 >= 2 and not header[4] & 3:
        start = 5 if header[4] & 32 else 6
        return int.from_bytes(header[start : start + 2 ** (header[4] >> 6)], "little")
    return None


def _read_into(content: Any, out: Array) -> None:
    view = out.reshape(-1).view(np.uint8).data
    while len(view):
        count = content.readinto(view)
        if not count:
            raise EOFError("it ends too soon")
        view = view[count:]


def _discard(stream: Any, count: int) -> None:
    buffer = np.empty(min(count, 2**20), np.uint8)
    for start in range(0, count, 2**20):
        _read_into(stream, buffer[: count - start])
