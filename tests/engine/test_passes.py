"""The order of merging, reading ahead, and which blocks are kept."""

import operator
from contextlib import contextmanager
from functools import partial

import dask
import numpy as np
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

from lss_dask.block import Block, Partition
from lss_dask.engine import client as engine_client
from lss_dask.engine.cluster import ClusterOptions, use_cluster
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.merging import merge_pairwise
from lss_dask.engine.passes import batch_length
from lss_dask.solvers.waves.read import waves_of
from tests.clusters import wait_until

reads = []  # a global, so that the workers of a cluster in this process share it


def read(index):
    reads.append(index)
    return Block(np.arange(3.0 * index, 3 * index + 3)[:, None])


def numbered(count, nbytes=24):
    reads.clear()
    parts = [Partition(partial(read, i), 3, nbytes, f"part {i}") for i in range(count)]
    return Dataset.from_partitions(parts, 1)


def length(block, place):
    return len(block)


@contextmanager
def threads(kind, count):
    local = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        Client(n_workers=1, threads_per_worker=count, memory_limit=0, **local)
        if kind == "cluster"
        else dask.config.set(num_workers=count)
    ):
        yield


@given(st.integers(1, 300), st.lists(st.sampled_from([1, 2, 4, 16]), max_size=3))
def test_any_runs_of_a_power_of_two_merge_to_the_same_tree(count, lengths):
    def pair(first, second):
        return first, second

    parts = list(range(count))
    for size in lengths:
        parts = [merge_pairwise(pair, parts[i : i + size]) for i in range(0, len(parts), size)]
    assert merge_pairwise(pair, parts) == merge_pairwise(pair, range(count))
    assert merge_pairwise(operator.add, ([i] for i in range(count))) == list(range(count))


@given(st.integers(1, 10**7), st.integers(1, 10**5))
def test_every_thread_has_a_task_if_there_are_blocks_enough(n_blocks, n_threads):
    size = batch_length(n_blocks, n_threads)
    assert size.bit_count() == 1
    assert min(n_blocks, n_threads) <= -(-n_blocks // size) <= max(8 * n_threads, 512)


def test_a_task_of_several_blocks_keeps_their_order_and_origins():
    def described(block, place):
        assert np.array_equal(place.row_ids(len(block)), block.X[:, 0])
        return [place.describe(row) for row in range(len(block))]

    rows = numbered(1000).reduce(described)
    assert rows == [f"row {row} (from part {row // 3})" for row in range(3000)]


@pytest.mark.parametrize("count", [5, 1000])
@pytest.mark.parametrize(("workers", "times"), [(None, 1), (0, 2)])
def test_only_the_default_threads_keep_blocks(count, workers, times):
    with use_cluster(ClusterOptions(workers=workers)), numbered(count) as data:
        data.keep_in_memory()
        assert [data.reduce(length) for _ in range(2)] == [3 * count] * 2
    assert len(reads) == times * count


@pytest.mark.parametrize("kind", ["threads", "cluster"])
@pytest.mark.parametrize(("nbytes", "n_ahead"), [(24, 16), (5 * 2**28 // 2, 6)])
def test_later_waves_are_read_during_the_first_within_the_budget(
    kind, nbytes, n_ahead, monkeypatch
):
    monkeypatch.setattr(engine_client, "_AHEAD_SHARE", 1e3)  # so each thread's own share decides
    first, *later = waves = waves_of(200)
    with threads(kind, 16), numbered(200, nbytes) as data:
        total = data.reduce(length, wave=first, later=later)
        wait_until(lambda: len(reads) >= 2 + n_ahead, 20, "the blocks of later waves")
        order = [task for wave in waves for task in wave.tasks]
        assert sorted(reads) == sorted(order[: 2 + n_ahead])
        while later:
            total += data.reduce(length, wave=later.pop(0), later=later)
    assert total == 600 and sorted(reads) == list(range(200))


def fail_late(index):
    if index == 5:
        raise OSError("the disk is on fire")
    return read(index)


@pytest.mark.parametrize("kind", ["threads", "cluster"])
def test_a_failure_while_reading_ahead_stops_the_wave_that_needs_the_block(kind):
    parts = [Partition(partial(fail_late, i), 3, 24) for i in range(8)]
    first, last = waves_of(8)
    with threads(kind, 8), Dataset.from_partitions(parts, 1) as data:
        assert data.reduce(length, wave=first, later=[last]) == 6
        with pytest.raises(OSError, match="on fire"):
            data.reduce(length, wave=last)


@given(st.lists(st.integers(1, 5), min_size=8, max_size=60))
def test_a_wave_splits_at_most_one_bundle_from_the_next(sizes):
    bundles = np.repeat(np.arange(len(sizes)), sizes)
    waves, done = waves_of(len(bundles), bundles.tolist()), np.zeros(len(bundles), int)
    for wave in waves:
        done[list(wave.tasks)] += 1
        assert len(set(bundles[done == 1]) & set(bundles[done == 0])) <= 1
    assert (done == 1).all()
