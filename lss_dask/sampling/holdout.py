"""Held-out rows, which are the same ones in every pass and in every day's run.

A row's split key is a hash of its non-zero features and their names. So it survives new levels, a
moving window, rewritten files and corrected labels. It ignores the label, so it cannot bias a fit.
"""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array, Block, Features, Place, row_slices, row_weights
from lss_dask.data.schema import INDICATOR, MISSING_LEVEL, Input, Schema
from lss_dask.matrix.compiling import compiled
from lss_dask.matrix.forms import take_columns
from lss_dask.matrix.mixed import MixedMatrix
from lss_dask.sketch.hashing import hash_rows, to_uniform
from lss_dask.tags import tagged

_DUPLICATE_STEP = np.uint64(0x9E3779B97F4A7C15)
_DUPLICATES = 8  # more equal rows are a cell of the table, which must not be held out whole
_TILE_VALUES = 2**18


@tagged("keyed-block")
@dataclass(frozen=True, eq=False)
class KeyedBlock(Block):
    """A block with its rows' split keys, so that workers cache them with it."""

    split_keys: Array = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class SplitKeys:
    """Gives each row a split key in [0, 1). `keys` are the features' own, from `feature_keys`.

    A split key must depend on the raw row alone, and not on its encoding. So three fields, each a
    list by feature position, undo the encoding. A number that equals its entry of `fills` counts as
    missing. A row with no level counts as having the level in `baselines`. `numerals` has what to
    add so that a level hashes as the number it spells. Up to `together` equal rows share a key.
    """

    keys: Array
    seed: int = 0
    fills: tuple[tuple[int, float], ...] = ()
    baselines: tuple[tuple[int, int], ...] = ()
    numerals: tuple[tuple[int, Array], ...] = ()
    together: int = 1
    by_column: bool = False

    @classmethod
    def of_column(cls, seed: int) -> SplitKeys:
        """From the column that blocks carry: a hash of the row's group, or minus its time."""
        return cls(np.zeros(0, np.uint64), seed, by_column=True)

    @classmethod
    def for_schema(cls, schema: Schema, seed: int, with_missing: Collection[str] = ()) -> SplitKeys:
        """`with_missing` names the columns with missing values, unless the schema marks them."""
        keys, fills, baselines = feature_keys(schema.feature_names), [], []
        names = {column.name for column in schema.inputs}
        for column, span in schema.spans:
            if column.name.startswith(INDICATOR):
                marked = column.name.removeprefix(INDICATOR)
                keys[span.start] = 0 if marked in names else _level_key(marked, MISSING_LEVEL)
            elif column.baseline is not None:
                baselines.append((span.start, int(_level_key(column.name, column.baseline))))
            elif not column.is_text and (
                column.name in with_missing or INDICATOR + column.name in names
            ):
                fills.append((span.start, column.number_fill))
        return cls(keys, seed, tuple(fills), tuple(baselines))

    @classmethod
    def lasting(
        cls, schema: Schema, with_missing: Collection[str], without: Collection[str] = ()
    ) -> SplitKeys:
        """Split keys that stay the same from run to run, and ignore the columns `without`.

        A row's duplicates share its key, and the level "3" counts as the number 3.
        """
        plain, numerals = cls.for_schema(schema, 0, with_missing), []
        keys, baselines, one = plain.keys.copy(), dict(plain.baselines), _bits(np.ones(1))
        for column, span in schema.spans:
            if column.name in without:
                keys[span] = 0
                baselines.pop(span.start, None)
            elif column.kind == "category" and not np.isnan(values := _numbers(column)).all():
                own = np.append(keys[span], np.uint64(baselines.get(span.start, 0)))
                additions = _bits(values) * _key(column.name) - one * own
                numerals.append((span.start, additions * ~np.isnan(values)))
        return cls(keys, 0, plain.fills, tuple(baselines.items()), tuple(numerals), _DUPLICATES)

    def __call__(self, block: Block, place: Place | None = None) -> KeyedBlock:
        """Block transform: the block with its split keys."""
        if isinstance(block, KeyedBlock):
            return block
        if not self.by_column:
            keys = self.from_hashes(self.content(block.X))
        elif (values := block.carried[0]).dtype == np.uint64:
            keys = to_uniform(hash_rows(self.seed, 0, values))
        else:
            keys = -values
        return KeyedBlock(block.X, *block.vectors, block.carried, split_keys=keys)

    def of(self, block: Block) -> Array:
        """The split key of each row."""
        return self(block).split_keys

    def from_hashes(self, content: Array) -> Array:
        """The split keys of rows with this `content`. Cost O(n log n).

        Equal rows are told apart by their order in the block. Otherwise a table of few distinct
        rows would lose whole cells to the holdout.
        """
        order, content = np.argsort(content, kind="stable"), content.copy()
        ranked, positions = content[order], np.arange(len(content), dtype=np.uint64)
        is_first = np.ones(len(content), bool)
        is_first[1:] = ranked[1:] != ranked[:-1]
        ranks = positions - np.maximum.accumulate(positions * is_first)
        content[order] += ranks // np.uint64(self.together) * _DUPLICATE_STEP
        return to_uniform(hash_rows(self.seed, 0, content))

    def content(self, X: Features) -> Array:
        """A hash of each raw row."""
        content, one = _content(X, self.keys), _bits(np.ones(1)).astype(np.uint64)
        mixed = X if isinstance(X, MixedMatrix) else None
        for position, fill in self.fills:
            bits = _bits(
                mixed.numbers[:, np.searchsorted(mixed.positions, position)]
                if mixed
                else take_columns(X, np.array([position])).dense()[:, 0]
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
    """Fold k has the rows whose split keys lie between `edges` k - 1 and k.

    Folds that are `in_time` go from the newest back, and each is predicted from the older ones.
    """

    split_keys: SplitKeys
    edges: tuple[float, ...]
    in_time: bool = False

    def __len__(self) -> int:
        return len(self.edges) + 1

    def of(self, block: Block) -> Array:
        return np.searchsorted(self.edges, self.split_keys.of(block), "right").astype(np.int8)

    def is_fitted(self, folds: Array, held: int | None) -> Array:
        """Which of some rows' `folds` are fitted to, when the fold `held` is held out."""
        return folds > held if self.in_time and held is not None else folds != held

    def hold_out(self, fold: int) -> HoldOut:
        ends = (-np.inf, *self.edges, np.inf)
        return HoldOut(self.split_keys, ends[fold + 1], ends[fold], self.in_time)


@dataclass(frozen=True, eq=False)
class HoldOut:
    """Holds out the rows whose split keys are at least `low` and under `high`.

    With `in_time`, the rows under `low`, which are newer, are not trained on either.
    """

    split_keys: SplitKeys
    high: float
    low: float = 0.0
    in_time: bool = False

    @classmethod
    def by_names(cls, names: Sequence[str], share: float) -> HoldOut:
        return cls(SplitKeys(feature_keys(names)), share)

    def training(self, block: Block, place: Place | None = None) -> Block:
        """Block transform: held-out rows get weight 0, which spares a copy of the others."""
        is_fitted = (
            self.split_keys.of(block) >= self.high if self.in_time else ~self._is_held(block)
        )
        weight = is_fitted * row_weights(block)
        return Block(block.X, block.y, weight, block.offset, block.carried)

    def held_out(self, block: Block, place: Place | None = None) -> Block:
        """Block transform: the held-out rows alone."""
        return block.take(np.flatnonzero(self._is_held(block)))

    def split(self, block: Block) -> tuple[Block, Block]:
        block = self.split_keys(block)
        return self.training(block), self.held_out(block)

    def _is_held(self, block: Block) -> Array:
        keys = self.split_keys.of(block)
        return (self.low <= keys) & (keys < self.high)


def feature_keys(names: Sequence[str]) -> Array:
    """An odd 64-bit number for each name."""
    digests = (hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), "<u8") | np.uint64(1)


def _level_key(column: str, level: str) -> np.uint64:
    return _key(Input.category(column, [level]).feature_name(0))


def _key(name: str) -> np.uint64:
    return feature_keys([name])[0]


def _numbers(category: Input) -> Array:
    """The values of its levels and then its baseline; NaN unless float32 holds them exactly."""
    texts = pa.concat_arrays([category.levels, pa.array([category.baseline or MISSING_LEVEL])])
    is_numeral = pc.match_substring_regex(texts, r"^(0|-?[1-9]\d{0,6})$")
    return pc.if_else(is_numeral, texts, "nan").cast(pa.float64()).to_numpy()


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
    for rows in row_slices(len(X), size):
        _add_rows(_bits(X[rows]), keys, sums[rows])
    return sums


def _bits(values: Array) -> Array:
    """The bits of the values as float32, so that a block's type does not change its hashes."""
    with np.errstate(all="ignore"):
        single = values.astype(np.float32, order="C")
        single += np.float32(0)  # turns -0 into 0
    return single.view(np.uint32)


@compiled
def _add_rows(bits: Array, keys: Array, sums: Array) -> None:
    for i in range(len(sums)):
        total = np.uint64(0)
        for j in range(len(keys)):
            total += np.uint64(bits[i, j]) * keys[j]
        sums[i] = total
