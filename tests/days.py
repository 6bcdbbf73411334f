"""Daily partitions of a seeded logistic problem, and two ways to run the command line."""

import io
import json
import os
import subprocess
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from lss_dask.cli.main import main
from tests.clusters import ROOT

SLOPES = np.linspace(-1.2, 1.2, 8)
SHOPS = {"a": 0.0, "b": 0.8, "c": -0.6, "new": 1.5}


def make_day(day, rows=2000, flipped=False, shops="abc"):
    rng = np.random.default_rng([7, day])
    frame = pd.DataFrame(rng.standard_normal((rows, 8)), columns=[f"x{j}" for j in range(8)])
    margin = frame.to_numpy() @ SLOPES
    frame["shop"] = rng.choice(list(shops), rows)
    margin += frame["shop"].map(SHOPS).to_numpy(float)
    frame["label"] = ((rng.random(rows) < expit(margin)) != flipped).astype(int)
    frame["amount"] = margin + rng.standard_t(3, rows)
    return frame


def write_day(folder, day, rows=2000, drop="amount", **options):
    path = folder / "data" / f"day={day}" / "part.parquet"
    path.parent.mkdir(parents=True, exist_ok=True)
    make_day(day, rows, **options).drop(columns=drop).to_parquet(path)
    return path


@contextmanager
def unreadable(paths):
    """Spoil Parquet files for a while. Their sizes and times stay, so they look unchanged."""

    def end_with(magic):
        for path in paths:
            before = path.stat()
            with open(path, "r+b") as file:
                file.seek(-4, os.SEEK_END)
                file.write(magic)
            os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    end_with(b"GONE")
    try:
        yield
    finally:
        end_with(b"PAR1")


def write_job(folder, **changes):
    """A job file for `write_day`'s data. Each keyword updates a table; None removes a key."""
    tables = {
        "data": {"path": "data/day=*/*.parquet", "target": "label", "drop": ["day"]},
        "model": {"loss": "logistic", "tol": 1e-6},
        "gate": {},
        "cluster": {"workers": 0},
        "registry": {"path": "registry"},
    }
    lines = []
    for name, table in tables.items():
        pairs = (table | changes.get(name, {})).items()
        lines += [f"[{name}]", *(f"{k} = {json.dumps(v)}" for k, v in pairs if v is not None)]
    (folder / "job.toml").write_text("\n".join(lines))
    return folder / "job.toml"


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def run(*words):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            code = main(list(map(str, words)))
        except SystemExit as stop:
            code = stop.code
    return Result(code, out.getvalue(), err.getvalue())


class Driver:
    """A command in a process of its own, with JSON logs.

    After step `hold` it waits for `release`. `block_bytes` makes small data split.
    """

    def __init__(self, *words, hold=0, block_bytes=0):
        self.hold, words = hold, map(str, [hold, block_bytes, *words])
        self.process = subprocess.Popen(
            [sys.executable, "-m", "tests.driver", *words, "--log-format=json"],
            stdin=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            cwd=ROOT,
            start_new_session=True,
        )
        self.log = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.process.stdin.close()
        self.process.stderr.close()

    def until_held(self):
        while self.hold not in self.steps:
            line = self.process.stderr.readline()
            assert line, f"the command ended before step {self.hold}: {self.log}"
            self.log.append(json.loads(line))

    def release(self):
        self.process.stdin.close()

    def finish(self, seconds=180):
        """The exit code. Every line of the log must be JSON."""
        self.release()
        code = self.process.wait(seconds)
        rest = self.process.stderr.read()
        assert all(line.startswith("{") for line in rest.splitlines()), rest
        self.log += map(json.loads, rest.splitlines())
        return code

    @property
    def steps(self):
        return [entry["step"] for entry in self.log if entry["event"] == "step"]

    @property
    def replayed(self):
        return sum("taken from the checkpoint" in entry["message"] for entry in self.log)
