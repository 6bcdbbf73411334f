"""Rows that are set aside: the same ones in every pass, and in every day's run.

A row's lot follows from its non-zero features and their names. It survives new levels, a moving
window, rewritten files and corrected labels. Without the label in it, the choice cannot bias a fit.
"""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array, Block, Features, Place
from lss_dask.data.schema import INDICATOR, MISSING_LEVEL, Input, Schema
from lss_dask.matrix.compiling import compiled
from lss_dask.matrix.mixed import MixedMatrix
from lss_dask.sketch.hashing import hash_rows, to_uniform
from lss_dask.tags import tagged

_TWIN_STEP = np.uint64(0x9E3779B97F4A7C15)
_DUPLICATES = 8  # more equal rows are a cell of the table, which must not be held out whole
_TILE_VALUES = 2**18


@tagged("keyed-block")
@dataclass(frozen=True, eq=False)
class KeyedBlock(Block):
    """A block with its rows' lots, which workers then cache with it."""

    lots: Array | None = None


@dataclass(frozen=True, eq=False)
class SplitKeys:
    """Gives each row a lot in [0, 1). `keys` are from `feature_keys`.

    A number that equals its entry of `fills` counts as missing, and a row of no level as of its
    category's entry of `baselines`. Both go by position. So lots follow from the raw row, however
    much of the table was known when it was encoded. `numerals` has, by position, what to add for
    each level of a category. Equal rows of a block share a lot in runs of `together`.
    """

    keys: Array
    seed: int = 0
    fills: tuple[tuple[int, float], ...] = ()
    baselines: tuple[tuple[int, int], ...] = ()
    numerals: tuple[tuple[int, Array], ...] = ()
    together: int = 1

    @classmethod
    def for_schema(cls, schema: Schema, seed: int, gappy: Collection[str] = ()) -> SplitKeys:
        """`gappy` columns have missing values. A provisional schema's marks tell that itself."""
        keys, fills, baselines, start = feature_keys(schema.feature_names), [], [], 0
        names = {column.name for column in schema.inputs}
        for column in schema.inputs:
            if column.name.startswith(INDICATOR):
                marked = column.name.removeprefix(INDICATOR)
                keys[start] = 0 if marked in names else _level_key(marked, MISSING_LEVEL)
            elif column.baseline is not None:
                baselines.append((start, int(_level_key(column.name, column.baseline))))
            elif not column.is_text and (column.name in gappy or INDICATOR + column.name in names):
                fills.append((start, column.number_fill))
            start += column.width
        return cls(keys, seed, tuple(fills), tuple(baselines))

    @classmethod
    def lasting(
        cls, schema: Schema, gappy: Collection[str], without: Collection[str] = ()
    ) -> SplitKeys:
        """For lots that must last from run to run, in which the columns `without` have no say.

        A row's duplicates share its lot, and the level "3" counts as the number 3.
        """
        plain, numerals, start = cls.for_schema(schema, 0, gappy), [], 0
        keys, baselines, one = plain.keys.copy(), dict(plain.baselines), _bits(np.ones(1))
        for column in schema.inputs:
            span = slice(start, start + column.width)
            if column.name in without:
                keys[span] = 0
                baselines.pop(start, None)
            elif column.kind == "category" and not np.isnan(values := _numbers(column)).all():
                own = np.append(keys[span], np.uint64(baselines.get(start, 0)))
                additions = _bits(values) * _key(column.name) - one * own
                numerals.append((start, additions * ~np.isnan(values)))
            start += column.width
        return cls(keys, 0, plain.fills, tuple(baselines.items()), tuple(numerals), _DUPLICATES)

    def __call__(self, block: Block, place: Place | None = None) -> KeyedBlock:
        """Block transform."""
        if isinstance(block, KeyedBlock):
            return block
        return KeyedBlock(block.X, *block.vectors, self.lots_of(self.content(block.X)))

    def lots(self, block: Block) -> Array:
        lots = self(block).lots
        assert lots is not None
        return lots

    def lots_of(self, content: Array) -> Array:
        return _lots(content.copy(), self.seed, self.together)

    def content(self, X: Features) -> Array:
        """A hash of each raw row."""
        content, one = _content(X, self.keys), _bits(np.ones(1)).astype(np.uint64)
        mixed = X if isinstance(X, MixedMatrix) else None
        for position, fill in self.fills:
            bits = _bits(
                mixed.numbers[:, np.searchsorted(mixed.positions, position)]
                if mixed
                else X[:, position]
            )
            content -= bits * (bits == _bits(np.array([fill]))) * self.keys[position]
        codes = {column.start: column.codes for column in mixed.categories} if mixed else {}
        for position, key in self.baselines:
            has_none = codes.get(position, np.full(len(content), -1)) < 0
            content += has_none * (one * np.uint64(key))
        for position, additions in self.numerals:
            if position in codes:
                content += additions[codes[position]]
        return content


@dataclass(frozen=True, eq=False)
class Folds:
    """Fold k has the rows whose lots lie between `edges` k - 1 and k."""

    split_keys: SplitKeys
    edges: tuple[float, ...]

    def __len__(self) -> int:
        return len(self.edges) + 1

    def of(self, block: Block) -> Array:
        return np.searchsorted(self.edges, self.split_keys.lots(block), "right").astype(np.int8)

    def hold_out(self, fold: int) -> HoldOut:
        ends = (0.0, *self.edges, 1.0)
        return HoldOut(self.split_keys, ends[fold + 1], ends[fold])


@dataclass(frozen=True, eq=False)
class HoldOut:
    """Holds out the rows whose lots are from `low` to under `high`."""

    split_keys: SplitKeys
    high: float
    low: float = 0.0

    @classmethod
    def by_names(cls, names: Sequence[str], share: float, seed: int = 0) -> HoldOut:
        return cls(SplitKeys(feature_keys(names), seed), share)

    def training(self, block: Block, place: Place | None = None) -> Block:
        """Block transform: held-out rows get weight 0, which spares a copy of the others."""
        weight = ~self._is_held(block) * (1.0 if block.weight is None else block.weight)
        return Block(block.X, block.y, weight, block.offset)

    def held_out(self, block: Block, place: Place | None = None) -> Block:
        """Block transform: the held-out rows alone."""
        return block.take(np.flatnonzero(self._is_held(block)))

    def split(self, block: Block) -> tuple[Block, Block]:
        block = self.split_keys(block)
        return self.training(block), self.held_out(block)

    def _is_held(self, block: Block) -> Array:
        lots = self.split_keys.lots(block)
        return (self.low <= lots) & (lots < self.high)


def feature_keys(names: Sequence[str]) -> Array:
    """An odd 64-bit number for each name."""
    digests = (hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), "<u8") | np.uint64(1)


def draw_lots(X: Features, keys: Array, seed: int = 0) -> Array:
    """A number in [0, 1) for each row. Cost O(entries + n log n).

    Rows with the same features are told apart by their order in the block. Otherwise a table of
    few distinct rows would lose whole cells to the holdout.
    """
    return _lots(_content(X, keys), seed)


def _level_key(column: str, level: str) -> np.uint64:
    return _key(Input.category(column, [level]).feature_name(0))


def _key(name: str) -> np.uint64:
    return feature_keys([name])[0]


def _numbers(category: Input) -> Array:
    """The values of its levels and then its baseline; NaN unless float32 holds them exactly."""
    texts = pa.concat_arrays([category.levels, pa.array([category.baseline or MISSING_LEVEL])])
    is_numeral = pc.match_substring_regex(texts, r"^(0|-?[1-9]\d{0,6})$")
    return pc.if_else(is_numeral, texts, "nan").cast(pa.float64()).to_numpy()


def _lots(content: Array, seed: int, together: int = 1) -> Array:
    order = np.argsort(content, kind="stable")
    ranked, positions = content[order], np.arange(len(content), dtype=np.uint64)
    is_first = np.ones(len(content), bool)
    is_first[1:] = ranked[1:] != ranked[:-1]
    ranks = positions - np.maximum.accumulate(positions * is_first)
    content[order] += ranks // np.uint64(together) * _TWIN_STEP
    return to_uniform(hash_rows(seed, 0, content))


def _content(X: Features, keys: Array) -> Array:
    """sum_j bits(x_ij) keys_j, modulo 2^64: the same in whatever form X is stored."""
    if isinstance(X, MixedMatrix):
        sums, ones = _content(X.numbers, keys[X.positions]), _bits(np.ones(1)) * keys
        for column in X.categories:
            sums += np.append(ones[column.span], np.uint64(0))[column.codes]
        return sums
    if not isinstance(X, np.ndarray):
        running = np.zeros(len(X.data) + 1, np.uint64)
        np.cumsum(_bits(X.data) * keys[X.indices], out=running[1:])
        return np.diff(running[X.indptr])
    sums, size = np.zeros(len(X), np.uint64), max(_TILE_VALUES // max(len(keys), 1), 1)
    for start in range(0, len(X), size):
        _add_rows(_bits(X[start : start + size]), keys, sums[start : start + size])
    return sums


def _bits(values: Array) -> Array:
    """As float32, in which a block may or may not be stored. Adding 0 turns -0 into 0."""
    with np.errstate(all="ignore"):
        single = values.astype(np.float32, order="C")
        single += np.float32(0)
    return single.view(np.uint32)


@compiled
def _add_rows(bits: Array, keys: Array, sums: Array) -> None:
    for i in range(len(sums)):
        total = np.uint64(0)
        for j in range(len(keys)):
            total += np.uint64(bits[i, j]) * keys[j]
        sums[i] = total
