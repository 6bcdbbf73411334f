"""Lazy Polars queries. Each run is slow and may order the rows anew, so a query is run once."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from itertools import count
from typing import Any

import narwhals.stable.v2 as nw

from lss_dask import block
from lss_dask.data.columns.frame_columns import labels_of
from lss_dask.files.spool import Extent, spool

_REORDERS = re.compile(
    r"^\s*(AGGREGATE|UNIQUE)(?!\[maintain_order: true)|JOIN:|\.(shuffle|sample\w*|unique)\(",
    re.MULTILINE,
)


class Query:
    """Some `columns` of a lazy frame. If it `is_reread`, the driver's disk keeps its result."""

    def __init__(self, frame: Any, columns: list[str], is_reread: bool) -> None:
        self.frame, self._columns, self._is_reread = frame, columns, is_reread
        self._kept: list[Extent] = []
        self._run = self._batches()

    def frames(self) -> Iterator[Any]:
        """The result in batches, which are the same each time."""
        if not self._is_reread:
            yield from self._batches()
            return
        for number in count():
            if number < len(self._kept):
                stored = io.BytesIO(self._kept[number].view())
                yield nw.get_native_namespace(nw.from_native(self.frame)).read_ipc_stream(stored)
            elif (batch := next(self._run, None)) is None:
                return
            else:
                self._kept.append(spool(batch.write_ipc_stream(None).getbuffer()))
                yield batch

    def _batches(self) -> Iterator[Any]:
        places = map(labels_of(self.frame).index, self._columns)
        chosen = nw.from_native(self.frame).select(*map(nw.nth, places)).to_native()
        n_rows = max(block.BLOCK_BYTES // (8 * len(self._columns) + 8), 1)
        yield from chosen.collect_batches(chunk_size=n_rows, maintain_order=True)


def may_reorder(frame: Any) -> bool:
    """Whether a query has a step that promises no order of rows, with no sort after it."""
    return bool(_REORDERS.search(frame.explain(optimized=False).partition("SORT BY")[0]))
