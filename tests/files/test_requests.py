"""Requests and bytes, counted at an S3 server."""

import threading
from collections import Counter

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.object_storage import DATA, SHAPES, column_bytes, small_files
from benchmarks.storage_faults import BUCKET, flaky_s3
from lss_dask import LSSClassifier, LSSRegressor, block, load_model
from lss_dask.data import fetching
from lss_dask.data.fetching import Want, coalesced, fetch_of, open_file
from lss_dask.data.listing import list_files
from lss_dask.data.options import ReadOptions
from lss_dask.data.text import text
from lss_dask.errors import RunError
from lss_dask.files import ranges
from lss_dask.loading import using
from tests.days import run

FIT = "--target", "y", "--loss", "logistic"
FILES = 24


@pytest.fixture(scope="module")
def s3():
    with flaky_s3() as store:
        yield store


@pytest.fixture(autouse=True)
def no_hedging(monkeypatch):
    """On a loaded machine any request may be late, and the counts here are exact."""
    monkeypatch.setattr(ranges, "_LEAST_LATE_SECONDS", 1e3)


def on_disk(objects, folder):
    for key, content in objects.items():
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(content)
    return folder


def gets(s3):
    """How often each object under data/ was asked for, by GET or HEAD."""
    return Counter(r.split()[1] for r in s3.requests if f" /{BUCKET}/data/" in r)


def reading(s3, **options):
    return {"storage_options": s3.options, **options}


@pytest.mark.parametrize("shape", SHAPES)
def test_few_requests_and_the_local_results(s3, tmp_path, shape):
    objects, url = small_files(shape, FILES, 1200)
    s3.reset(objects)
    local = url.replace(f"s3://{BUCKET}", str(on_disk(objects, tmp_path)))
    keep = ["--keep", "y"]
    for name, go, data in (
        ("remote", lambda *w: s3.run(*w)[0], url),
        ("local", lambda *w: run(*w).code, local),
    ):
        model = tmp_path / f"{name}.lss"
        for words in (
            ["train", data, *FIT, "--sample-size", 300, "--tol", 1e-13, "--out", model],
            ["predict", model, data, *keep, "--out", tmp_path / f"{name}.csv"],
            ["evaluate", model, data],
            ["scores", data, "--model", model, *keep, "--top", 1],
            ["convert", data, "--target", "y", "--out", tmp_path / f"{name}.zarr"],
            ["sketch", "build", data, "--target", "y", "--classify", "--out", tmp_path / name],
        ):
            s3.forget()
            assert go(*words) == 0, words
            # The first file may be asked for once more, to tell its format.
            most = 2 if "arquet" in SHAPES[shape] or shape == "delta" else 1
            most += words[0] == "scores" and shape == "zarr"
            assert sum(count > most for count in gets(s3).values()) <= 1, (words, gets(s3))
            assert len(s3.requests) <= most * len(objects) + 40, words
    remote, local = (load_model(tmp_path / f"{name}.lss") for name in ("remote", "local"))
    np.testing.assert_array_equal(remote.coef_, local.coef_)
    assert remote.n_passes_ > 1
    assert (tmp_path / "remote.csv").read_bytes() == (tmp_path / "local.csv").read_bytes()


@pytest.mark.parametrize("shape", ["parquet", "csv.gz", "arrow", "zarr", "zarr object", "folders"])
def test_requests_wait_side_by_side(s3, shape):
    """No answer comes until many requests wait, so a reader that takes turns would fail."""
    kind = {"zarr object": "zarr", "folders": "parquet"}.get(shape, shape)
    objects, X = small_files(kind, 96 if shape == "folders" else FILES, 50)
    s3.reset(objects)
    waiting, together = [], threading.Event()

    def fault(number, request):
        is_listing = "prefix=data%2Fday" in request
        is_data = any(word in request for word in ("/X/c/", "part-")) and "part-0000" not in request
        if is_listing if shape == "folders" else is_data:
            waiting.append(number)
            if len(waiting) > 10:
                together.set()
            return None if together.wait(30) else "403"

    s3.fault, y, options = fault, "y", reading(s3)
    if shape == "zarr object":
        group = zarr.open_group(
            X,
            mode="r",
            storage_options=s3.options | {"config_kwargs": {"max_pool_connections": 32}},
        )
        X, y, options = group["X"], group["y"], None
    LSSClassifier(read_options=options).fit(f"{X}/*/*.parquet" if shape == "folders" else X, y)
    assert together.is_set()


@pytest.mark.parametrize(
    "group_rows", [4000, 20_000], ids=["small row groups", "a split row group"]
)
@pytest.mark.parametrize("step", [1, 7])
def test_a_read_fetches_the_wanted_columns_once(s3, tmp_path, monkeypatch, group_rows, step):
    monkeypatch.setattr(block, "BLOCK_BYTES", 2**18 if step > 1 else 2**21)
    X = np.random.default_rng(0).normal(size=(20_000, 40))
    whole = pa.table({f"x{j}": X[:, j] for j in range(40)} | {"y": X.sum(axis=1)})
    pq.write_table(whole, path := tmp_path / "t.parquet", group_rows)
    s3.reset({"data/t.parquet": path.read_bytes()})
    names = [f"x{j}" for j in range(0, 40, step)]
    model = LSSRegressor(sample_size=2000, random_state=0)
    local = model.set_params(read_options={"features": names}).fit(path, "y").coef_
    model.set_params(read_options=reading(s3, features=names)).fit(DATA, "y")
    np.testing.assert_array_equal(model.coef_, local)
    assert 1 <= s3.sent.total() / model.n_passes_ / column_bytes(path, {*names, "y"}) <= 1.15


def large_objects(kind, folder):
    X = np.random.default_rng(0).normal(size=(40_000, 10))
    frame = pd.DataFrame(X[:, :-1]).add_prefix("x").assign(y=X.sum(axis=1))
    if kind in ("shards", "tall chunks"):
        group = zarr.open_group(folder / "t.zarr", mode="w")
        cut = (
            {"chunks": (1000, 9), "shards": (20_000, 9)}
            if kind == "shards"
            else {"chunks": (20_000, 9)}
        )
        group.create_array("X", data=X[:, :-1], **cut)
        group.create_array("y", data=X.sum(axis=1), chunks=(1000,))
    elif kind in "CF":
        np.save(folder / "t.npy", np.asarray(frame, order=kind))
    elif kind == "arrow":
        frame.to_feather(folder / "t.arrow", chunksize=5000)
    else:
        frame.to_csv(folder / f"t.{kind}", index=False)
    files = (path for path in folder.rglob("*") if path.is_file())
    return {f"data/{path.relative_to(folder)}": path.read_bytes() for path in files}


@pytest.mark.parametrize(
    "kind", ["csv", "csv.gz", "csv.zip", "arrow", "C", "F", "shards", "tall chunks"]
)
def test_a_large_file_of_any_format_is_fetched_once(s3, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(block, "BLOCK_BYTES", 2**20 if kind == "arrow" else 2**18)
    monkeypatch.setattr(text, "CHUNK_BYTES", 2**19)
    monkeypatch.setattr(text, "HEAD_BYTES", 2**15)
    monkeypatch.setattr(fetching, "_STREAM_BYTES", 2**16)
    s3.reset(objects := large_objects(kind, tmp_path))
    model, y = LSSRegressor(sample_size=2000, random_state=0), "last" if kind in "CF" else "y"
    local = model.fit(tmp_path, y).coef_
    model.set_params(read_options=reading(s3)).fit(DATA, y)
    np.testing.assert_array_equal(model.coef_, local)
    assert model.n_passes_ == 1 and s3.sent.total() <= 1.15 * sum(map(len, objects.values()))


@pytest.mark.parametrize("shape", ["parquet", "csv.gz", "zarr"])
@pytest.mark.parametrize("change", ["same size", "shorter", "gone"])
def test_a_file_that_changes_after_the_listing_stops_the_run(s3, tmp_path, shape, change):
    objects, url = small_files(shape, 4, 50)
    key = "data/X/c/1/0" if shape == "zarr" else max(objects)
    s3.reset(objects)

    def fault(number, request):
        if key in request and change == "gone":
            s3.backend.delete_object(BUCKET, key)
        elif key in request:
            s3.backend.put_object(BUCKET, key, objects[key][:: -1 if change == "same size" else 99])

    s3.fault = fault
    code, log = s3.run("train", url, *FIT, "--out", tmp_path / "m")
    assert code == 1 and f"{key} {'is gone' if change == 'gone' else 'changed'}" in log


def test_a_file_that_changes_once_it_is_kept_stops_the_run(s3, tmp_path):
    objects, url = small_files("parquet", FILES, 50)
    s3.reset(objects)
    key = max(objects)

    def fault(number, request):
        if "list-type" in request and gets(s3)[f"/{BUCKET}/{key}?"] == 2:
            s3.backend.put_object(BUCKET, key, objects[min(objects)])

    s3.fault = fault
    code, log = s3.run("train", url, *FIT, "--out", tmp_path / "m")
    assert code == 1 and f"{key} changed" in log


def test_an_outage_names_the_url_and_the_rerun_resumes(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(block, "BLOCK_BYTES", 2**16)
    objects, url = small_files("parquet", FILES, 1000)
    words = "train", url, *FIT, "--sample-size", 2000, "--max-passes", 1, "--tol", 0.01
    s3.reset(objects)
    assert s3.run(*words, "--out", tmp_path / "clean")[0] == 0
    clean = len(s3.requests)
    s3.forget()
    s3.fault = lambda number, request: "503" if number >= clean - 8 else None
    code, log = s3.run(*words, "--out", tmp_path / "m")
    assert code == 1 and f"cannot read {DATA}/day=" in log and not (tmp_path / "m").exists()
    s3.reset(objects)
    code, log = s3.run(*words, "--out", tmp_path / "m")
    assert code == 0 and "wave 2 of pass 1 is taken from the checkpoint" in log
    assert len(s3.requests) < clean
    assert np.array_equal(*(load_model(tmp_path / name).coef_ for name in ("clean", "m")))


def test_a_request_that_is_left_behind_is_sent_again(s3, monkeypatch):
    monkeypatch.setattr(ranges, "_LEAST_LATE_SECONDS", 0.05)
    objects = {f"data/{number:02}.csv": bytes([number]) * 9 for number in range(FILES)}
    s3.reset(objects)
    files, over = list_files(DATA, ReadOptions(storage_options=s3.options)), threading.Event()

    def fault(number, request):
        if "07.csv" in request and s3.requests.index(request) == number and not over.wait(60):
            return "403"

    s3.fault = fault
    contents = fetching.fetch_ranges([(file, (0, 9)) for file in files])
    over.set()
    assert contents == list(objects.values()) and gets(s3)[f"/{BUCKET}/data/07.csv?"] >= 2


def test_an_answer_that_is_cut_short_is_fetched_again(s3, monkeypatch):
    s3.reset({"data/t.csv": b"0123456789"})
    (file,) = list_files(DATA, ReadOptions(storage_options=s3.options))
    s3.forget()
    s3.fault = lambda number, request: "cut" if number == 0 else None
    with pytest.raises(RunError, match=f"cannot read {DATA}/t.csv"):
        open_file(file).read()
    s3.forget()
    monkeypatch.setattr(file.fs, "retries", 2)
    assert open_file(file).read() == b"0123456789"


spans = st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 400)), max_size=12)


@given(spans)
def test_coalesced_ranges_cover_all_and_little_more(pairs):
    wanted = {byte for start, size in pairs for byte in range(start, start + size)}
    found = coalesced((start, start + size) for start, size in pairs)
    fetched = [byte for start, stop in found for byte in range(start, stop)]
    assert wanted <= set(fetched) and len(set(fetched)) == len(fetched) <= 1.08 * len(wanted)


@given(spans, spans, st.booleans(), st.sampled_from(["s3", "memory"]))
def test_a_remote_file_reads_as_its_bytes_do_whatever_was_loaded(s3, loaded, reads, on_disk, kind):
    content = np.random.default_rng(0).bytes(3000)
    s3.reset({"data/t.bin": content})
    url, options = (DATA, s3.options) if kind == "s3" else ("memory://ranges", None)
    if kind == "memory":
        fsspec.filesystem("memory").pipe_file("/ranges/t.bin", content)
    (file,) = list_files(url, ReadOptions(storage_options=options))
    load = fetch_of([Want(file, [(a, a + size) for a, size in loaded])], on_disk=on_disk)
    with using(load()), open_file(file) as remote:
        for start, size in reads:
            remote.seek(start)
            assert remote.read(size) == content[start : start + size]
