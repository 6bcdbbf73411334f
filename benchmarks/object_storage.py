"""What commands ask of an S3 server that answers late. The server is moto, on loopback."""

from __future__ import annotations

import io
import random
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from deltalake import write_deltalake

from benchmarks import workloads
from benchmarks.page import Page
from benchmarks.storage_faults import BUCKET, FlakyS3, flaky_s3
from lss_dask import LSSClassifier
from tests.clusters import Cluster

DATA = f"s3://{BUCKET}/data"
SHAPES = {
    "parquet": "Parquet, in 20 folders",
    "row groups": "Parquet, 4 row groups a file",
    "nested": "Parquet, a folder a file, by a glob",
    "delta": "Delta",
    "csv.gz": "gzipped CSV",
    "jsonl": "JSON Lines",
    "arrow": "Arrow",
    "zarr": "Zarr",
}


def table(number: int, rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(number)
    frame = pd.DataFrame(rng.normal(size=(rows, 6)).round(6), columns=list("abcdef"))
    frame["shop"] = rng.choice(["north", "south", "west"], rows)
    return frame.assign(y=1 * (rng.logistic(size=rows) < frame.a + (frame.shop == "west")))


def small_files(shape: str, count: int, rows: int) -> tuple[dict[str, bytes], str]:
    """Objects of one of the `SHAPES`, and the URL to read. Zarr has `count` chunks of X and y."""
    frames = [table(number, rows) for number in range(count)]
    if shape in ("zarr", "delta"):
        with tempfile.TemporaryDirectory() as folder:
            (_write_zarr if shape == "zarr" else _write_delta)(folder, frames)
            files = (path for path in Path(folder).rglob("*") if path.is_file())
            return {f"data/{path.relative_to(folder)}": path.read_bytes() for path in files}, DATA
    objects, ending = {}, shape if shape in ("csv.gz", "jsonl", "arrow") else "parquet"
    for number, frame in enumerate(frames):
        folder = f"day={number // 8}"
        if shape == "nested":
            folder = f"year={number // 32}/month={number // 8 % 4}/day={number % 8}"
        objects[f"data/{folder}/part-{number:04}.{ending}"] = _encoded(frame, shape)
    return objects, f"{DATA}/*/*/*/*.parquet" if shape == "nested" else DATA


def _encoded(frame: pd.DataFrame, shape: str) -> bytes:
    content = io.BytesIO()
    if shape == "csv.gz":
        frame.to_csv(content, index=False, compression="gzip")
    elif shape == "jsonl":
        frame.to_json(content, orient="records", lines=True)
    elif shape == "arrow":
        frame.to_feather(content)
    else:
        frame.to_parquet(content, row_group_size=len(frame) // (4 if shape == "row groups" else 1))
    return content.getvalue()


def _write_zarr(folder: str, frames: list[pd.DataFrame]) -> None:
    whole, group, rows = pd.concat(frames), zarr.open_group(folder, mode="w"), 2 * len(frames[0])
    group.create_array("X", data=whole[list("abcdef")].to_numpy(), chunks=(rows, 6))
    group.create_array("y", data=whole.y.to_numpy(), chunks=(rows,))


def _write_delta(folder: str, frames: list[pd.DataFrame]) -> None:
    for first in range(0, len(frames), 8):
        parts = [frame.assign(part=first + k) for k, frame in enumerate(frames[first : first + 8])]
        write_deltalake(
            folder, pd.concat(parts, ignore_index=True), partition_by="part", mode="append"
        )


@contextmanager
def _cluster(page: Page, threads: int) -> Iterator[Cluster]:
    with Cluster(
        page.scratch / "cluster", worker_args=("--nthreads", str(threads // 2))
    ) as cluster:
        yield cluster


def _run(s3: FlakyS3, *words: Any) -> float:
    s3.forget()
    began = time.perf_counter()
    code, log = s3.run(*words)
    assert code == 0, log
    return time.perf_counter() - began


def requests(page: Page) -> None:
    """The model, its checkpoint and the predictions are in the store too."""
    count, model, rows = 16 if page.quick else 160, f"s3://{BUCKET}/model.lss", []
    with flaky_s3(retries=True) as s3, _cluster(page, count) as cluster:
        for shape, title in SHAPES.items():
            objects, url = small_files(shape, count, 2000)
            s3.reset(objects)
            train = "train", url, "--target", "y", "--loss", "logistic", "--out", model
            predict = "predict", model, url, "--out", f"s3://{BUCKET}/scores/"
            _run(s3, *train, *cluster.arguments)  # the workers import and compile
            s3.delay, row = 0.1 if page.quick else 1.0, [title]
            for words in train, predict:
                _run(s3, *words, *cluster.arguments)
                row += [f"{len(s3.requests) / count:.2f}", s3.round_trips]
            print(row, flush=True)
            rows.append(row)
    names = [
        f"`{name}`: {what}"
        for name in ("train", "predict")
        for what in ("requests a file", "round trips")
    ]
    page.table("requests", ["Data", *names], rows)


def fetched(page: Page) -> None:
    """Bytes fetched in one read, over the bytes that the wanted columns take in the files."""
    X, y = workloads.in_memory("wide", page.rows(200_000))
    columns = {f"x{j}": column for j, column in enumerate(X.T.copy())}
    whole, rows = pa.table(columns | {"y": y}), []
    some = [f"x{j}" for j in range(0, 500, 10)]
    cases = {
        "`wide`, row groups of 200 MB": (50_000, 50_000, list(columns)),
        "`wide`, every tenth column": (50_000, 50_000, some),
        "`wide`, one file of 40 row groups": (len(y), len(y) // 40, list(columns)),
    }
    with flaky_s3(retries=True) as s3, _cluster(page, 2) as cluster, cluster.client():
        for title, (file_rows, group_rows, names) in cases.items():
            objects, wanted = {}, 0
            for start in range(0, len(y), file_rows):
                pq.write_table(whole.slice(start, file_rows), file := io.BytesIO(), group_rows)
                objects[f"data/{start:09}.parquet"] = file.getvalue()
                wanted += column_bytes(file, {*names, "y"})
            s3.reset(objects)
            options = {"storage_options": s3.options, "features": names}
            with dask.config.set({"lss_dask.cache": "never"}):
                model = LSSClassifier(tol=1e-4, read_options=options, random_state=0).fit(DATA, "y")
            rows.append([title, f"**{s3.sent.total() / model.n_passes_ / wanted:.3f}**"])
    page.table("fetched", ["Data", "Bytes fetched a read, over the columns' own"], rows)


def column_bytes(file: Any, names: set[str]) -> int:
    metadata = pq.read_metadata(file)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(j) for group in groups for j in range(group.num_columns))
    return sum(chunk.total_compressed_size for chunk in chunks if chunk.path_in_schema in names)


def mishaps(page: Page) -> None:
    """Each trial draws other requests to fail."""
    count, kinds = 16 if page.quick else 160, {"none": [], "503": ["503"], "cut": ["cut"]}
    kinds |= {"ten times late": ["late"], "all three": ["503", "cut", "late"]}
    objects, url = small_files("parquet", count, 8000)
    seconds, asked = {name: [] for name in kinds}, {name: [] for name in kinds}
    with flaky_s3(retries=True) as s3, _cluster(page, 64) as cluster, cluster.client():
        s3.reset(objects)
        model = LSSClassifier(
            tol=1e-6, read_options={"storage_options": s3.options}, random_state=0
        )
        expected, s3.delay = model.fit(url, "y").coef_, 0.1
        for trial in range(2 * page.repeats - 1):
            for name, faults in kinds.items():
                rng = random.Random(trial)
                s3.fault = lambda *_, r=rng, f=faults: (
                    r.choice(f) if f and r.random() < 0.05 else None
                )
                s3.forget()
                began = time.perf_counter()
                assert np.array_equal(model.fit(url, "y").coef_, expected)
                seconds[name].append(time.perf_counter() - began)
                asked[name].append(len(s3.requests) / count)
    clean = statistics.median(seconds["none"])
    rows = [
        [
            name,
            f"{statistics.median(times):.1f}",
            f"**{statistics.median(times) / clean:.2f}**",
            f"{max(times) / clean:.2f}",
            f"{statistics.median(asked[name]):.2f}",
        ]
        for name, times in seconds.items()
    ]
    header = ["5% of requests", "Seconds", "Times as long", "In the worst trial", "Requests a file"]
    page.table("mishaps", header, rows)
