"""A real S3 server. conda-forge has it: micromamba create -p DIR -c conda-forge seaweedfs"""

import json
import shutil
import socket
import subprocess
from contextlib import ExitStack, suppress

import fsspec
import numpy as np
import pandas as pd
import psutil
import pytest

from lss_dask import load_model
from tests.clusters import wait_until
from tests.days import run, write_day, write_job

pytestmark = pytest.mark.skipif(
    not shutil.which("weed"), reason="SeaweedFS's `weed` is not on PATH"
)
KEYS = {"key": "dummy-key-4711", "secret": "dummy-secret-4711"}


def free_ports(names):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in names]
        return {name: server.getsockname()[1] for name, server in zip(names, held, strict=True)}


@pytest.fixture
def options(tmp_path):
    credentials = [{"accessKey": KEYS["key"], "secretKey": KEYS["secret"]}]
    identity = {"name": "test", "credentials": credentials, "actions": ["Admin"]}
    (tmp_path / "s3.json").write_text(json.dumps({"identities": [identity]}))
    roles = "master", "volume", "filer", "s3"
    ports = free_ports([f"{role}.port{kind}" for role in roles for kind in ("", ".grpc")])
    command = "weed server -s3 -s3.config=s3.json -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1"
    command += " -master.telemetry=false -s3.port.iceberg=0 -master.volumeSizeLimitMB=16"
    command += " -volume.max=50 -filer.localSocket=filer.sock -s3.localSocket=s3.sock"
    words = [*command.split(), *(f"-{name}={port}" for name, port in ports.items())]
    with open(tmp_path / "weed.log", "w") as log:
        server = subprocess.Popen(words, cwd=tmp_path, stdout=log, stderr=log)
    options = {**KEYS, "endpoint_url": f"http://127.0.0.1:{ports['s3.port']}"}

    def has_bucket():
        assert server.poll() is None, f"the server stopped: see {tmp_path}"
        with suppress(OSError), socket.create_connection(("127.0.0.1", ports["s3.port"])):
            fsspec.filesystem("s3", **options).mkdir("nightly")
            return True

    try:
        wait_until(has_bucket, what="SeaweedFS")
        sockets = psutil.Process(server.pid).net_connections()
        assert {
            end.ip.removeprefix("::ffff:") for s in sockets for end in (s.laddr, s.raddr) if end
        } == {"127.0.0.1"}
        yield options
    finally:
        server.kill()
        server.wait()


def test_train_retrain_and_predict(options, tmp_path):
    fs, root = fsspec.filesystem("s3", **options), "s3://nightly"
    access = {f"storage_options.{name}": value for name, value in options.items()}
    flags = [
        "--workers=0",
        *(f"--storage-option={name}={value}" for name, value in options.items()),
    ]
    job = write_job(
        tmp_path,
        data={"path": f"{root}/data/day=*/*.parquet", **access},
        registry={"path": f"{root}/models", "keep": 1, **access},
    )
    actions = []
    for day in 1, 2, 2:
        fs.put_file(write_day(tmp_path, day, 500), f"nightly/data/day={day}/part.parquet")
        actions.append(run("retrain", job, "--json").json["action"])
    assert actions == ["promoted", "promoted", "unchanged"]

    fit = "--target", "label", "--loss", "logistic"
    for data, out in (f"{root}/data", f"{root}/model"), (tmp_path / "data", tmp_path / "model"):
        assert run("train", data, *fit, "--out", out, *flags).code == 0
    np.testing.assert_array_equal(
        load_model(f"{root}/model", options).coef_, load_model(tmp_path / "model").coef_
    )
    assert run("train", f"{root}/data", *fit, "--out", f"{root}/models", *flags).code == 2

    assert (
        run("predict", f"{root}/models", f"{root}/data", "--out", f"{root}/p.csv", *flags).code == 0
    )
    load_model(f"{root}/models", options).save(tmp_path / "current")
    words = tmp_path / "current", tmp_path / "data", "--out", tmp_path / "p.csv", "--workers=0"
    assert run("predict", *words).code == 0
    fs.invalidate_cache()
    with fs.open("nightly/p.csv") as scores:
        pd.testing.assert_frame_equal(pd.read_csv(scores), pd.read_csv(tmp_path / "p.csv"))

    refused = run("predict", f"{root}/models", *words[1:], *flags, "--storage-option=secret=wrong")
    assert refused.code == 1 and f"cannot reach {root}/models" in refused.err
