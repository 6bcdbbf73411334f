"""Fail each S3 request of a command in turn: python -m benchmarks.storage_faults [--every N]

The server is moto, on loopback, and the client's retries are off. A run must give the clean run's
model, or a non-zero exit code and the path; and the model in storage must be the old or the new.
"""

from __future__ import annotations

import argparse
import io
import json
import logging
import math
import os
import socket
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import s3fs
import zarr
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from moto.server import create_backend_app
from werkzeug.serving import make_server

from lss_dask.cli.main import main as lss_dask
from lss_dask.model.registry import open_model

FAULTS = ("403", "503", "cut")
SCENARIOS = ("train-parquet", "train-csv", "train-zarr", "retrain")
BUCKET = "faults"
_REFUSALS = {"403": ("403 Forbidden", "AccessDenied"), "503": ("503 Slow Down", "SlowDown")}
_ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


class FlakyS3:
    """`fault(number, request)` names what happens to a request, or gives None to let it through.

    A request that is cut takes effect, and its answer stops halfway. Each waits `delay` seconds,
    and one that is "late" ten times that. All answers share `rate` bytes a second, and `sent`
    counts their bytes by path.
    """

    def __init__(self) -> None:
        self.requests: list[str] = []
        self.fault: Callable[[int, str], str | None] = lambda number, request: None
        self.options: dict[str, str] = {}
        self.delay, self.sent, self.waits = 0.0, Counter[str](), list[tuple[float, float]]()
        self.rate, self._free_at = math.inf, 0.0
        self._moto, self._lock = create_backend_app("s3"), threading.Lock()
        self.backend = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]

    def __call__(self, environ: dict, respond: Any) -> Any:
        request = f"{environ['REQUEST_METHOD']} {environ['PATH_INFO']}?{environ['QUERY_STRING']}"
        with self._lock:
            self.requests.append(request)
            number, began = len(self.requests) - 1, time.monotonic()
        fault = self.fault(number, request)
        time.sleep(self.delay * (10 if fault == "late" else 1))
        self.waits.append((began, time.monotonic()))
        if fault in _REFUSALS:
            status, code = _REFUSALS[fault]
            respond(status, [("Content-Type", "application/xml")])
            body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"
            return [] if request.startswith("HEAD") else [body.encode()]
        if fault == "cut":
            return self._cut(environ, respond)
        body = b"".join(self._moto(environ, respond))
        with self._lock:
            self.sent[environ["PATH_INFO"]] += len(body)
            self._free_at = due = max(self._free_at, time.monotonic()) + len(body) / self.rate
        time.sleep(max(due - time.monotonic(), 0))
        return [body]

    @property
    def round_trips(self) -> int:
        """The most requests that waited one after another."""
        count, free = 0, -1.0
        for began, ended in sorted(self.waits, key=lambda wait: wait[1]):
            if began >= free:
                count, free = count + 1, ended
        return count

    def forget(self) -> None:
        """Count from nothing."""
        self.requests, self.sent, self.waits = [], Counter(), []

    def _cut(self, environ: dict, respond: Any) -> Iterator[bytes]:
        if body := b"".join(self._moto(environ, respond)):
            yield body[: len(body) // 2]
        environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)

    @property
    def objects(self) -> dict[str, bytes]:
        return {key: found.value for key, found in self.backend.get_bucket(BUCKET).keys.items()}

    def reset(self, objects: dict[str, bytes]) -> None:
        """Hold just these objects, and fail nothing."""
        self.forget()
        self.fault, self.delay, self.rate = lambda number, request: None, 0.0, math.inf
        if BUCKET not in self.backend.buckets:
            self.backend.create_bucket(BUCKET, "us-east-1")
        for key in self.objects:
            self.backend.delete_object(BUCKET, key)
        for key, content in objects.items():
            self.backend.put_object(BUCKET, key, content)

    def run(self, *words: Any) -> tuple[int, str]:
        """A command's exit code and log."""
        flags = [f"--storage-option={key}={value}" for key, value in self.options.items()]
        with redirect_stderr(io.StringIO()) as log, redirect_stdout(io.StringIO()):
            code = lss_dask([*map(str, words), *(flags if words[0] != "retrain" else [])])
        return code, log.getvalue()


@contextmanager
def flaky_s3(retries: bool = False) -> Iterator[FlakyS3]:
    store = FlakyS3()
    server = make_server("127.0.0.1", 0, store, threaded=True)
    server.socket.listen(1024)
    store.options["endpoint_url"] = f"http://127.0.0.1:{server.port}"
    with ExitStack() as stack:
        stack.enter_context(patch.dict(os.environ, _ENVIRONMENT))
        if not retries:
            stack.enter_context(patch.dict(os.environ, AWS_MAX_ATTEMPTS="1"))
            stack.enter_context(patch.object(s3fs.S3FileSystem, "retries", 1))
        stack.enter_context(patch.object(logging.getLogger("werkzeug"), "disabled", True))
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        stack.callback(server.shutdown)
        store.reset({})
        yield store


def day(number: int, kind: str) -> dict[str, bytes]:
    X = np.random.default_rng(number).normal(size=(200, 3))
    rows = pd.DataFrame({"x0": X[:, 0], "x1": X[:, 1], "y": X @ [2, -1, 0.5]})
    if kind != "zarr":
        content = rows.to_csv(index=False).encode() if kind == "csv" else rows.to_parquet()
        return {f"data/day={number}/part.{kind}": content}
    files: dict[str, Any] = {}
    group = zarr.open_group(zarr.storage.MemoryStore(files), mode="w")
    group.create_array("X", data=X[:, :2], chunks=(100, 2))
    group.create_array("y", data=rows["y"].to_numpy())
    return {f"data/{number}.zarr/{key}": value.to_bytes() for key, value in files.items()}


def _command(scenario: str, store: FlakyS3, folder: Path) -> tuple[list[Any], str]:
    """The words of a command, and where its model goes."""
    root = f"s3://{BUCKET}"
    if scenario != "retrain":
        data = f"{root}/data/*/*.parquet" if scenario == "train-parquet" else f"{root}/data"
        flags = ["--target", "y", "--loss", "squared", "--workers", 0]
        return ["train", data, *flags, "--out", f"{root}/model.lss"], f"{root}/model.lss"
    access = f"storage_options.endpoint_url = '{store.options['endpoint_url']}'"
    (folder / "job.toml").write_text(
        f"[data]\npath = '{root}/data'\ntarget = 'y'\ndrop = ['day']\n{access}\n"
        f"[model]\nloss = 'squared'\n[cluster]\nworkers = 0\n"
        f"[registry]\npath = '{root}/models'\n{access}\n"
    )
    return ["retrain", folder / "job.toml"], f"{root}/models"


@dataclass(frozen=True)
class Trial:
    request: str
    fault: str
    outcome: str  # starts with "WRONG" where a promise is broken
    log: str


def sweep(store: FlakyS3, scenario: str, folder: Path, every: int = 1) -> Iterator[Trial]:
    """Yesterday's model is in storage, and today's run meets one fault."""
    words, place = _command(scenario, store, folder)
    kind = scenario.partition("-")[2] or "parquet"

    def stored_model() -> list[float]:
        store.fault = lambda number, request: None
        return open_model(place, store.options).coefficients.ravel().tolist()

    store.reset(day(1, kind))
    assert store.run(*words)[0] == 0
    old, yesterday = stored_model(), store.objects | day(2, kind)
    store.reset(yesterday)
    assert store.run(*words)[0] == 0
    count, new = len(store.requests), stored_model()
    assert new != old
    for index in range(0, count * len(FAULTS), every):
        at, fault = index // len(FAULTS), FAULTS[index % len(FAULTS)]
        store.reset(yesterday)
        store.fault = lambda number, request, at=at, fault=fault: fault if number == at else None
        code, log = store.run(*words)
        if at >= len(store.requests):  # this process has cached a footer since the clean run
            continue
        request, found = store.requests[at], stored_model()
        error = log.rpartition("error: ")[2]
        if found != new and (code == 0 or found != old):
            outcome = "WRONG: another model"
        elif code == 0:
            outcome = "exit 0, the clean run's model"
        elif code != 1 or "unexpected" in error or f"s3://{BUCKET}" not in error:
            outcome = "WRONG: not exit 1 with the path"
        else:
            outcome = f"exit 1, the {'old' if found == old else 'new'} model"
        yield Trial(request, fault, outcome, log)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=SCENARIOS, help=", ".join(SCENARIOS))
    parser.add_argument("--every", type=int, default=1, metavar="N", help="try every Nth fault")
    args, wrong = parser.parse_args(), 0
    with flaky_s3() as store, tempfile.TemporaryDirectory() as folder:
        for scenario in args.scenarios:
            outcomes: Counter[str] = Counter()
            for trial in sweep(store, scenario, Path(folder), args.every):
                outcomes[trial.outcome] += 1
                if trial.outcome.startswith("WRONG"):
                    wrong += 1
                    print(trial, file=sys.stderr)
            print(json.dumps({"run": scenario, "faults": outcomes.total(), **outcomes}), flush=True)
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
