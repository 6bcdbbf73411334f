"""A category that is the combination of several columns, such as exporter^year."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.data.levels.order import escaped
from lss_dask.data.names import Names
from lss_dask.data.schema import MISSING_LEVEL
from lss_dask.errors import InputError

JOIN = "^"


def parts_of(word: str, names: Names) -> tuple[str, ...]:
    """The columns that a word combines; none if it has no ^, or is a column's own name."""
    if JOIN not in word or names.find(word) is not None:
        return ()
    parts = tuple(names.require(part.strip(), repr(word)) for part in word.split(JOIN))
    if len(set(parts)) < len(parts):
        raise InputError(f"{word!r} combines a column with itself")
    return parts


def combine(parts: Sequence[pa.DictionaryArray]) -> pa.DictionaryArray:
    """Conformed texts as one, which is missing where any of them is."""
    if len(parts) == 1:
        return parts[0]
    codes, levels = parts[0].indices.to_numpy(), _escaped(parts[0].dictionary)
    for part in parts[1:]:
        size = len(part.dictionary)
        pairs = pa.array(codes.astype(np.int64) * size + part.indices.to_numpy())
        found = pairs.dictionary_encode()
        left, right = np.divmod(found.dictionary.to_numpy(), size)
        texts = levels.take(left), _escaped(part.dictionary).take(right)
        codes, levels = found.indices.to_numpy(), pc.binary_join_element_wise(*texts, JOIN)
    return pa.DictionaryArray.from_arrays(codes, levels.fill_null(MISSING_LEVEL), safe=False)


def _escaped(levels: pa.Array) -> pa.Array:
    """The levels with the joining mark escaped, and with null for the missing level."""
    return pc.if_else(pc.equal(levels, MISSING_LEVEL), None, escaped(levels, JOIN))
