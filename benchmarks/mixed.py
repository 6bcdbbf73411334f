"""Estimated penalties: time against lme4, mgcv and GPBoost, reads, size, and coverage."""

from __future__ import annotations

import subprocess
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.effects import CLICKS, EMPLOYMENT, RSCRIPT, WORKER, peak_megabytes
from benchmarks.page import Page
from benchmarks.processes import command, median_seconds
from benchmarks.real_data import PUBLIC_DATA
from lss_dask import LSSClassifier, LSSRegressor, coefficient_table, load_model
from tests.clusters import Cluster

Peer = Callable[[pd.DataFrame], tuple[float, np.ndarray]]  # its seconds, and its estimates
SMOOTHS = {"DrivAge": 20, "VehAge": 20, "BonusMalus": 20, "log(Density)": 10}


def _formula(numbers: list[str], ids: list[str]) -> str:
    return "y ~ " + " + ".join([*numbers, *(f"(1 | {name})" for name in ids)])


def _in_r(path: Path, formula: str, function: str, rows: pd.DataFrame) -> tuple[float, np.ndarray]:
    rows.to_csv(path, index=False)
    line = [RSCRIPT, Path(__file__).with_name("mixed.R"), path, formula, function]
    seconds, *found = map(
        float, subprocess.run(line, capture_output=True, check=True).stdout.split()
    )
    return seconds, np.array(found)


def _gpboost(likelihood: str, ids: list[str], rows: pd.DataFrame) -> tuple[float, np.ndarray]:
    import gpboost

    X = rows.drop(columns=["y", *ids]).assign(intercept=1.0).to_numpy()
    began = time.perf_counter()
    model = gpboost.GPModel(group_data=rows[ids].to_numpy(), likelihood=likelihood)
    model.fit(y=rows.y.to_numpy(), X=X)
    seconds = time.perf_counter() - began
    return seconds, np.sqrt(np.asarray(model.get_cov_pars())[0, -len(ids) :])


def _problems(page: Page) -> Iterator[tuple[str, pd.DataFrame, str, str, str, Peer]]:
    """Name, rows, loss, formula, and the peer with its name."""
    in_r = partial(_in_r, page.scratch / "rows.csv")
    if PUBLIC_DATA.is_dir():
        rows, formula = (
            pd.read_csv(PUBLIC_DATA / "effects/insteval.csv.gz"),
            _formula(["service"], ["s", "d"]),
        )
        yield "insteval", rows, "squared", formula, "lme4", partial(in_r, formula, "lmer")
        rows = pd.read_csv(PUBLIC_DATA / "mixed/verbagg.csv.gz").rename(columns={"r2": "y"})
        formula = _formula(["Anger", "Gender", "btype", "situ"], ["id", "item"])
        yield "verbagg", rows, "logistic", formula, "lme4", partial(in_r, formula, "glmer")
        rows = pd.read_csv(PUBLIC_DATA / "csv/freMTPL2freq.csv.gz").rename(columns={"ClaimNb": "y"})
        fixed, ids = ["VehGas", "offset(log(Exposure))"], ["Region", "VehBrand"]
        ours = _formula([f"s({x}, k={k})" for x, k in SMOOTHS.items()] + fixed, ids)
        terms = [f"s({x}, bs='cr', k={k})" for x, k in SMOOTHS.items()]
        theirs = _formula(terms + [f"s({name}, bs='re')" for name in ids] + fixed, [])
        yield "freMTPL2freq", rows, "poisson", ours, "mgcv's bam", partial(in_r, theirs, "bam")
    rows, formula = (
        workloads.table("panel", page.rows(1_000_000)),
        _formula(["x1", "x2"], EMPLOYMENT),
    )
    yield "panel", rows, "squared", formula, "GPBoost", partial(_gpboost, "gaussian", EMPLOYMENT)
    rows, formula = (
        workloads.table("clicks", page.rows(200_000)),
        _formula([f"x{j}" for j in range(1, 6)], CLICKS),
    )
    yield (
        "clicks",
        rows,
        "logistic",
        formula,
        "GPBoost",
        partial(_gpboost, "bernoulli_logit", CLICKS),
    )


def variances(page: Page) -> None:
    """Times are from a frame in memory. Reads are of a Parquet file, with the scan for levels."""
    warnings.simplefilter("ignore")
    lines, path = [], page.scratch / "rows.parquet"
    for name, rows, loss, formula, peer_name, peer in _problems(page):
        model = (LSSClassifier if loss == "logistic" else LSSRegressor)(
            loss, formula=formula, tol=1e-6, random_state=0
        )
        (seconds,) = median_seconds(partial(model.fit, rows), repeats=page.repeats)
        theirs, expected = peer(rows)
        found = model.variance_components_[: len(expected)]
        if "bam" in peer_name:
            apart = f"edf {np.abs(found.edf - expected).max():.2f}"
        else:
            apart = "sd " + ", ".join(f"{share:.2%}" for share in np.abs(found.sd / expected - 1))
        rows.to_parquet(path)
        assert model.fit(path).status_ == "converged"
        figures = f"{seconds:.2f}", peer_name, f"{theirs:.1f}", f"**{theirs / seconds:.1f}**", apart
        lines.append([name, f"{len(rows):,}", loss, model.n_passes_, *figures])
        print(lines[-1], flush=True)
    times = ["lss_dask, s", "Peer", "Peer, s", "Times as fast", "Apart by"]
    page.table("variances", ["Data", "Rows", "Loss", "Reads", *times], lines)


def variances_large(page: Page) -> None:
    """`panel` from Parquet, by the command line, on workers of 2 GB."""
    plain, apart, out = (page.scratch / name for name in ("a.parquet", "b.parquet", "model"))
    lines = []
    formula = _formula(["x1", "x2", "C(year)"], ["worker", "firm"])
    flags = ["--formula", formula, "--loss", "squared", "--out", out]
    rows = workloads.table("panel", page.rows(30_000_000))
    rows.to_parquet(plain, row_group_size=500_000)
    # x1 has half of both effects in it, which a random effect must not be correlated with. With
    # another x1 the model is the one that made the data, and all three standard deviations are 1.
    noise = np.random.default_rng(1).standard_normal(len(rows))
    rows.assign(y=rows.y - rows.x1 + noise, x1=noise).to_parquet(apart, row_group_size=500_000)
    del rows, noise
    for name, path, n_workers in (
        ("as it is", plain, 2),
        ("as it is", plain, 1),
        ("x1 independent", apart, 2),
    ):
        with (
            Cluster(page.scratch / "cluster", n_workers, worker_args=WORKER) as cluster,
            cluster.client() as client,
        ):
            fit = command("train", path, *flags, *cluster.arguments)
            worker = max(client.run(peak_megabytes).values())
        model = load_model(out)
        found = ", ".join(f"{sd:.6f}" for sd in model.variance_components_.sd)
        sizes = f"{fit.megabytes:.0f}", f"{worker:.0f}"
        lines.append([name, n_workers, model.n_passes_, f"{fit.seconds:.0f}", *sizes, found])
        print(lines[-1], flush=True)
    sizes = ["Driver, MB", "Worker, MB", "sd of worker, firm and residual"]
    page.table("variances_large", ["Data", "Workers", "Reads", "Fit, s", *sizes], lines)


def _simulated(loss: str, seed: int) -> pd.DataFrame:
    """60 groups crossed with 30, whose slopes are 0.5 within and between groups."""
    rng, n = np.random.default_rng(seed), 1200
    g, h, x = rng.integers(60, size=n), rng.integers(30, size=n), rng.standard_normal(n)
    z = rng.standard_normal(60)[g]
    margin = 0.5 * (1 + x + z) + rng.normal(0, 0.7, 60)[g] + rng.normal(0, 0.4, 30)[h]
    y = {
        "squared": margin + rng.standard_normal(n),
        "logistic": margin + rng.logistic(size=n) > 0,
        "poisson": rng.poisson(np.exp(margin)),
    }[loss]
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "h": h})


def variances_coverage(page: Page) -> None:
    warnings.simplefilter("ignore")
    lines, formula = [], _formula(["x", "z"], ["g", "h"])
    for loss in "squared", "logistic", "poisson":
        kind, covered = LSSClassifier if loss == "logistic" else LSSRegressor, []
        for seed in range(page.rows(2000)):
            rows = _simulated(loss, seed)
            table = coefficient_table(kind(loss, formula=formula, random_state=0).fit(rows), rows)
            covered.append((table.lower < 0.5) & (table.upper > 0.5))
        lines.append([loss, *(f"{share:.1%}" for share in np.mean(covered, axis=0))])
    page.table(
        "variances_coverage",
        ["Loss", "Slope within groups", "Slope between groups", "Intercept"],
        lines,
    )


def variances_held_out(page: Page) -> None:
    """The single alpha is chosen on the held-out rows themselves, which flatters it."""
    warnings.simplefilter("ignore")
    lines = []
    small, large = (workloads.table("clicks", page.rows(n)) for n in (200_000, 1_000_000))
    shuffled = small.assign(user=np.random.default_rng(0).permutation(small.user))
    for name, rows in ("clicks", small), ("clicks", large), ("users shuffled", shuffled):
        train, test = rows[: len(rows) * 4 // 5], rows[len(rows) * 4 // 5 :]
        losses = {}  # of each held-out row
        for alpha in "estimate", *(2.0 ** np.arange(-1, 5.1, 0.25) / len(train)):
            model = LSSClassifier(alpha=alpha, categorical=CLICKS, random_state=0).fit(train, "y")
            logs = model.predict_log_proba(test)
            losses[alpha] = -np.where(test.y == model.classes_[1], logs[:, 1], logs[:, 0])
        ours, best = losses.pop("estimate"), min(losses.values(), key=np.mean)
        error = np.std(ours - best) / len(test) ** 0.5
        apart = f"{np.mean(ours - best):+.6f} +- {error:.6f}"
        lines.append([name, f"{len(rows):,}", f"{ours.mean():.6f}", f"{best.mean():.6f}", apart])
    header = ["Data", "Rows", "Estimated penalties", "Best single alpha", "Difference"]
    page.table("variances_held_out", header, lines)
