import json
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import PoissonRegressor

from lss_dask import LSSRegressor, coreset, leverage_scores, load_model, local_sensitivities
from lss_dask.cli.main import main
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.runner import TaskRunner
from lss_dask.inference.influential import most_influential
from lss_dask.model.model import Model
from tests.clusters import Cluster
from tests.sources import open_source

JOBS = Path(__file__).parents[2] / "jobs"


@pytest.fixture
def table(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": [f"r{i}" for i in range(2000)], "a": rng.standard_normal(2000)})
    table["weight"] = rng.standard_normal(2000)
    table["y"] = table["a"] - table["weight"] + rng.standard_normal(2000)
    table.loc[1500, ["a", "y"]] = 12.0, -30.0
    table["kind"] = np.array(["low", "mid", "top"])[np.digitize(table["y"], [-1, 1])]
    table["years"] = rng.uniform(0.5, 2, 2000)
    table["claims"] = rng.poisson(table["years"] * np.exp(table["weight"] / 2))
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    table[:900].to_parquet("data/0.parquet")
    table[900:].to_parquet("data/1.parquet")
    return table


def run(command, code=0):
    assert main([*command.split(), "--workers", "0"]) == code


def test_scores_are_hat_values_and_find_the_outlier(table, capsys):
    fitting = "--target y --features a,weight --loss squared --alpha 0"
    run(f"scores data {fitting} --keep id --top 3 --out s.csv --json")
    printed, written = json.loads(capsys.readouterr().out), pd.read_csv("s.csv")
    basis = np.linalg.qr(np.c_[table[["a", "weight"]], np.ones(2000)])[0]
    assert list(written.columns) == ["row", "id", "leverage", "sensitivity"]
    assert list(written["row"]) == list(range(2000)) and list(written["id"]) == list(table["id"])
    np.testing.assert_allclose(written["leverage"], np.square(basis).sum(axis=1), rtol=1e-8)
    leaders = [row["id"] for row in printed["most_influential"]]
    assert leaders == list(written.nlargest(3, "sensitivity")["id"]) and leaders[0] == "r1500"
    assert printed["total_leverage"] == pytest.approx(3)


def test_scores_at_a_saved_model_match_the_library(table, capsys):
    run("train data --target y --features a,weight --loss huber --out m")
    run("scores data --model m --radius 0.2 --lambda 0.1 --out s.parquet")
    assert capsys.readouterr().out.split()[:3] == ["row", "leverage", "sensitivity"]
    expected = local_sensitivities(load_model("m"), table[["a", "weight"]], table["y"], 0.2, 0.1)
    np.testing.assert_allclose(pd.read_parquet("s.parquet")["sensitivity"], expected, rtol=1e-8)


def test_rows_whose_bound_is_1_are_ranked_by_leverage(table, capsys):
    fitting = "--target claims --features a,weight --loss poisson"
    run(f"scores data {fitting} --radius 50 --top 5 --out s.csv --json")
    printed, written = capsys.readouterr(), pd.read_csv("s.csv")
    leaders = [row["row"] for row in json.loads(printed.out)["most_influential"]]
    assert leaders == list(written.nlargest(5, "leverage")["row"])
    assert "2,000 rows have the trivial bound 1" in printed.err


def test_the_most_influential_rows_of_a_multinomial_model(table, capsys):
    run("train data --target kind --features a,weight --loss logistic --out m")
    run("scores data --model m --top 4 --json")
    model = Model.load("m")
    with open_source("data", TaskRunner(), schema=model.schema, classify=True) as source:
        rows = most_influential(Dataset.from_partitions(source.partitions, 2), model, 4)
    assert rows == json.loads(capsys.readouterr().out)["most_influential"]
    assert rows[0]["row"] == 1500


def test_another_learner_trains_on_the_coreset(table, capsys):
    fitting = "--target claims --features a,weight --exposure years --loss poisson"
    run(f"coreset data {fitting} --size 400 --out c.parquet --json")
    small, printed = pd.read_parquet("c.parquet"), json.loads(capsys.readouterr().out)
    assert list(small.columns) == ["a", "weight", "claims", "weight_", "offset"]
    assert printed["weight"] == "weight_" and printed["total_weight"] == pytest.approx(2000)
    years = np.exp(small["offset"])
    peer = PoissonRegressor(alpha=0)
    peer.fit(small[["a", "weight"]], small["claims"] / years, small["weight_"] * years)
    np.testing.assert_allclose(peer.coef_, [0, 0.5], atol=0.1)


def test_a_coreset_keeps_labels_as_text(table):
    run("coreset data --target kind --features a --loss logistic --size 50 --out c.csv")
    small = pd.read_csv("c.csv").merge(table.round(9), on="kind", suffixes=("", "_all"))
    assert np.isclose(small["a"], small["a_all"], atol=1e-8, rtol=0).sum() == 50


def test_wide_sparse_rows_are_written_as_lists(table):
    X = np.zeros((200, 5000))
    X[np.arange(200), np.arange(200) % 7], X[:, -1] = 1, table["a"][:200]
    dump_svmlight_file(X, table["y"][:200], "wide.svm")
    run("coreset wide.svm --loss squared --size 20 --out c.parquet")
    first = pd.read_parquet("c.parquet").iloc[0]
    row = X[np.abs(table["y"] - first["y"]).argmin()]
    assert list(first["indices"]) == list(np.flatnonzero(row))
    np.testing.assert_allclose(first["values"], row[row != 0])


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("scores data", "--model, or --loss"),
        ("scores data --model m --alpha 1", "alpha does not apply"),
        ("scores data --model m --drop a", "drop does not apply"),
        ("scores data --loss squared --keep row", "--keep"),
        ("scores data --loss squared --radius -1", "--radius"),
        ("coreset data --loss squared --size 0 --out c.parquet", "size"),
        ("coreset data/0.parquet --loss squared --size 5 --out data/0.parquet", "also an input"),
    ],
)
def test_bad_flags_exit_with_2(table, capsys, command, named):
    run(command, code=2)
    assert named in capsys.readouterr().err


def test_a_cluster_gives_what_threads_give(tmp_path):
    rng = np.random.default_rng(1)
    X = da.from_array(rng.standard_normal((6000, 4)), chunks=(2000, 4))
    y = X.sum(axis=1) + rng.standard_normal(6000)

    def results():
        options = {"sample_size": 300, "max_passes": 9, "random_state": 0}
        solvers = ("sketch", "appm-paper", "trust-region")
        found = [LSSRegressor(solver=s, tol=1e-6, **options).fit(X, y).coef_ for s in solvers]
        scores = leverage_scores(X, method="cg", random_state=0).compute()
        return np.concatenate([*found, scores, coreset(X, y, 50, random_state=0)[2]])

    expected = results()
    with Cluster(tmp_path) as cluster, cluster.client():
        np.testing.assert_allclose(results(), expected, rtol=1e-9)


def test_the_chain_job_starts_its_own_cluster_and_nears_the_minimum():
    printed = subprocess.check_output(
        [sys.executable, JOBS / "chain.py", "--rows=20000"], text=True
    )
    gaps = [float(line.rpartition("= ")[2]) for line in printed.splitlines() if "F*" in line]
    assert len(gaps) == 4 and max(gaps) < 0.1


def test_the_figure_job_draws(tmp_path):
    script = [
        sys.executable,
        JOBS.parent / "benchmarks" / "figure2.py",
        tmp_path,
        "--out",
        tmp_path / "f.png",
    ]
    printed = subprocess.check_output(
        [*script, "--panels", "e", "--steps=4", "--seeds=1"], text=True
    )
    assert "full batch" in printed and (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
