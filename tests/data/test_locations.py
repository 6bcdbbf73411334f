import json

import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr
from zarr.codecs import TransposeCodec

from lss_dask.data.source import list_files
from lss_dask.errors import InputError


def test_listing(write, tmp_path):
    paths = [
        write("x,y\n1,2\n", name) for name in ("b.csv", "a [1].csv", "sub/c.csv", "_tmp/d.csv")
    ]
    assert [file.name for file in list_files(tmp_path)] == ["a [1].csv", "b.csv", "c.csv"]
    assert [file.name for file in list_files(f"{tmp_path}/*.csv")] == ["a [1].csv", "b.csv"]
    (file,) = list_files([paths[1], str(paths[1])])
    assert (file.path, file.size, file.modified) == (str(paths[1]), 8, paths[1].stat().st_mtime)


def test_nothing_there_or_mixed_formats(load, write, tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv does not exist"):
        list_files(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="no data files"):
        list_files(f"{tmp_path}/*.csv")
    write("x,y\n1,2\n")
    write("", "data.parquet")
    with pytest.raises(InputError, match="different formats"):
        load(tmp_path, target="y")


@pytest.fixture(scope="module")
def endpoint():
    """An S3 mock on loopback, with a bucket named data."""
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    fsspec.filesystem("s3", endpoint_url=url).mkdir("data")
    yield url
    server.stop()


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "parts", "t.zarr", "odd.zarr", "converted"])
def test_training_from_s3(name, endpoint, command, tmp_path):
    X = np.random.default_rng(0).normal(size=(300, 2))
    frame = pd.DataFrame({"x0": X[:, 0], "x1": X[:, 1], "y": X @ [2, -3] + 1})
    storage, url = {"endpoint_url": endpoint}, f"s3://data/{name}"
    flags = ["--target", "y", "--storage-option", f"endpoint_url={endpoint}"]
    if name == "parts":
        frame[:100].to_parquet(f"{url}/0.parquet", storage_options=storage)
        frame[100:].to_parquet(f"{url}/1.parquet", storage_options=storage)
    elif name.endswith("zarr"):
        group = zarr.open_group(url, mode="w", storage_options=storage)
        filters = [TransposeCodec(order=(1, 0))] * (name == "odd.zarr")
        group.create_array("X", data=X, chunks=(100, 2), filters=filters)
        group.create_array("y", data=frame.y.to_numpy())
    elif name == "converted":
        frame.to_csv(tmp_path / "t.csv", index=False)
        assert command("convert", tmp_path / "t.csv", "--out", url, *flags).code == 0
    else:
        frame.to_csv(url, index=False, storage_options=storage)
        flags += ["--scratch", "s3://data/scratch"]
    flags += ["--loss", "squared", "--alpha", "0", "--out", tmp_path / "model", "--json"]
    result = command("train", url, *flags)
    assert result.code == 0, result.err
    assert json.loads(result.out)["coef"] == pytest.approx({"x0": 2, "x1": -3})
    assert not fsspec.filesystem("s3", **storage).find("data/scratch")
