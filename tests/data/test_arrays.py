import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec

from lss_dask.data.listing import list_files
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError, RunError
from tests.sources import open_source

X = np.random.default_rng(0).normal(size=(1003, 7))
Y = np.arange(1003.0)
LAYOUTS = {
    "rows": {"chunks": (100, 7)},
    "tiny": {"chunks": (30, 7), "compressors": None},
    "columns": {"chunks": (300, 3)},
    "single columns": {"chunks": (1003, 1), "compressors": None},
    "one plain chunk": {"chunks": (1003, 7), "compressors": None},
    "one zstd chunk": {"chunks": (1003, 7)},
    "one gzip chunk": {"chunks": (2000, 9), "compressors": GzipCodec()},
    "blosc": {"chunks": (100, 7), "compressors": BloscCodec()},
    "checksum": {"chunks": (100, 7), "compressors": [ZstdCodec(), Crc32cCodec()]},
    "big-endian": {"chunks": (100, 7), "serializer": BytesCodec(endian="big")},
    "transposed": {"chunks": (100, 4), "filters": TransposeCodec(order=(1, 0))},
    "sharded": {"chunks": (50, 2), "shards": (400, 4)},
    "index first": {"chunks": (100, 7), "shards": {"shape": (400, 7), "index_location": "start"}},
    "v2": {"chunks": (100, 7), "zarr_format": 2},
    "v2 fortran": {"chunks": (100, 7), "zarr_format": 2, "order": "F"},
    "v2 plain fortran": {"chunks": (600, 4), "zarr_format": 2, "order": "F", "compressors": None},
    "v2 zlib": {"chunks": (100, 7), "zarr_format": 2, "compressors": numcodecs.Zlib()},
    "v2 filter": {"chunks": (100, 7), "zarr_format": 2, "filters": numcodecs.Shuffle(8)},
}


@pytest.fixture
def store(tmp_path):
    def store(X=X, zarr_format=3, name="data.zarr", arrays=None, **layout):
        group = zarr.open_group(tmp_path / name, mode="w", zarr_format=zarr_format)
        group.create_array("X", data=X, **layout)
        for label, values in ({"y": Y[: len(X)]} if arrays is None else arrays).items():
            group.create_array(label, data=values, chunks=(250,))
        return tmp_path / name

    return store


@pytest.mark.parametrize("layout", LAYOUTS)
def test_zarr_layouts(layout, store, load, small_blocks):
    data = load(store(**LAYOUTS[layout]))
    np.testing.assert_array_equal(data.X, X)
    np.testing.assert_array_equal(data.y, Y)
    assert data.source.scans == 0 and "absent_chunks" not in data.counts
    assert all(0 < partition.n_rows <= 375 for partition in data.source.partitions)
    assert len(data.source.partitions) <= 12


@pytest.mark.parametrize(
    ("stored", "read"), [("f4", "f4"), ("f2", "f4"), ("i8", "f8"), ("?", "f8")]
)
def test_number_types(stored, read, store, load):
    data = load(store((5 * X).astype(stored)))
    assert data.X.dtype == read
    np.testing.assert_array_equal(data.X, (5 * X).astype(stored))


def test_absent_chunks_are_counted(store, load):
    path = store(chunks=(100, 7))
    for row in (2, 10):
        (path / f"X/c/{row}/0").unlink()
    data = load(path)
    assert "lacks 2 of its 11 chunks, which read as the fill value 0" in data.notes
    assert not data.X[200:300].any() and data.X[300:1000].all()
    holed = np.where(Y[:, None] < 100, 0, X)
    data = load(store(holed, chunks=(50, 7), shards=(400, 7)))
    assert data.counts["absent_chunks"] == 2
    np.testing.assert_array_equal(data.X, holed)


@pytest.mark.parametrize("layout", ["rows", "tiny", "blosc", "sharded", "v2 zlib", "transposed"])
def test_a_truncated_chunk_is_an_error(layout, store, load):
    path = store(**LAYOUTS[layout])
    chunk = next(file for file in (path / "X/c/1/0", path / "X/1.0") if file.exists())
    chunk.write_bytes(chunk.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"data\.zarr/X.* is truncated or damaged"):
        load(path)


def test_a_changed_chunk_changes_the_stamp_and_stops_a_read(store, runner):
    path = store(chunks=(100, 7))
    (before,) = list_files(path)
    assert list_files(path) == [before]
    with open_source(path, runner) as source:
        zarr.open_group(path)["X"][150] = 0
        with pytest.raises(RunError, match="changed"):
            source.partitions[0].read()
    assert list_files(path)[0].stamp != before.stamp


def test_named_vectors_and_chosen_columns(store, load):
    path = store(arrays={"claims": Y, "w": Y + 1, "years": Y + 2, "id": np.arange(1003)})
    data = load(
        path, target="claims", weight="w", exposure="years", features=["x5", "2"], keep=["id"]
    )
    np.testing.assert_array_equal(data.X, X[:, [5, 1]])
    np.testing.assert_allclose([data.block.weight, np.exp(data.block.offset)], [Y + 1, Y + 2])
    assert data.kept == {"id": list(range(1003))}
    scored = load(path, schema=data.schema, need_target=False)
    np.testing.assert_array_equal(scored.X, data.X)
    np.testing.assert_array_equal(scored.block.offset, data.block.offset)


@pytest.mark.filterwarnings("ignore:The data type")
def test_text_and_boolean_labels(store, load):
    data = load(store(X[:3], arrays={"y": np.array(["b", "a", "b"])}), classify=True)
    assert (data.schema.classes, data.y.tolist()) == (["a", "b"], [1, 0, 1])
    with pytest.raises(InputError, match="'c' is not one of the model's classes"):
        load(store(X[:1], arrays={"y": np.array(["c"])}), schema=data.schema)
    data = load(store(X[:2], arrays={"y": np.array([True, False])}), classify=True)
    assert (data.schema.classes, data.y.tolist()) == ([False, True], [1, 0])


def test_a_folder_of_stores(store, load, tmp_path):
    store(X[:500], name="days/1.zarr")
    store(X[500:], name="days/2.zarr")
    assert len(list_files(tmp_path / "days")) == 2
    np.testing.assert_array_equal(load(tmp_path / "days").X, X)


def test_bad_stores(store, load):
    with pytest.raises(InputError, match="has 5 rows, and X has 1,003"):
        load(store(arrays={"y": Y[:5]}))
    with pytest.raises(InputError, match="no array named y"):
        load(store(arrays={}))
    with pytest.raises(InputError, match="has 7 features, where 6 are expected"):
        load(store(), schema=Schema.for_array(6))
    with pytest.raises(InputError, match="`categorical` does not apply"):
        load(store(), categorical=["x1"])
    with pytest.raises(InputError, match="holds pickles"):
        path = store(zarr_format=2)
        metadata = path / "X/.zarray"
        metadata.write_text(
            metadata.read_text().replace("blosc", "pickle").replace("zstd", "pickle")
        )
        load(path)


@pytest.mark.parametrize("order", "CF")
def test_npy(order, tmp_path, load, small_blocks):
    np.save(tmp_path / "X.npy", np.asarray(X, order=order))
    np.save(tmp_path / "y.npy", Y)
    data = load(tmp_path)
    assert len(data.source.partitions) > 5
    np.testing.assert_array_equal(np.c_[data.X, data.y], np.c_[X, Y])
    alone = load(tmp_path / "X.npy", target="last")
    np.testing.assert_array_equal(np.c_[alone.X, alone.y], X)
    np.save(tmp_path / "new.npy", X[:, :6])
    scored = load(tmp_path / "new.npy", schema=alone.schema, need_target=False)
    np.testing.assert_array_equal(scored.X, X[:, :6])


def test_bad_npy(tmp_path, load):
    path = tmp_path / "data.npy"
    np.save(path, np.array([{}]))
    with pytest.raises(InputError, match="holds object"):
        load(path, target="last")
    np.save(path, X)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match=r"data\.npy is truncated"):
        load(path, target="last")


def test_a_model_of_an_array_scores_a_table_by_position(load, write):
    path = write("id,a,b\nk,1,2\n")
    data = load(path, schema=Schema.for_array(2), need_target=False, keep=["id"])
    assert data.X.tolist() == [[1, 2]] and "by position" in data.notes
