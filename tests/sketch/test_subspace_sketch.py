import json
import shutil
from itertools import pairwise
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st

from lss_dask.errors import InputError
from lss_dask.sketch import SubspaceSketch
from lss_dask.sketch.hashing import hash_rows, to_index, to_sign

FIXTURE = Path(__file__).parents[1] / "fixtures" / "subspace-sketch-v1.zarr"
RNG = np.random.default_rng(0)
X = RNG.standard_normal((600, 5)) * (RNG.random((600, 5)) < 0.5)
Y = X @ np.arange(5.0) + 2 + 0.1 * RNG.standard_normal(600)


def part(start, stop, **options):
    return SubspaceSketch.build(X[start:stop], Y[start:stop], first_row=start, **options)


def assert_same(first, second):
    np.testing.assert_allclose(first.table, second.table, atol=1e-11)
    np.testing.assert_allclose(first.ones, second.ones, atol=1e-11)
    assert (first.n_rows, first.weight) == (second.n_rows, second.weight)


@given(st.lists(st.integers(0, 600), max_size=6), st.integers(4, 99), st.integers(0, 2**40))
def test_any_split_sums_to_the_whole(cuts, size, seed):
    parts = [part(a, b, size=size, seed=seed) for a, b in pairwise([0, *sorted(cuts), 600])]
    assert_same(sum(reversed(parts)), part(0, 600, size=size, seed=seed))


def test_subtracting_removes_rows():
    first, second = part(0, 250), part(250, 600)
    assert_same((first + second) - second, first)
    np.testing.assert_allclose((part(0, 600) - second).solve()[0], first.solve()[0])


def test_the_table_is_a_sparse_sign_matrix_times_the_data():
    S = SubspaceSketch.build(np.eye(600), size=64, seed=3).table
    assert set(np.unique(S)) == {-0.5, 0.0, 0.5}
    assert (np.count_nonzero(S.reshape(4, 16, 600), axis=1) == 1).all()
    weight = RNG.random(600)
    sketch = SubspaceSketch.build(X, Y, size=64, seed=3, sample_weight=weight)
    np.testing.assert_allclose(sketch.table, S * np.sqrt(weight) @ np.c_[X, Y], atol=1e-12)
    np.testing.assert_allclose(sketch.ones, S @ np.sqrt(weight), atol=1e-12)


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csc_matrix,
        pd.DataFrame,
        np.asfortranarray,
        lambda X: zarr.array(X, chunks=(70, 2)),
        lambda X: da.from_array(X, chunks=(70, 2)),
        lambda X: dd.from_pandas(pd.DataFrame(X), npartitions=3),
    ],
)
def test_every_container_gives_the_same_sketch(convert):
    assert_same(SubspaceSketch.build(convert(X), Y), part(0, 600))


def test_a_frame_of_unknown_lengths_is_numbered_by_position():
    frame = dd.from_pandas(pd.DataFrame(np.c_[X, Y], columns=list("abcdey")), npartitions=4)
    assert_same(SubspaceSketch.build(frame[list("abcde")], frame["y"]), part(0, 600))


def test_lengths_are_kept_when_each_row_alone_holds_a_direction():
    sizes = np.linalg.svd(SubspaceSketch.build(np.eye(200)).table, compute_uv=False)
    assert 0.55 < sizes.min() < sizes.max() < 1.4


@pytest.mark.parametrize("intercept", [True, False])
def test_solve_is_near_the_ridge_minimum(intercept):
    from sklearn.linear_model import Ridge

    coef, constant = part(0, 600).solve(0.01, intercept)
    peer = Ridge(0.01 * 600, fit_intercept=intercept).fit(X, Y)

    def objective(x, b):
        return np.mean((X @ x + b - Y) ** 2) + 0.01 * x @ x

    assert 1 <= objective(coef, constant) / objective(peer.coef_, peer.intercept_) < 1.01


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("size", lambda: part(0, 9, size=8)),
        ("seed", lambda: part(0, 9, seed=1)),
        ("n_features", lambda: SubspaceSketch.build(X[:, :4], Y)),
        ("has_target", lambda: SubspaceSketch.build(X)),
    ],
)
def test_unlike_sketches_name_the_difference(name, other):
    with pytest.raises(InputError, match=f"differ in {name} "):
        part(0, 9) + other()


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="first_row"):
        (part(0, 300) + SubspaceSketch.build(X[300:], Y[300:])).solve()
    for name, value in (("size", 0), ("size", 2**40), ("seed", None), ("first_row", -1)):
        with pytest.raises(InputError, match=name):
            SubspaceSketch.build(X, Y, **{name: value})
    with pytest.raises(InputError, match="NaN in column 1, row 1"):
        SubspaceSketch.build([[1, 2], [3, np.nan]])


def test_hashes_are_even_and_independent():
    hashes = hash_rows(0, np.arange(3), np.arange(100_000)[:, None])
    columns = np.hstack([to_sign(hashes), to_index(hashes, 10)])
    assert np.abs(np.corrcoef(columns.T) - np.eye(6)).max() < 0.015
    assert np.abs(np.bincount(to_index(hashes[:, 0], 10)) - 10_000).max() < 400


@pytest.mark.parametrize("remote", [False, True])
def test_saving_replaces_an_older_sketch(tmp_path, remote):
    path = f"memory://{tmp_path}/s.zarr" if remote else tmp_path / "s.zarr"
    part(0, 10).save(path)
    part(0, 300).save(path)
    assert_same(SubspaceSketch.load(path) + part(300, 600), part(0, 600))


def test_zarr_itself_reads_the_file(tmp_path):
    for stop in (10, 600):
        part(0, stop).save(tmp_path / "s")
    group = zarr.open_group(tmp_path / "s", mode="r")
    assert len(list(group.group_keys())) == 1
    np.testing.assert_array_equal(group[group.attrs["subgroup"]]["table"][:], part(0, 600).table)


def test_a_failed_save_leaves_the_old_sketch(tmp_path, monkeypatch):
    import os

    part(0, 10).save(tmp_path / "s")
    replace = os.replace

    def fail_at_the_root(source, target):
        if Path(target) == tmp_path / "s" / "zarr.json":
            raise OSError("disk full")
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail_at_the_root)
    with pytest.raises(OSError, match="disk full"):
        part(0, 600).save(tmp_path / "s")
    assert_same(SubspaceSketch.load(tmp_path / "s"), part(0, 10))


def test_other_files_are_not_replaced(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(InputError, match="not replaced"):
            part(0, 10).save(path)


def test_version_1_still_loads_and_matches_new_sketches():
    stored, rows = SubspaceSketch.load(FIXTURE), np.arange(40.0).reshape(20, 2) ** [1, 2]
    assert (stored.size, stored.seed, stored.n_rows) == (16, 7, 20)
    assert_same(stored, SubspaceSketch.build(rows, rows @ [2, -1] + 3, 16, 7, first_row=100))
    np.testing.assert_allclose(np.append(*stored.solve()), [2, -1, 3])


def test_damage_and_newer_versions_are_refused(tmp_path):
    path = shutil.copytree(FIXTURE, tmp_path / "s")
    next(path.glob("*/table/c/0/0")).unlink()
    with pytest.raises(InputError, match="checksum"):
        SubspaceSketch.load(path)
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["version"] = 2
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match="upgrade"):
        SubspaceSketch.load(path)
