"""Rows that no version is trained on, whichever day's run reads them.

A row's side follows from its non-zero features and their names. It survives new levels, a moving
window, rewritten files and corrected labels. Without the label in it, the choice cannot bias a fit.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lss_dask.block import Array, Block, Features, Place
from lss_dask.data.request import Source
from lss_dask.engine.dataset import Dataset
from lss_dask.matrix.forms import as_matrix
from lss_dask.sketch.hashing import hash_rows, to_uniform

_TILE_VALUES = 2**16
_TWIN_STEP = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Lotted(Block):
    """A block with its rows' lots, which workers cache with it. Lots under a share are held out."""

    lots: Array | None = None


@contextmanager
def with_lots(source: Source) -> Iterator[Dataset]:
    """The source's rows, for `Training` and `HeldOut` to choose from."""
    keys = feature_keys(source.schema.feature_names)
    partitions = [replace(p, read=partial(_read, p.read, keys)) for p in source.partitions]
    with Dataset.from_partitions(partitions, source.schema.n_features) as data:
        yield data


@dataclass(frozen=True)
class Training:
    """Block transform: held-out rows get weight 0, which spares a copy of the others."""

    share: float

    def __call__(self, block: Block, place: Place) -> Block:
        assert isinstance(block, Lotted) and block.lots is not None
        weight = (block.lots >= self.share) * (1.0 if block.weight is None else block.weight)
        return Block(block.X, block.y, weight, block.offset)


@dataclass(frozen=True)
class HeldOut:
    """Block transform: the held-out rows alone."""

    share: float

    def __call__(self, block: Block, place: Place) -> Block:
        assert isinstance(block, Lotted) and block.lots is not None
        return block.take(np.flatnonzero(block.lots < self.share))


def feature_keys(names: Sequence[str]) -> Array:
    """An odd 64-bit number for each name."""
    digests = (hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), "<u8") | np.uint64(1)


def draw_lots(X: Features, keys: Array) -> Array:
    """A number in [0, 1) for each row. Cost O(entries + n log n).

    Rows with the same features are told apart by their order in the block. Otherwise a table of
    few distinct rows would lose whole cells to the holdout.
    """
    content = _dense_sums(X, keys) if isinstance(X, np.ndarray) else _sparse_sums(X, keys)
    order = np.argsort(content, kind="stable")
    ranked, positions = content[order], np.arange(len(content), dtype=np.uint64)
    is_first = np.ones(len(content), bool)
    is_first[1:] = ranked[1:] != ranked[:-1]
    content[order] += (positions - np.maximum.accumulate(positions * is_first)) * _TWIN_STEP
    return to_uniform(hash_rows(0, 0, content))


def _read(read: Callable[[], Block], keys: Array) -> Lotted:
    block = read()
    return Lotted(block.X, *block.vectors, draw_lots(as_matrix(block.X).plain(), keys))


def _bits(values: Array) -> Array:
    """As float32, in which a block may or may not be stored. Adding 0 turns -0 into 0."""
    with np.errstate(all="ignore"):
        return (values.astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.uint64)


def _dense_sums(X: Array, keys: Array) -> Array:
    sums, size = np.empty(len(X), np.uint64), max(_TILE_VALUES // len(keys), 1)
    for start in range(0, len(X), size):
        sums[start : start + size] = np.einsum("ij,j->i", _bits(X[start : start + size]), keys)
    return sums


def _sparse_sums(X: Features, keys: Array) -> Array:
    running = np.zeros(len(X.data) + 1, np.uint64)
    np.cumsum(_bits(X.data) * keys[X.indices], out=running[1:])
    return np.diff(running[X.indptr])
