import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
import zarr

from lss_dask.data.binary import store_writer
from lss_dask.data.listing import list_files
from lss_dask.errors import InputError

FIXTURES = Path(__file__).parents[1] / "fixtures"
MONDAY = "c,x,w,y\na,1,1,no\nb,,2,yes\na,5,3,no\n"
TUESDAY = "y,w,x,c\nmaybe,4,,new\nyes,5,7,b\n"
BOTH = {
    "c=a": [1, 0, 1, 0, 0],
    "c=b": [0, 1, 0, 0, 1],
    "c=new": [0, 0, 0, 1, 0],
    "x": [1, 3, 5, 3, 7],
}


@pytest.fixture
def convert(command, write, tmp_path):
    def convert(content, *flags, name="data.csv"):
        return command("convert", write(content, name), "--out", tmp_path / "store", *flags)

    return convert


@pytest.fixture
def store(convert, tmp_path):
    assert convert(MONDAY, "--target", "y", "--weight", "w").code == 0
    return tmp_path / "store"


def check_both_days(data):
    assert data.columns == BOTH
    assert (data.schema.classes, data.y.tolist()) == (["maybe", "no", "yes"], [1, 2, 1, 0, 2])
    assert data.block.weight.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_of_the_stored_format_opens(load, version):
    store = FIXTURES / f"store-v{version}.zarr"
    assert zarr.open_group(store, mode="r").attrs["lss_dask"]["version"] == version
    check_both_days(load(store, classify=True))


def test_appending_adds_rows_levels_and_classes(store, convert, load):
    stamp = list_files(store)[0].stamp
    result = convert(TUESDAY, "--append", "--target", "y", "--json", name="tuesday.csv")
    assert json.loads(result.out).items() >= {"n_rows": 5, "rows_added": 2}.items()
    check_both_days(load(store, classify=True))
    assert list_files(store)[0].stamp != stamp


@pytest.mark.parametrize("levels", [3, 60])
def test_a_store_reads_like_its_source(levels, convert, load, tmp_path, small_blocks):
    rows = "".join(f"{i / 7},k{i % levels},{i % 5 + 1},{i}\n" for i in range(1000))
    assert convert("x,c,e,y\n" + rows, "--target", "y", "--exposure", "e").code == 0
    source, stored = load(tmp_path / "data.csv", target="y", exposure="e"), load(tmp_path / "store")
    assert (stored.schema, stored.source.scans) == (source.schema, 0)
    assert stored.block.X.categories and len(stored.source.partitions) >= 3
    for ours, theirs in [(stored.X, source.X), (stored.y, source.y)]:
        np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_array_equal(stored.block.offset, source.block.offset)


def test_zarr_itself_reads_the_store(store):
    root = zarr.open_group(store, mode="r")
    part = root[root.attrs["lss_dask"]["segments"][0]["parts"][0]["name"]]
    assert part["X"][:].tolist() == [[1], [3], [5]] and part["positions"][:].tolist() == [2]
    assert part["codes"][:].tolist() == [[0, 1, 0]] and part["spans"][:].tolist() == [[0, 2]]
    assert part["y"][:].tolist() == [0, 1, 0]


def test_choosing_features_and_matching_a_model(store, load, write):
    assert load(store, classify=True, drop=["c"]).columns == {"x": [1, 3, 5]}
    assert load(store, classify=True, drop_first=True).names == ["c=b", "x"]
    model = load(write("x,c,y\n1,b,yes\n2,z,no\n3,z,eh\n"), target="y", classify=True).schema
    data = load(store, schema=model)
    assert data.columns == {"x": [1, 3, 5], "c=b": [0, 1, 0], "c=z": [0, 0, 0]}
    assert data.y.tolist() == [1, 2, 1] and data.block.weight is None
    assert "the model lacks add nothing: 'a'" in data.notes
    with pytest.raises(InputError, match="converted with y='y'"):
        load(store, target="x")
    with pytest.raises(InputError, match="this loss needs numbers"):
        load(store)


def test_appending_wider_libsvm_data(convert, load, tmp_path):
    assert convert("1 1:2\n", name="a.svm").code == 0
    assert convert("0 3:4\n", "--append", name="b.svm").code == 0
    assert load(tmp_path / "store").X.tolist() == [[2, 0, 0], [0, 0, 4]]


def test_data_without_a_target(convert, load, tmp_path):
    assert convert("a,b\n1,2\n", "--no-target").code == 0
    assert load(tmp_path / "store", need_target=False).X.tolist() == [[1, 2]]
    with pytest.raises(InputError, match="converted with no `y`"):
        load(tmp_path / "store")


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"1234")])
def test_a_lost_chunk_is_an_error(damage, store, load):
    damage(next(store.glob("*/0/X/0.0")))
    with pytest.raises(InputError, match=r"store is damaged: its chunk .*X/0\.0"):
        load(store, classify=True)


@pytest.fixture
def interrupted(monkeypatch, convert):
    """A conversion that dies after writing its parts, with no chance to tidy up."""

    def interrupted(*arguments, **keywords):
        write_manifest = store_writer._write_manifest

        def die(destination, segments, complete):
            if complete:
                raise KeyboardInterrupt
            return write_manifest(destination, segments, complete)

        with monkeypatch.context() as patch:
            patch.setattr(store_writer, "_write_manifest", die)
            with contextlib.suppress(KeyboardInterrupt):
                assert convert(*arguments, **keywords).code != 0

    return interrupted


def test_an_interrupted_store_is_not_taken_for_whole(interrupted, convert, load, tmp_path):
    interrupted(MONDAY, "--target", "w")
    with pytest.raises(InputError, match="incomplete"):
        load(tmp_path / "store")
    assert convert(MONDAY, "--target", "w").code == 0
    assert load(tmp_path / "store").y.tolist() == [1, 2, 3]
    assert len(list(tmp_path.glob("store/segment-*"))) == 1


@pytest.mark.parametrize("flags", [["--append"], ["--overwrite", "--target", "w"]])
def test_an_interrupted_change_leaves_the_store_as_it_was(flags, store, interrupted, load):
    interrupted(TUESDAY, *flags, name="tuesday.csv")
    assert load(store, classify=True).columns["x"] == [1, 3, 5]


def test_refusals(store, convert, command, tmp_path):
    data = tmp_path / "data.csv"
    for words, message in [
        (["--out", store, "--target", "y"], "give --append or --overwrite"),
        (["--out", store, "--append"], "is already in"),
        (["--out", tmp_path, "--target", "y", "--overwrite"], "is not a converted store"),
        (["--out", data, "--target", "y", "--overwrite"], "is not a converted store"),
    ]:
        result = command("convert", data, *words)
        assert result.code == 2 and message in result.err
    assert "--drop differs" in convert(TUESDAY, "--append", "--drop", "x", name="b.csv").err
    assert data.read_text() == MONDAY
