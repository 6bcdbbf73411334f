"""How near the readers come to a bare read, and how CSV scales.

python -m benchmarks.reading [formats | csv] [--folder FOLDER] [--prepare] [--quick]
"""

from __future__ import annotations

import argparse
import functools
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import zarr

from benchmarks import workloads
from benchmarks.processes import command
from lss_dask.data.binary.store_writer import open_destination, write_store
from lss_dask.data.listing import list_files
from lss_dask.data.options import Columns
from lss_dask.data.request import Request
from lss_dask.data.source import open_request
from lss_dask.engine.runner import TaskRunner

STEP = 80_000  # rows of `dense` in 64 MB


def best_time(work: Callable[[], object], repeats: int = 2) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def convert(data: Path, store: Path, columns: Columns) -> None:
    destination = open_destination(store, overwrite=True)
    with open_request(data, Request(columns), TaskRunner()) as source:
        write_store(source, list_files(data), destination, source.runner)


def prepare_formats(folder: Path, n: int) -> None:
    if (folder / "converted.zarr").exists():
        return
    X, y = workloads.in_memory("dense", n)
    layouts = {
        "default": {"chunks": (50_000, 100)},
        "columns": {"chunks": (50_000, 10)},
        "sharded": {"chunks": (5_000, 100), "shards": (200_000, 100)},
        "plain": {"chunks": (50_000, 100), "compressors": None},
    }
    for name, layout in layouts.items():
        group = zarr.open_group(folder / f"{name}.zarr", mode="w")
        group.create_array("X", data=X, **layout)
        group.create_array("y", data=y, chunks=(50_000,))
    table = pa.table({f"x{j}": X[:, j] for j in range(X.shape[1])} | {"y": y})
    pq.write_table(table, folder / "groups.parquet", row_group_size=STEP)
    pq.write_table(table, folder / "one-group.parquet", row_group_size=n)
    convert(folder / "plain.zarr", folder / "converted.zarr", Columns())


def our_pass(path: Path, target: str | None = None) -> float:
    with open_request(path, Request(Columns(target=target)), TaskRunner()) as source:
        assert source.scans == 0
        return best_time(lambda: [len(partition.read()) for partition in source.partitions])


def zarr_pass(path: Path) -> float:
    group = zarr.open_group(path, mode="r")
    X, y = group["X"], group["y"]
    starts = range(0, X.shape[0], 50_000)
    return best_time(lambda: [len(X[i : i + 50_000]) + len(y[i : i + 50_000]) for i in starts])


def bytes_pass(path: Path) -> float:
    files = [file for file in path.rglob("*") if file.is_file()]
    return best_time(lambda: [len(np.fromfile(file, np.uint8)) for file in files])


def arrow_pass(path: Path) -> float:
    file = pq.ParquetFile(path)
    groups = range(file.num_row_groups)
    return best_time(lambda: [len(file.read_row_group(i, use_threads=False)) for i in groups])


def formats(folder: Path) -> None:
    """One core for everybody, as on a worker's thread."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    if cores:
        os.sched_setaffinity(0, {min(cores)})
    print("| Data | Seconds a pass | Peer | Peer's seconds | Ratio |\n|---|---|---|---|---|")

    def row(path: Path, ours: float, peer: str, theirs: float) -> None:
        print(f"| {path.name} | {ours:.2f} | {peer} | {theirs:.2f} | {ours / theirs:.2f} |")

    for name in ("default", "columns", "sharded", "plain"):
        path = folder / f"{name}.zarr"
        ours = our_pass(path)
        row(path, ours, "zarr-python", zarr_pass(path))
        if find_spec("zarrs"):
            with zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}):
                row(path, ours, "zarrs", zarr_pass(path))
    path = folder / "converted.zarr"
    row(path, our_pass(path), "numpy.fromfile", bytes_pass(path))
    for path in (folder / "groups.parquet", folder / "one-group.parquet"):
        row(path, our_pass(path, "y"), "pyarrow", arrow_pass(path))
    if cores:
        os.sched_setaffinity(0, cores)


def prepare_csv(path: Path, n: int) -> None:
    """Eight columns of numbers, two of text and a label."""
    if path.exists():
        return
    rng = np.random.default_rng(0)
    with open(path, "wb") as file:
        for start in range(0, n, 100_000):
            X = rng.standard_normal((min(100_000, n - start), 8))
            columns = {f"x{j}": X[:, j].round(5) for j in range(8)}
            columns["shop"] = rng.choice(["north", "south", "east", "west"], len(X))
            columns["plan"] = rng.choice(["free", "basic", "premium"], len(X))
            columns["y"] = (X.sum(axis=1) + rng.logistic(size=len(X)) > 0).astype(int)
            options = pyarrow.csv.WriteOptions(include_header=not start, quoting_style="none")
            pyarrow.csv.write_csv(pa.table(columns), file, options)


def bare_conversion(path: Path, store: Path) -> float:
    """pyarrow's read on all cores, plus writing as many bytes as the store has."""
    size = sum(file.stat().st_size for file in store.rglob("*"))
    block = np.ones(2**26, np.uint8)

    def write() -> None:
        with tempfile.TemporaryDirectory(dir=store.parent) as folder:
            for start in range(0, size, len(block)):
                block[: size - start].tofile(Path(folder) / str(start))

    return best_time(functools.partial(pyarrow.csv.read_csv, path)) + best_time(write)


def csv(paths: list[Path]) -> None:
    print(
        "| File | MB | `train` s | Peak MB | Conversion s | Peak MB | pyarrow + write s | Ratio |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for path in paths:
        store, model = path.with_suffix(".zarr"), path.with_suffix(".model")
        cluster = ["--workers", 2, "--memory-limit", "1GB"]
        train = command(
            "train", path, "--target", "y", "--loss", "logistic", "--out", model, *cluster
        )
        flags = ["--target", "y", "--out", store, "--overwrite", "--workers", 0]
        peak = command("convert", path, *flags).megabytes
        # Timed in this process, as pyarrow is, so that neither pays for imports.
        ours = best_time(functools.partial(convert, path, store, Columns(target="y")))
        bare = bare_conversion(path, store)
        shutil.rmtree(store)
        print(
            f"| {path.name} | {path.stat().st_size / 1e6:.0f} | {train.seconds:.1f} "
            f"| {train.megabytes:.0f} | {ours:.2f} | {peak:.0f} | {bare:.2f} | {ours / bare:.2f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["formats", "csv"], help="default: both")
    parser.add_argument("--folder", type=Path, help="keep the generated data here")
    parser.add_argument("--prepare", action="store_true", help="only generate the data")
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    args = parser.parse_args()
    million = 100_000 if args.quick else 1_000_000
    with tempfile.TemporaryDirectory() as temporary:
        folder = (args.folder or Path(temporary)) / str(million)
        folder.mkdir(parents=True, exist_ok=True)
        if args.part != "csv":
            prepare_formats(folder, million)
            if not args.prepare:
                formats(folder)
        if args.part != "formats":
            paths = {folder / f"{n}-rows.csv": n for n in (million, 10 * million)}
            for path, n in paths.items():
                prepare_csv(path, n)
            if not args.prepare:
                csv(list(paths))


if __name__ == "__main__":
    main()
