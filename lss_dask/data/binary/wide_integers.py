"""Polars' 128-bit integers, for which Arrow refuses a whole Parquet file.

They are stored as 16 plain bytes. Only the Arrow schema in the footer says that they are integers,
so Arrow is shown a footer without it, and the few fields that matter are read here.
"""

from __future__ import annotations

import base64
import struct

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

WIDE_INTEGER = pa.decimal256(39, 0)
_KEY, _HIDDEN_KEY = b"ARROW:schema", b"ARROW:hidden"
_INT = 2  # in the union of Arrow's types


def without_arrow_schema(footer: bytes) -> pq.FileMetaData:
    return pq.read_metadata(pa.BufferReader(footer.replace(_KEY, _HIDDEN_KEY)))


def wide_columns(metadata: pq.FileMetaData) -> dict[str, bool]:
    """The columns of 128-bit integers, and whether each has a sign."""
    if (stored := (metadata.metadata or {}).get(_HIDDEN_KEY)) is None:
        return {}
    data = base64.b64decode(stored)[8:]  # a FlatBuffer, as Arrow's Message.fbs defines it

    def number(code: str, at: int) -> int:
        return struct.unpack_from("<" + code, data, at)[0]

    def slot(table: int, index: int) -> int:
        """Where a table's field is, or 0."""
        layout, entry = table - number("i", table), 4 + 2 * index
        offset = number("H", layout + entry) if entry < number("H", layout) else 0
        return offset and table + offset

    def follow(at: int) -> int:
        return at + number("I", at)

    fields, found = follow(slot(follow(slot(follow(0), 2)), 1)), {}
    for position in range(number("I", fields)):
        field = follow(fields + 4 + 4 * position)
        name, integer = follow(slot(field, 0)), follow(slot(field, 3))
        if data[slot(field, 2)] == _INT and number("i", slot(integer, 0)) == 128:
            signed = bool(slot(integer, 1) and data[slot(integer, 1)])
            found[data[name + 4 : name + 4 + number("I", name)].decode()] = signed
    return found


def as_decimals(column: pa.ChunkedArray, signed: bool) -> pa.ChunkedArray:
    cells = pa.concat_arrays(column.chunks)
    words = np.zeros((len(cells), 4), "<i8")
    words[:, :2] = np.frombuffer(cells.buffers()[1], "<i8", 2 * len(cells)).reshape(-1, 2)
    if signed:
        words[:, 2:] = words[:, 1:2] >> 63
    buffers = [cells.buffers()[0], pa.py_buffer(words)]
    return pa.chunked_array([pa.Array.from_buffers(WIDE_INTEGER, len(cells), buffers)])
