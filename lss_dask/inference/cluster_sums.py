"""Sums by cluster, in shards that stay on the workers. The driver gets their Gram matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.threads import single_threaded_blas
from lss_dask.inference.clusters import ClusterGram, ClusterReader
from lss_dask.matrix.keyed import KeyedSums
from lss_dask.sketch.hashing import hash_rows, to_index
from lss_dask.tags import tagged

_SHARD_BYTES = 2**25
_MOST_SHARDS = 64


@tagged("cluster-sums")
@dataclass(frozen=True, eq=False)
class ClusterSums:
    """Sums by cluster: those that are `merged`, and `n_pending` more rows not merged yet.

    Merging waits until the pending rows are as many as the merged ones, so it takes linear time.
    """

    merged: KeyedSums
    pending: tuple[KeyedSums, ...] = ()
    n_pending: int = 0

    def __sizeof__(self) -> int:
        return sum(part.__sizeof__() for part in (self.merged, *self.pending))

    def __add__(self, other: ClusterSums) -> ClusterSums:
        pending = (*self.pending, other.merged, *other.pending)
        n_pending = self.n_pending + len(other.merged.keys) + other.n_pending
        total = ClusterSums(self.merged, pending, n_pending)
        return total if n_pending < len(self.merged.keys) else ClusterSums(total.whole())

    def whole(self) -> KeyedSums:
        """All the sums merged, with one row for each cluster."""
        if not self.n_pending:
            return self.merged
        parts = (self.merged, *self.pending)
        keys, sums = [part.keys for part in parts], [part.sums for part in parts]
        return KeyedSums.of(np.concatenate(keys), np.concatenate(sums))

    def split(self, count: int) -> list[ClusterSums]:
        """`count` shards. A hash of its key gives a cluster the same shard in every block."""
        if count == 1:
            return [self]
        whole = self.whole()
        shards = to_index(hash_rows(0, 0, whole.keys), count)
        chosen = (np.flatnonzero(shards == shard) for shard in range(count))
        return [ClusterSums(KeyedSums(whole.keys[rows], whole.sums[rows])) for rows in chosen]

    def gram(self) -> ClusterGram:
        sums = self.whole().sums
        with single_threaded_blas():
            return ClusterGram(len(sums), sums.T @ sums)


def by_cluster(codes: Sequence[Array], values: Array) -> tuple[ClusterSums, ...]:
    """The sums for each way of clustering, and for two ways also for their intersection."""
    keys = [*codes, codes[0] << 32 | codes[1]] if len(codes) == 2 else codes
    return tuple(ClusterSums(KeyedSums.of(key, values)) for key in keys)


def shard_count(reader: ClusterReader, data: Dataset, width: int) -> int:
    """The number of shards for sums of `width` values.

    It sets the order of additions, so it must not depend on the workers. More shards than tasks
    would not help, since a task holds all of its own sums anyway.
    """
    sizes = [levels + 1 for _, levels in reader.columns]
    sizes += [sizes[0] * sizes[1]] if len(sizes) == 2 else []
    n_keys = sum(min(size, data.n_rows or size) for size in sizes)
    wanted = -(-8 * (width + 1) * n_keys // _SHARD_BYTES)
    return min(wanted, data.n_tasks, _MOST_SHARDS)
