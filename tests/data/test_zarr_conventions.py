"""Zarr as xarray reads it, from paths and from arrays that are passed in Python."""

import pickle
import shutil
import tempfile

import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.codecs import TransposeCodec

from lss_dask.data.binary.array_files import describe_zarr
from lss_dask.data.binary.zarr_objects import open_zarr_object
from lss_dask.data.listing import list_files
from lss_dask.errors import InputError, RunError

pytestmark = pytest.mark.filterwarnings("ignore")  # xarray's, about what it is asked to write


@given(
    st.sampled_from(["int8", "uint8", "int16", ">i4", "float32"]),
    st.sampled_from([2, 3]),
    st.fixed_dictionaries(
        {},
        optional={
            "scale_factor": st.sampled_from([0.01, -2.5]),
            "add_offset": st.sampled_from([20.0, -0.5]),
            "_FillValue": st.sampled_from([0, 7]),
            "missing_value": st.sampled_from([9, [3, 9]]),
            "_Unsigned": st.sampled_from(["true", "false"]),
        },
    ),
)
def test_values_are_those_of_xarray(dtype, version, attributes):
    stored = np.arange(-20, 20).reshape(20, 2).astype(dtype)
    later = {k: v for k, v in attributes.items() if k != "_FillValue"}
    with tempfile.TemporaryDirectory() as folder:
        encoding = {"X": {"_FillValue": attributes.get("_FillValue"), "chunks": (6, 2)}}
        xarray.Dataset({"X": (("row", "column"), stored)}).to_zarr(
            folder, zarr_format=version, encoding=encoding, consolidated=False
        )
        array = zarr.open_array(folder, path="X", mode="r+")
        array.attrs.update(later)
        expected = xarray.open_zarr(folder, chunks=None, consolidated=False)["X"].to_numpy()
        by_path = describe_zarr(list_files(folder)[0], "X").reader(3, 17)()
        for found in by_path, open_zarr_object(array).read(slice(3, 17)):
            np.testing.assert_allclose(found, expected[3:17], rtol=1e-6)


def test_a_packed_store_from_end_to_end(load, tmp_path):
    X = np.arange(12.0).reshape(6, 2) / 4 + 20
    ids = np.array([2**60 + 1, -1, 3, 4, 5, 6])
    data = xarray.Dataset({"X": (("r", "c"), X), "y": ("r", X[:, 0]), "id": ("r", ids)})
    packed = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 20, "_FillValue": -99}
    data.to_zarr(tmp_path, encoding={"X": packed, "y": packed, "id": {"_FillValue": -1}})
    found = load(tmp_path, keep=["id"])
    assert found.X.tolist() == X.tolist() and found.y.tolist() == X[:, 0].tolist()
    assert found.kept["id"] == [2**60 + 1, None, 3, 4, 5, 6]
    assert "scale_factor 0.25, add_offset 20, -99 is missing" in found.notes
    zarr.open_array(tmp_path, path="X").attrs["scale_factor"] = "tenth"
    with pytest.raises(InputError, match=r"scale_factor of .*X must be a number"):
        load(tmp_path)


def test_a_zipped_store_with_big_endian_ids_and_zeros_that_are_not_missing(load, tmp_path):
    X = np.arange(8.0).reshape(4, 2)
    with zarr.storage.ZipStore(tmp_path / "store.zip", mode="w") as zipped:
        group = zarr.open_group(zipped, mode="w", zarr_format=2)
        group.create_array("X", data=X, fill_value=0)
        group.create_array("y", data=np.array(list("abab")))
        group.create_array("id", data=np.arange(4, dtype=">i8"))
    found = load(f"zip://::{tmp_path}/store.zip", keep=["id"], classify=True)
    assert (found.X.tolist(), found.y.tolist()) == (X.tolist(), [0, 1, 0, 1])
    assert found.kept == {"id": [0, 1, 2, 3]}


@pytest.mark.parametrize("lost", ["c/2", ""])
@pytest.mark.parametrize(
    "layout", [{}, {"shards": (4, 2), "filters": [TransposeCodec(order=(1, 0))]}]
)
def test_a_worker_that_cannot_see_the_data_fails(tmp_path, monkeypatch, lost, layout):
    X = np.arange(24.0).reshape(12, 2)
    X[:4] = 0  # never written, which is no loss
    (tmp_path / "driver").mkdir()
    monkeypatch.chdir(tmp_path / "driver")
    array = zarr.create_array("X.zarr", data=X, chunks=(2, 2), **layout)
    by_object = pickle.dumps(open_zarr_object(array))
    by_path = pickle.dumps(describe_zarr(list_files("X.zarr")[0], "").reader(0, 12))
    reads = [lambda: pickle.loads(by_object).read(slice(0, 12)), lambda: pickle.loads(by_path)()]
    monkeypatch.chdir(tmp_path)
    assert [read().tolist() for read in reads] == [X.tolist()] * 2
    shutil.rmtree(tmp_path / "driver/X.zarr" / lost)
    for read in reads:
        with pytest.raises(RunError, match="a worker cannot see it"):
            read()
