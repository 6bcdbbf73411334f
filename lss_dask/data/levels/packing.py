"""Many levels as one short text: base 64 of a compressed Arrow stream with one column."""

from __future__ import annotations

import base64

import numpy as np
import pyarrow as pa

from lss_dask.data.levels.order import as_texts, is_null, whole_numbers


def pack_levels(levels: pa.Array) -> str:
    """Levels as text. Whole numbers are stored as differences, which compress to almost nothing."""
    numbers = whole_numbers(levels)
    if numbers is None:
        table = pa.table({"level": levels})
    else:
        steps = np.zeros(len(numbers), np.int64)
        missing = is_null(numbers)
        steps[~missing] = np.diff(numbers.drop_null().to_numpy(), prepend=0)  # overflows wrap back
        table = pa.table({"step": pa.array(steps, mask=missing)})
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return base64.b64encode(sink.getvalue()).decode()


def unpack_levels(text: str) -> pa.Array:
    """The inverse of `pack_levels`. Raises ValueError if the text is damaged."""
    try:
        table = pa.ipc.open_stream(base64.b64decode(text, validate=True)).read_all()
        table.validate(full=True)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"its levels cannot be unpacked ({error})") from error
    if table.schema == pa.schema({"step": pa.int64()}):
        steps = table["step"].combine_chunks()
        return as_texts(pa.array(np.cumsum(steps.fill_null(0).to_numpy()), mask=is_null(steps)))
    if table.schema != pa.schema({"level": pa.string()}) or table["level"].null_count:
        raise ValueError("its packed levels are neither texts nor steps")
    return table["level"].combine_chunks()
