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
_LEVELS_A_WORD = 8  # up to here, hashing the levels costs less than searching for each word
_SLOTS_A_LEVEL = 8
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
        return _by_hashing(words, levels)
    return _index(levels).positions(words)


def with_points(levels: pa.Array) -> pa.Array:
    """The levels that have a full stop."""
    return _index(levels).pointed


def _index(levels: pa.Array) -> _Index:
    """One for each array, for as long as that lives."""
    with _building:
        if id(levels) not in _indexes:
            _indexes[id(levels)] = _Index(levels.slice(0))  # the array itself would never be freed
            weakref.finalize(levels, _indexes.pop, id(levels), None)
        return _indexes[id(levels)]


def _by_hashing(words: pa.Array, levels: pa.Array) -> Array:
    return pc.index_in(words, levels).fill_null(-1).to_numpy()


class _Numbers:
    """Whole numbers' positions: in a table by value where they lie close, else by hashing."""

    def __init__(self, numbers: pa.Array) -> None:
        values, gaps = numbers.drop_null().to_numpy(), is_null(numbers)
        self._missing = int(gaps.argmax()) if gaps.any() else -1
        self._low, self._high = int(values.min()), int(values.max())
        homes, self._hashes = np.flatnonzero(~gaps), None
        if self._high - self._low < _SLOTS_A_LEVEL * len(values):
            self._homes = np.full(self._high - self._low + 2, -1, np.int32)
            self._homes[values - self._low] = homes
        else:
            import pandas as pd

            self._homes, self._hashes = np.append(homes, -1).astype(np.int32), pd.Index(values)
            self._hashes.get_indexer([0])  # it is filled at first use, which threads must not share

    def positions(self, numbers: pa.Array) -> Array:
        values = numbers.fill_null(0).to_numpy()
        if self._hashes is None:
            slots = np.where((values >= self._low) & (values <= self._high), values - self._low, -1)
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
        if len(self._levels) <= max(_LEVELS_A_WORD * len(words), _FEW_LEVELS):
            return _by_hashing(words, self._levels)
        return self._by_bisection(words)

    @cached_property
    def pointed(self) -> pa.Array:
        return self._levels.filter(pc.match_substring(self._levels, "."))

    @cached_property
    def _table(self) -> _Numbers | None:
        numbers = whole_numbers(self._levels)
        return None if numbers is None or numbers.null_count == len(numbers) else _Numbers(numbers)

    @cached_property
    def _order(self) -> Array:
        return pc.sort_indices(self._levels).to_numpy().astype(np.int32)

    def _by_bisection(self, words: pa.Array) -> Array:
        with _building:
            order = self._order
        first, size = np.zeros(len(words), np.int32), len(order)
        while size > 1:  # the last level that is not above each word lies in [first, first + size)
            half = size // 2
            is_later = pc.less_equal(self._levels.take(order[first + half]), words)
            first += half * is_later.to_numpy(zero_copy_only=False).astype(np.int32)
            size -= half
        is_equal = pc.equal(self._levels.take(order[first]), words)
        return np.where(is_equal.to_numpy(zero_copy_only=False), order[first], -1)
