"""Finding values among levels, at a cost that follows the values and not the levels."""

from __future__ import annotations

import threading
import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array
from lss_dask.data.levels.order import as_texts, is_null, whole_numbers
from lss_dask.data.levels.sharing import Shared, share

_FEW_LEVELS = 2**12
_HASHED_BYTES = 512
_SLOTS_A_LEVEL = 8
_ODD = np.uint64(0x9E3779B97F4A7C15)
_MASKS = np.array([256**count - 1 for count in range(9)], np.uint64)
_PADDING = np.zeros(8, np.uint8)
_indexes: dict[int, _Index] = {}
_building = threading.Lock()


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """A category's levels as tasks hold them."""

    shared: Shared[Any]
    baseline: str | None = None

    @staticmethod
    def of(levels: pa.Array, baseline: str | None = None) -> Vocabulary:
        return Vocabulary(share(levels, levels.nbytes), baseline)

    @property
    def levels(self) -> pa.Array:
        return self.shared.value

    def knows(self, words: pa.Array) -> Array:
        known = positions(words, self.levels) >= 0
        if self.baseline is not None:
            known |= positions(words, pa.array([self.baseline])) >= 0
        return known


def positions(words: pa.Array, levels: pa.Array) -> Array:
    """Where each text or int64 is among the levels, or -1. Null stands for the missing level."""
    if pa.types.is_string(words.type) and len(levels) <= _FEW_LEVELS:
        return _by_arrow(words, levels)
    return _index(levels).positions(words)


def with_points(levels: pa.Array) -> pa.Array:
    """The levels that have a full stop."""
    return _index(levels).pointed


def _index(levels: pa.Array) -> _Index:
    """The index of an array of levels, which is cached for as long as the array lives."""
    with _building:
        if id(levels) not in _indexes:
            _indexes[id(levels)] = _Index(levels.slice(0))  # the array itself would never be freed
            weakref.finalize(levels, _indexes.pop, id(levels), None)
        return _indexes[id(levels)]


def _by_arrow(words: pa.Array, levels: pa.Array) -> Array:
    return pc.index_in(words, levels).fill_null(-1).to_numpy()


class _NumberIndex:
    """Whole numbers' positions: in a table by value where they lie close, else by hashing."""

    def __init__(self, numbers: pa.Array) -> None:
        values, is_missing = numbers.drop_null().to_numpy(), is_null(numbers)
        self._missing = int(is_missing.argmax()) if is_missing.any() else -1
        self._low, self._high = int(values.min()), int(values.max())
        homes, self._hashes = np.flatnonzero(~is_missing), None
        if self._high - self._low < _SLOTS_A_LEVEL * len(values):
            self._homes = np.full(self._high - self._low + 2, -1, np.int32)
            self._homes[values - self._low] = homes
        else:
            self._homes, self._hashes = np.append(homes, -1).astype(np.int32), _hash_table(values)

    def positions(self, numbers: pa.Array) -> Array:
        values = (numbers.fill_null(0) if numbers.null_count else numbers).to_numpy()
        if self._hashes is None:
            # As an unsigned number, a difference below 0 is beyond the last slot too.
            slots = np.minimum((values - self._low).view(np.uint64), len(self._homes) - 1).view(int)
        else:
            slots = self._hashes.get_indexer(values)
        found = self._homes[slots]  # the last is -1
        if numbers.null_count:
            found[is_null(numbers)] = self._missing
        return found


class _Index:
    def __init__(self, levels: pa.Array) -> None:
        self._levels = levels

    def positions(self, words: pa.Array) -> Array:
        is_text = pa.types.is_string(words.type)
        with _building:
            table = self._table
        numbers = whole_numbers(words) if is_text and table else words
        if table and numbers is not None:
            return table.positions(numbers)
        if not is_text:
            coded = words.dictionary_encode(null_encoding="encode")
            return self.positions(as_texts(coded.dictionary))[coded.indices.to_numpy()]
        with _building:
            hashes = self._hashes if len(self._levels) > _FEW_LEVELS else None
        if hashes is None:
            return _by_arrow(words, self._levels)
        found = hashes.get_indexer(_hashed(words))
        is_equal = pc.equal(self._levels.take(np.maximum(found, 0)), words)
        return np.where(is_equal.to_numpy(zero_copy_only=False), found, -1)

    @cached_property
    def pointed(self) -> pa.Array:
        return self._levels.filter(pc.match_substring(self._levels, "."))

    @cached_property
    def _table(self) -> _NumberIndex | None:
        numbers = whole_numbers(self._levels)
        if numbers is None or numbers.null_count == len(numbers):
            return None
        return _NumberIndex(numbers)

    @cached_property
    def _hashes(self) -> Any:
        """A table of the levels' hashes, or None if two levels share one."""
        table = _hash_table(_hashed(self._levels))
        return table if table.is_unique else None


def _hash_table(values: Array) -> Any:
    """A pandas index of the values. Unlike Arrow's hash tables, it can be reused between calls."""
    import pandas as pd

    table = pd.Index(values)
    if table.is_unique:
        table.get_indexer(values[:1])  # it is filled at first use, which threads must not share
    return table


def _hashed(texts: pa.Array) -> Array:
    """64 bits from each text's length and bytes, which are mixed in eight at a time."""
    if not len(texts):
        return np.empty(0, np.uint64)
    ends = np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1, 4 * texts.offset)
    data = np.append(np.frombuffer(texts.buffers()[2], np.uint8)[ends[0] : ends[-1]], _PADDING)
    eights: Array = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))
    starts, lengths = ends[:-1] - ends[0], np.diff(ends)
    hashes, rows = lengths.astype(np.uint64) * _ODD, np.arange(len(texts))
    for done in range(0, min(lengths.max(), _HASHED_BYTES), 8):
        rows = rows[lengths[rows] > done]
        taken = eights[starts[rows] + done] & _MASKS[np.minimum(lengths[rows] - done, 8)]
        mixed = (hashes[rows] ^ taken) * _ODD
        mixed = (mixed ^ (mixed >> np.uint64(32))) * _ODD
        hashes[rows] = mixed ^ (mixed >> np.uint64(29))
    return hashes
