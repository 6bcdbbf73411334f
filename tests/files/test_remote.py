"""Object stores and web servers that fail, and what is written to them."""

import http.server
import os
import threading
from functools import partial

import pytest
from deltalake import write_deltalake
from pyarrow import table

from benchmarks.storage_faults import BUCKET, day, flaky_s3, sweep
from lss_dask.data.fetching import open_file
from lss_dask.data.listing import list_files
from lss_dask.data.options import ReadOptions
from lss_dask.errors import RunError
from lss_dask.files.atomic import atomic_write
from tests.days import run, write_job

ROOT = f"s3://{BUCKET}"
FIT = ["--target", "y", "--loss", "squared", "--workers", 0]


@pytest.fixture(scope="module")
def s3():
    with flaky_s3() as store:
        yield store


@pytest.mark.parametrize("scenario, every", [("train-zarr", 43), ("retrain", 47)])
def test_a_fault_gives_the_clean_model_or_names_the_path(s3, tmp_path, scenario, every):
    trials = list(sweep(s3, scenario, tmp_path, every))
    assert not [trial for trial in trials if trial.outcome.startswith("WRONG")]
    assert any(trial.outcome == "exit 1, the old model" for trial in trials)


def test_an_outage_is_never_absence(s3, tmp_path):
    s3.reset(day(1, "csv"))
    s3.fault = lambda *_: "503"
    for words in (
        ["predict", f"{ROOT}/m", "rows.csv", "--out", tmp_path / "p.csv"],
        ["registry", "list", f"{ROOT}/m"],
        ["sketch", "info", f"{ROOT}/m"],
        ["sketch", "info", f"{ROOT}/m*"],
        ["convert", "rows.csv", "--out", f"{ROOT}/m"],
        ["train", f"{ROOT}/m", *FIT, "--out", tmp_path / "m"],
    ):
        code, log = s3.run(*words)
        assert code == 1 and "cannot re" in log and f"{ROOT}/m" in log, log


def test_listing_on_s3(s3):
    names = "d/k=1", "d/k=1/", "d/k=1/a.csv", "d/k=1_$folder$", "d/k=2/b.csv", "d2/c.csv"
    s3.reset({name: b"1" * name.endswith(".csv") for name in names})
    found = partial(list_files, options=ReadOptions(storage_options=s3.options))
    for pattern in "d", "d/", "d/*", "d/*/*.csv", "d/**/*.csv":
        assert [file.name for file in found(f"{ROOT}/{pattern}")] == ["a.csv", "b.csv"]
    assert [file.name for file in found(f"{ROOT}/d/k=1")] == ["a.csv"]
    s3.fault = lambda _, request: "403" if "k%3D2" in request else None
    with pytest.raises(RunError, match=f"cannot list {ROOT}/d/k=2"):
        found(f"{ROOT}/d/*/*.csv")


def test_a_delta_table_with_rights_to_its_prefix_alone(s3, tmp_path):
    for rows in [1.0], [2.0, 3.0]:
        write_deltalake(tmp_path, table({"y": rows}), mode="overwrite")
    files = (path for path in tmp_path.rglob("*") if path.is_file())
    s3.reset(
        {f"t/{path.relative_to(tmp_path)}": path.read_bytes() for path in files} | day(1, "parquet")
    )
    s3.fault = lambda _, request: None if "/data" in request or "=data" in request else "403"
    said, options = [], ReadOptions(storage_options=s3.options)
    assert len(list_files(f"{ROOT}/data", options, say=said.append)) == 1
    assert "no right to check" in said[0]
    s3.fault = lambda *_: None
    assert len(list_files(f"{ROOT}/t/*.parquet", options)) == 1


def test_a_write_lands_whole_where_it_is_sent(s3):
    before = day(1, "csv") | {"models/old": b"old"}
    s3.reset(before)
    for out in "models", "models/", "data/day=1/part.csv":
        words = "train", f"{ROOT}/data/day=1/part.csv", *FIT, "--out", f"{ROOT}/{out}"
        assert s3.run(*words)[0] == 2
    with pytest.raises(KeyboardInterrupt), atomic_write(f"{ROOT}/models/old", s3.options) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    del file
    assert s3.objects == before
    with atomic_write(f"{ROOT}/models", s3.options) as file:
        file.write(b"new")
    assert s3.objects == before | {"models": b"new"}


@pytest.fixture
def web(tmp_path):
    """A server of `tmp_path` that sends no ETag, and answers 503 for a name with "down" in it."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            return self.send_error(503) if "down" in self.path else super().send_head()

        def log_message(self, *_):
            pass

    (tmp_path / "d.csv").write_bytes(*day(1, "csv").values())
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()


def test_a_web_server(web, tmp_path):
    os.utime(tmp_path / "d.csv", (86400, 86400))
    (before,) = list_files(f"{web}/d.csv")
    assert before.modified == 86400
    os.utime(tmp_path / "d.csv", (86401, 86401))
    with pytest.raises(RunError, match="changed"):
        open_file(before).read()
    for name, code, message in ("down.csv", 1, "503"), ("no.csv?sig=1", 2, "does not exist"):
        result = run("train", f"{web}/{name}", *FIT, "--out", tmp_path / "m")
        assert result.code == code and message in result.err


def test_no_stored_file_holds_a_signature(web, tmp_path):
    url, out = (
        f"{web}/d.csv?sig=dummysignature/1".replace("//", "//me:dummypassword@"),
        tmp_path / "out",
    )
    out.mkdir()
    job = write_job(out, data={"path": url, "target": "y", "drop": None}, model={"loss": "squared"})
    logs = [
        run("convert", url, "--target", "y", "--workers", 0, "--out", out / "store"),
        run("sketch", "build", url, "--target", "y", "--workers", 0, "--out", out / "sketch"),
        run("sketch", "fit", out / "sketch", "--loss", "squared", "--out", out / "from-sketch"),
        run("train", url, *FIT, "--out", out / "model"),
        run("retrain", job),
        run("convert", url, "--append", "--workers", 0, "--out", out / "store"),
    ]
    assert [result.code for result in logs] == [0, 0, 0, 0, 0, 2], [r.err for r in logs]
    job.unlink()
    stored = [path.read_bytes() for path in out.rglob("*") if path.is_file()]
    assert not any("dummy" in str(text) for text in [*stored, *(r.err for r in logs)])
