"""Seeking within a Parquet column chunk, which Arrow cannot do.

pandas writes a million rows to a row group, however wide they are, so a row group may have to
give many blocks. Reading each from the group's start would cost the square of their number.
Instead Arrow is shown a file in which the pages before the wanted rows are absent.
"""

from __future__ import annotations

import io
from bisect import bisect_right
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import open_file

# Numbers of fields and types in the Thrift definition of a page header.
_COMPRESSED_SIZE, _VALUE_COUNT = 3, 1
_ENCODING_FIELDS = {5: 2, 8: 4}  # within each version's header of a data page
_DICTIONARY_ENCODINGS = (2, 8)
_BOOLEANS, _INTEGERS, _BINARY, _STRUCT = (1, 2), (4, 5, 6), 8, 12
_HEADER_BYTES = 1024


@dataclass(frozen=True)
class Pages:
    """Data page i starts at byte `offsets[i]` and value `values[i]`; a last entry ends them.

    No page from `first_plain` on needs the dictionary.
    """

    offsets: list[int]
    values: list[int]
    first_plain: int


class Window(io.RawIOBase):
    """A file from which one run of pages can be left out, so that later bytes move up."""

    def __init__(self, content: Any) -> None:
        self._content = content
        self._position = self._gap_start = self._gap = self._end = 0

    def skip_to(self, file: DataFile, chunk: Any, width: int, row: int) -> int:
        """Leave out a column chunk's pages before `row`. Returns the row that now comes first.

        Every row must have `width` values.
        """
        begin, end = chunk_range(chunk)
        pages = _find_pages(file, begin, end)
        if pages is None or pages.values[-1] != chunk.num_values:
            return 0
        first = bisect_right(pages.values, row * width) - 1
        while pages.values[first] % width:  # a page may start within a list
            first -= 1
        self._gap_start = begin if first >= pages.first_plain else pages.offsets[0]
        self._end = pages.offsets[-1]
        self._gap = pages.offsets[first] - self._gap_start
        return pages.values[first] // width

    def reset(self) -> None:
        self._gap = 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._content.seek(offset, whence)
        self._position = self._content.tell()
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, size: int = -1) -> bytes:
        start, stop = self._position, self._position + size
        if not self._gap:
            data = _read(self._content, start, stop)
        else:
            data = _read(self._content, start, min(stop, self._gap_start))
            start, stop = max(start, self._gap_start) + self._gap, stop + self._gap
            data += _read(self._content, start, min(stop, self._end))
        self._position += len(data)
        return data


def chunk_range(chunk: Any) -> tuple[int, int]:
    """The bytes at which a column chunk starts and stops."""
    begin = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < begin:
        begin = chunk.dictionary_page_offset
    return begin, begin + chunk.total_compressed_size


def _read(content: IO[bytes], begin: int, end: int) -> bytes:
    if end <= begin:
        return b""
    content.seek(begin)
    return content.read(end - begin)


@lru_cache(maxsize=4096)
def _find_pages(file: DataFile, begin: int, end: int) -> Pages | None:
    offsets, values, position, first_plain = [], [0], begin, 0
    with open_file(file) as content:
        while position < end:
            try:
                stop = min(position + _HEADER_BYTES, end)
                header, length = _struct(_read(content, position, stop), 0)
                for kind in _ENCODING_FIELDS.keys() & header.keys():
                    offsets.append(position)
                    values.append(values[-1] + header[kind][_VALUE_COUNT])
                    if header[kind][_ENCODING_FIELDS[kind]] in _DICTIONARY_ENCODINGS:
                        first_plain = len(offsets)
                position += length + abs(header[_COMPRESSED_SIZE])
            except (LookupError, TypeError, RecursionError):
                return None
    return Pages([*offsets, end], values, first_plain) if position == end else None


def _struct(data: bytes, at: int) -> tuple[dict[int, Any], int]:
    """The integers and structs of a struct in Thrift's compact protocol, and where it ends."""
    fields: dict[int, Any] = {}
    number = 0
    while tag := data[at]:
        at += 1
        step, kind = divmod(tag, 16)
        number += step
        if not step or kind not in (*_BOOLEANS, *_INTEGERS, _BINARY, _STRUCT):
            raise LookupError(tag)
        if kind == _STRUCT:
            fields[number], at = _struct(data, at)
        elif kind not in _BOOLEANS:
            value, at = varint(data, at)
            if kind == _BINARY:
                at += value
            else:
                fields[number] = (value >> 1) ^ -(value & 1)
    return fields, at + 1


def varint(data: bytes, at: int) -> tuple[int, int]:
    """An unsigned integer of seven bits a byte, and where it ends."""
    value = shift = 0
    while (byte := data[at]) & 128:
        value |= (byte & 127) << shift
        shift, at = shift + 7, at + 1
    return value | byte << shift, at + 1
