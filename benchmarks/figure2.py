"""Redraw Figure 2 of "Importance Sampling via Local Sensitivity" (Raj, Musco, Mackey, 2020).

    python -m benchmarks.figure2 DATA_FOLDER --out figure2.png

DATA_FOLDER holds letter-recognition.data and magic04.data.gz (UCI), and MNIST's
t10k-images-idx3-ubyte.gz and t10k-labels-idx1-ubyte.gz. Every curve is Algorithm 2 from x = 0 on
logistic loss + 0.001 |x|^2, without an intercept. Needs matplotlib.
"""

from __future__ import annotations

import argparse
import gzip
import hashlib
import json
from collections.abc import Callable
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from lss_dask.data.schema import Schema
from lss_dask.engine.inputs import as_dataset
from lss_dask.files.atomic import atomic_write
from lss_dask.solvers.fit import new_fit
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.published.paper import PaperMethod

Data = tuple[np.ndarray, np.ndarray]
PENALTY = 0.001
SAMPLE_ROWS = 100
LAST_STEPS = 20
STYLES = {  # colours that differ in lightness too, with a line style each
    "uniform": ("#e69f00", "--"),
    "leverage": ("#009e73", ":"),
    "local": ("#0050a0", "-"),
    "local, 10% of the rows": ("#0050a0", "-"),
    "full batch": ("#777777", "--"),
}


def synthetic(folder: Path) -> Data:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 300))
    return X, X @ rng.standard_normal(300) + 0.1 * rng.standard_normal(3000) > 0


def letter(folder: Path, rows: slice = slice(12_000)) -> Data:
    """A to M against N to Z."""
    table = pd.read_csv(folder / "letter-recognition.data", header=None).iloc[rows]
    return _standardised(table.iloc[:, 1:]), (table[0] <= "M").to_numpy(bool)


def magic(folder: Path) -> Data:
    """The file is sorted by class, so the paper's 4,795 rows are drawn at random."""
    table = pd.read_csv(folder / "magic04.data.gz", header=None).sample(4795, random_state=0)
    return _standardised(table.iloc[:, :-1]), (table.iloc[:, -1] == "g").to_numpy(bool)


def mnist(folder: Path) -> Data:
    """Odd against even digits, with pixels from 0 to 1."""
    images = gzip.decompress((folder / "t10k-images-idx3-ubyte.gz").read_bytes())
    labels = gzip.decompress((folder / "t10k-labels-idx1-ubyte.gz").read_bytes())
    X = np.frombuffer(images, np.uint8, offset=16).reshape(-1, 784) / 255
    return X, np.frombuffer(labels, np.uint8, offset=8) % 2 == 1


PANELS: dict[str, tuple[str, Callable[[Path], Data]]] = {
    "a": ("Synthetic", synthetic),
    "b": ("Letter, train", letter),
    "c": ("Magic04", magic),
    "d": ("MNIST, test", mnist),
    "e": ("Synthetic", synthetic),
    "f": ("Letter, test", lambda folder: letter(folder, slice(-6000, None))),
}


def contenders(panel: str, n_rows: int) -> dict[str, tuple[str, int]]:
    """Each curve's sampling and sample size."""
    if panel in "abcd":
        return {name: (name, SAMPLE_ROWS) for name in ("uniform", "leverage", "local")}
    return {"full batch": ("uniform", n_rows), "local, 10% of the rows": ("local", n_rows // 10)}


def minimum(X: np.ndarray, y: np.ndarray) -> float:
    """F*, by scikit-learn."""
    C = 1 / (2 * PENALTY * len(y))
    peer = LogisticRegression(C=C, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    x = peer.fit(X, y).coef_[0]
    return float(np.logaddexp(0, np.where(y, -1, 1) * (X @ x)).mean() + PENALTY * x @ x)


def objectives(data: Data, sampling: str, size: int, steps: int, seed: int) -> list[float]:
    """F at the start and after each step."""
    options = FitOptions(
        classify=True,
        loss="logistic",
        alpha=2 * PENALTY,
        fit_intercept=False,
        solver="appm-paper",
        sampling=sampling,
        sample_size=size,
        tol=1e-12,
        max_passes=20 * steps,
        seed=seed,
    )
    with as_dataset(*data, classify=True) as rows:
        method = PaperMethod(new_fit(rows, options, Schema.for_array(rows.n_features)))
        method.start = np.zeros(len(method.start))  # as in the paper
        iterates = method.iterates()
        found = [centre.objective for centre in islice(iterates, steps + 1)]
    return found + found[-1:] * (steps + 1 - len(found))  # a converged run stays where it is


def errors(args: argparse.Namespace, panel: str) -> tuple[int, dict[str, np.ndarray]]:
    """The number of rows, and each curve's F - F* of shape (seeds, steps + 1)."""
    data = PANELS[panel][1](args.data)
    n_rows, best = len(data[1]), cache(lambda: minimum(*data))
    digest = hashlib.sha256(data[0].tobytes() + data[1].tobytes()).hexdigest()[:12]

    def run(sampling: str, size: int, seed: int) -> list[float]:
        name = f"{digest}-{sampling}-{size}-{args.steps}-{seed}.json"
        if args.keep and (args.keep / name).exists():
            return json.loads((args.keep / name).read_text())
        curve = [value - best() for value in objectives(data, sampling, size, args.steps, seed)]
        if args.keep:
            with atomic_write(args.keep / name) as file:
                file.write(json.dumps(curve).encode())
        return curve

    return n_rows, {
        name: np.array([run(sampling, size, s) for s in range(args.seeds if size < n_rows else 1)])
        for name, (sampling, size) in contenders(panel, n_rows).items()
    }


def draw(results: dict[str, tuple[int, dict[str, np.ndarray]]], out: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 7), layout="constrained")
    for index, (panel, (n_rows, curves)) in enumerate(results.items()):
        axes = figure.add_subplot(2, 3, index + 1)
        for name, runs in curves.items():
            steps, (colour, line) = np.arange(runs.shape[1]), STYLES[name]
            along = (
                steps if panel in "abcd" else steps * contenders(panel, n_rows)[name][1] / n_rows
            )
            axes.plot(along, np.median(runs, axis=0), line, color=colour, label=name)
            axes.fill_between(
                along, runs.min(axis=0), runs.max(axis=0), color=colour, alpha=0.12, lw=0
            )
        axes.set(
            title=f"({panel}) {PANELS[panel][0]}, {n_rows:,} rows", yscale="log", ylabel="F - F*"
        )
        if panel in "abcd":
            axes.set_xlabel(f"steps, of {SAMPLE_ROWS} rows each")
        else:
            shown = len(steps) // 4
            lowest = min(curves["full batch"][0, shown], runs.min())
            axes.set(xlabel="rows solved, in multiples of the data", xlim=(0, shown))
            axes.set_ylim(bottom=lowest / 2)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    figure.savefig(out, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, metavar="DATA_FOLDER")
    parser.add_argument("--out", type=Path, default=Path("figure2.png"))
    parser.add_argument("--panels", nargs="+", choices=tuple(PANELS), default=tuple(PANELS))
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep finished runs, to resume")
    args = parser.parse_args()
    results = {}
    print(f"F - F*: mean of the last {LAST_STEPS} steps, median of {args.seeds} seeds")
    for panel in args.panels:
        results[panel] = _, curves = errors(args, panel)
        ends = {
            name: np.median(runs[:, -LAST_STEPS:].mean(axis=1)) for name, runs in curves.items()
        }
        figures = "; ".join(f"{name} {end:.2e}" for name, end in ends.items())
        print(f"({panel}) {PANELS[panel][0]}: {figures}", flush=True)
    draw(results, args.out)


def _standardised(table: pd.DataFrame) -> np.ndarray:
    return np.ascontiguousarray(((table - table.mean()) / table.std()).to_numpy(float))


if __name__ == "__main__":
    main()
