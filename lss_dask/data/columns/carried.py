"""Columns that go along with a block's rows and are no features: groups, times or any values."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from lss_dask.block import Array
from lss_dask.data.columns.cells import to_floats
from lss_dask.data.columns.combined import parts_of
from lss_dask.data.columns.plan import ColumnPlan, Header, source_keys
from lss_dask.data.names import Names
from lss_dask.errors import InputError, option

if TYPE_CHECKING:
    from lss_dask.data.request import Request


def with_carried(plan: ColumnPlan, header: Header, names: Names, request: Request) -> ColumnPlan:
    """The plan, also reading the request's `carried` columns under names of their own."""
    for word, asker in request.carried:
        parts = parts_of(word, names) if asker != "split_by_time" else ()
        sources = parts or (names.choose(word, option(asker)),)
        found, name = header.kinds[sources[0]], f"{word} (for {asker})"
        if found in ("list", "vector", "other"):
            raise InputError(f"{option(asker)} needs one value in each row, and {word!r} has none")
        kind = "time" if asker == "split_by_time" else "text"
        is_code = asker == "by" and any(
            plan.kinds.get(key) == "text" and own == sources[0] for key, own in plan.sources.items()
        )
        if found == "number" and not (parts or is_code) and asker != "split_by_group":
            kind = "number"
        plan = replace(
            plan,
            kinds={**plan.kinds, name: kind},
            sources={**plan.sources, **dict(zip(source_keys(name, sources), sources, strict=True))},
            parts={**plan.parts, name: parts} if parts else plan.parts,
            # Hashed into one bucket, a text has no levels to gather.
            hashed={**plan.hashed, name: 1} if kind == "text" else plan.hashed,
            carried={**plan.carried, name: "hash" if asker == "split_by_group" else kind},
        )
    return plan


def carried_values(cells: pa.Array, kind: str) -> Array:
    """Floats with NaN for what is missing; or texts, with "" for it; or the texts' hashes."""
    if kind not in ("text", "hash"):
        return to_floats(cells).astype(float)
    if not isinstance(cells, pa.DictionaryArray):  # no value at all in this stretch of the data
        cells = pa.DictionaryArray.from_arrays(np.zeros(len(cells), np.int32), pa.array([""]))
    texts = cells.dictionary.to_numpy(zero_copy_only=False)
    values = pd.util.hash_array(texts, categorize=False) if kind == "hash" else texts
    return values[cells.indices.to_numpy()]
