"""Random choices that depend on a seed and a row's identity alone.

Stored sketches are added to new ones, so these functions must never change.
"""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def hash_rows(seed: int, salt: int | Array, row_ids: Array) -> Array:
    """64 random bits for each row, as uint64. Different salts give independent hashes.

    `salt` broadcasts against `row_ids`, so ids of shape (n, 1) and k salts give (n, k).
    """
    start = _mix(np.array([int(seed) % 2**64], np.uint64) + _GOLDEN)
    stream = _mix(start + _GOLDEN * np.atleast_1d(salt).astype(np.uint64))
    # Mixing the id first keeps two streams from being shifted copies of each other.
    return _mix(_mix(_GOLDEN * np.asarray(row_ids).astype(np.uint64)) ^ stream)


def to_index(hashes: Array, count: int | Array) -> Array:
    """Whole numbers from 0 to count - 1, for count <= 2^32, from the top 32 bits."""
    scaled = (hashes >> np.uint64(32)) * np.asarray(count).astype(np.uint64)
    return (scaled >> np.uint64(32)).astype(np.int64)


def to_sign(hashes: Array) -> Array:
    """+1.0 or -1.0 from the lowest bit, so independent of `to_index` and `to_uniform`."""
    return 1.0 - 2.0 * (hashes & np.uint64(1))


def to_uniform(hashes: Array) -> Array:
    """Floats in [0, 1), from the top 53 bits."""
    return (hashes >> np.uint64(11)) * 2.0**-53


def _mix(bits: Array) -> Array:
    """SplitMix64's finaliser: a bijection in which each input bit affects every output bit."""
    bits = (bits ^ (bits >> np.uint64(30))) * _MIXERS[0]
    bits = (bits ^ (bits >> np.uint64(27))) * _MIXERS[1]
    return bits ^ (bits >> np.uint64(31))
