import json

import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr
from zarr.codecs import TransposeCodec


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
