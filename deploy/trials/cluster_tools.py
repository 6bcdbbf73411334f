"""The parts of validate-cluster.sh that need Python: cluster_tools.py FUNCTION ARGUMENT..."""

import json
import os
import sys
import time
from pathlib import Path

NUMBERS = 40
SHOPS = {"north": 0.0, "south": 0.8, "east": -0.6, "west": 0.3, "online": -1.1}
TOLERANCE = 1e-12


def storage_options(endpoint):
    return {"endpoint_url": endpoint, "key": os.environ["KEY"], "secret": os.environ["SECRET"]}


def s3(options):
    import s3fs

    return s3fs.S3FileSystem(**options)


def fetch(options, path):
    """Download a file with a single request, and return its size."""
    fs = s3(options)
    fs.max_concurrency = 1  # With more, s3fs first asks for the size.
    return len(fs.cat_file(path))


def code_folders():
    """Print the folders that Python needs."""
    # These imports also write the bytecode that the hosts start with.
    import distributed.cli.dask_worker  # noqa: F401
    import s3fs  # noqa: F401

    import lss_dask

    folders = {sys.prefix, sys.base_prefix, *sys.path, *lss_dask.__path__}
    folders = {form(f) for f in folders for form in (os.path.abspath, os.path.realpath)}
    print(*filter(os.path.isdir, folders), sep="\n")


def write_data(days, files, rows):
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv, parquet

    slopes, rows = np.linspace(-0.4, 0.4, NUMBERS), int(rows)
    names, effects = np.array(list(SHOPS)), np.array(list(SHOPS.values()))
    for day in range(1, int(days) + 1):
        for kind in "parquet", "csv":
            Path(f"{kind}/day={day}").mkdir(parents=True)
        for part in range(int(files)):
            rng = np.random.default_rng([day, part])
            numbers = rng.standard_normal((NUMBERS, rows)).round(4)
            shops = rng.integers(len(SHOPS), size=rows)
            labels = rng.logistic(size=rows) < slopes @ numbers + effects[shops]
            columns = {f"x{index}": column for index, column in enumerate(numbers)}
            table = pa.table(columns | {"shop": names[shops], "label": labels.astype(int)})
            name = f"day={day}/part-{part}"
            parquet.write_table(table, f"parquet/{name}.parquet", use_dictionary=["shop"])
            csv.write_csv(table, f"csv/{name}.csv")


def make_bucket(endpoint, bucket):
    s3(storage_options(endpoint)).mkdir(bucket)


def upload(endpoint, bucket, *folders):
    files = [str(file) for f in folders for file in sorted(Path(f).rglob("*")) if file.is_file()]
    s3(storage_options(endpoint)).put(files, [f"{bucket}/{file}" for file in files], batch_size=4)


def download(endpoint, folder, target):
    s3(storage_options(endpoint)).get(folder, target, recursive=True)


def check_link(endpoint, bucket, megabytes_per_second, milliseconds):
    options, rate = storage_options(endpoint), float(megabytes_per_second)
    fs, size = s3(options), int(2e6 * rate)

    def seconds_for(path):
        began = time.perf_counter()
        fetch(options, path)
        return time.perf_counter() - began

    fs.pipe({f"{bucket}/small": b"x", f"{bucket}/large": os.urandom(size)})
    delay = min(seconds_for(f"{bucket}/small") for _ in range(5))
    os.truncate("traffic", 0)
    speed = size / 1e6 / (seconds_for(f"{bucket}/large") - delay)
    counted = sum(int(line.split()[-1]) for line in Path("traffic").read_text().splitlines())
    print(f"S3 answers after {1000 * delay:.0f} ms, and sends {speed:.1f} MB/s.")
    if 1000 * delay < float(milliseconds):
        sys.exit(f"the delay of {milliseconds} ms is not in force")
    if speed > 1.1 * rate:
        sys.exit(f"the limit of {rate:g} MB/s is not in force")
    if not size < counted < size + 4096:  # The headers count too.
        sys.exit(f"the proxy counted {counted} bytes for a file of {size}")


def bare_read(scheduler, endpoint, *paths):
    from functools import partial

    from distributed import Client

    with Client(scheduler) as client:
        client.gather(client.map(partial(fetch, storage_options(endpoint)), paths))


def check_idle(scheduler, *workers):
    """The cluster has just these workers, and holds nothing of a command that has ended."""
    from distributed import Client

    def ours(plugins):
        # The scheduler keeps the workers' plugins as pickles, which name their modules.
        return [
            name
            for name, plugin in plugins.items()
            if "lss" in f"{name} {plugin if isinstance(plugin, bytes) else type(plugin)}"
        ]

    def on_scheduler(dask_scheduler):
        s = dask_scheduler
        return {
            "tasks": list(map(str, s.tasks)),
            "plugins": ours(s.plugins | s.worker_plugins | s.nanny_plugins),
        }

    def on_worker(dask_worker):
        return {"data": list(map(str, dask_worker.data)), "plugins": ours(dask_worker.plugins)}

    def complaints(client):
        places = client.run(on_worker)
        found = sorted(address.split("//")[1].split(":")[0] for address in places)
        if found != sorted(workers):
            yield f"the workers are {found}, and should be {sorted(workers)}"
        for place, held in (
            places | {"the scheduler": client.run_on_scheduler(on_scheduler)}
        ).items():
            for kind, names in held.items():
                if names:
                    yield f"{place} still holds {kind}: {len(names)}, such as {names[0]}"

    with Client(scheduler) as client:
        client.wait_for_workers(len(workers), timeout=60)
        deadline = time.monotonic() + 10  # Dask releases data in the background.
        while found := list(complaints(client)):
            if time.monotonic() > deadline:
                sys.exit("\n".join(found))
            time.sleep(0.2)


def print_difference(found, expected):
    import numpy as np

    if found.shape != expected.shape or not expected.size:
        sys.exit(f"the result has the shape {found.shape}, and the local one {expected.shape}")
    largest = np.abs(found - expected).max()
    if not largest <= TOLERANCE:  # This form also refuses NaN.
        sys.exit(f"the result differs from the local one by {largest:.1e}")
    print(f"{largest:.2g}")


def compare_models(path, local_path):
    """Each path is a model file or a registry."""
    from lss_dask.model.registry import open_model

    models = [open_model(p, None) for p in (path, local_path)]
    facts = [(list(m.schema.feature_names), m.classes, m.n_rows, m.status) for m in models]
    if facts[0] != facts[1]:
        sys.exit(f"the model has {facts[0]}, and the local one {facts[1]}")
    print(models[0].n_passes, end=" ")
    print_difference(*(model.coefficients for model in models))


def read_scores(path):
    import pandas as pd

    if Path(path).is_file():
        return pd.read_parquet(path)
    parts = sorted(Path(path).glob("part-*.parquet"))
    if not parts or set(Path(path).iterdir()) != {*parts, Path(path, "_SUCCESS")}:
        sys.exit(f"{path} should hold parts and _SUCCESS, and holds {sorted(os.listdir(path))}")
    return pd.concat(map(pd.read_parquet, parts))


def compare_scores(path, local_path, rows):
    """Each path is a Parquet file or a folder of parts."""
    found, expected = read_scores(path), read_scores(local_path)
    if len(found) != int(rows) or not found.dtypes.equals(expected.dtypes):
        sys.exit(
            f"expected {rows} rows of\n{expected.dtypes}\nand got {len(found)} of\n{found.dtypes}"
        )
    print_difference(found.to_numpy(float), expected.to_numpy(float))


def check_promoted(path, version):
    outcome = json.loads(Path(path).read_text())
    if (outcome["action"], outcome["current"]) != ("promoted", int(version)) or outcome["left_out"]:
        sys.exit(f"version {version} should be promoted with all its days: {outcome}")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
