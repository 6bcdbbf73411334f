"""Small blocks are worked on in runs, and a command's threads keep small data."""

from functools import partial

import numpy as np
import pytest

from lss_dask.block import Block, Partition
from lss_dask.engine.cluster import ClusterOptions, use_cluster
from lss_dask.engine.dataset import Dataset


def numbered(count, reads):
    def read(index):
        reads.append(index)
        return Block(np.arange(3.0 * index, 3 * index + 3)[:, None])

    parts = [Partition(partial(read, i), 3, 24, f"part {i}") for i in range(count)]
    return Dataset.from_partitions(parts, 1)


def test_a_run_keeps_its_rows_order_and_origins():
    def described(block, place):
        assert np.array_equal(place.row_ids(len(block)), block.X[:, 0])
        return [[place.describe(row) for row in range(len(block))]]

    runs = numbered(1000, []).reduce(described)
    assert len(runs) < 100
    assert [*np.concatenate(runs)] == [f"row {row} (from part {row // 3})" for row in range(3000)]


@pytest.mark.parametrize("count", [5, 1000])
@pytest.mark.parametrize(("workers", "times"), [(None, 1), (0, 2)])
def test_only_the_default_threads_keep_blocks(count, workers, times):
    with use_cluster(ClusterOptions(workers=workers)), numbered(count, reads := []) as data:
        data.keep_in_memory()
        assert [data.reduce(lambda block, _: len(block)) for _ in range(2)] == [3 * count] * 2
    assert len(reads) == times * count
