"""A night reads the new day alone, and is exact all the same."""

import shutil
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.preprocessing import OneHotEncoder

from lss_dask import load_model
from lss_dask.model.registry import Registry
from lss_dask.retraining.expansion_file import ExpansionFile
from lss_dask.retraining.ledger import entries_of
from tests.clusters import ROOT
from tests.days import make_day, run, unreadable, write_day, write_job
from tests.nights import Nights, counting_rows
from tests.split_keys import split_keys_of

FEW = {"sample_size": 3000}  # so that small days are sketched, and not kept whole


def test_quiet_nights_need_no_old_file_and_no_more_sketches_for_a_long_window(
    tmp_path, monkeypatch
):
    nights = Nights(tmp_path, 1000, 40, model=FEW)
    nights.start(40)
    nights.add()
    nights.retrain()
    loaded, load = [], ExpansionFile.load
    monkeypatch.setattr(ExpansionFile, "load", lambda *what: loaded.append(what) or load(*what))
    nights.add()
    with unreadable([nights.path(day) for day in range(1, 42)]), counting_rows() as counts:
        outcome = nights.retrain().json
    assert counts == {42: 1000} and (outcome["action"], outcome["rows_read"]) == ("promoted", 1000)
    assert nights.gap() < 1e-6 and len(loaded) < 16

    rows = pd.concat(nights.sound[day] for day in range(3, 43))
    X = pd.get_dummies(rows.drop(columns="label"), prefix_sep="=", dtype=float)
    held = rows[split_keys_of(X.to_numpy(), X.columns) < 0.1]
    registry, metrics = tmp_path / "registry", outcome["metrics"]
    new, old = (
        load_model(Registry(registry).model_file(n)).predict_proba(held.drop(columns="label"))[:, 1]
        for n in (3, 2)
    )
    assert metrics["n_rows"] == len(held)
    assert metrics["loss"] == pytest.approx(log_loss(held.label, new), rel=1e-5)
    assert outcome["holdout"]["current"]["mean"] == pytest.approx(log_loss(held.label, old), 1e-5)
    assert metrics["auc"] == pytest.approx(roc_auc_score(held.label, new), abs=0.01)


def test_drift_has_some_old_days_read_again(tmp_path):
    nights = Nights(tmp_path, 4000, 8, drift=0.05, model=FEW)
    nights.start(8)
    with counting_rows() as counts:
        for _ in range(5):
            nights.add()
            result = nights.retrain()
            assert result.code == 0 and "whole window" not in result.err and nights.gap() < 1e-6
    assert 5 < counts.total() / 4000 < 5 * 8


def test_a_damaged_sketch_and_an_interrupted_run_lose_nothing(tmp_path, monkeypatch):
    nights, registry = Nights(tmp_path, 3000, 4, model=FEW), tmp_path / "registry"
    nights.start(4)
    nights.add()
    shutil.copytree(registry, tmp_path / "before")
    nights.retrain()
    undisturbed = load_model(registry).coef_
    shutil.rmtree(registry)
    shutil.copytree(tmp_path / "before", registry)
    with monkeypatch.context() as patch:
        patch.setattr(Registry, "_commit", Mock(side_effect=OSError("the disk is full")))
        assert run("retrain", nights.job).code == 1
    assert nights.retrain().json["rows_read"] == 0
    np.testing.assert_array_equal(load_model(registry).coef_, undisturbed)

    for path in (registry / "expansions").iterdir():
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    nights.add()
    result = nights.retrain()
    assert "the sketch of day=4 is lost" in result.err and nights.gap() < 1e-6


@pytest.mark.parametrize(
    ("target", "model", "peer"),
    [
        ("amount", {"loss": "squared"}, lambda n: Ridge(alpha=1e-3 * n)),
        ("count", {"loss": "poisson"}, lambda n: PoissonRegressor(alpha=1e-3)),
        ("grade", {}, lambda n: LogisticRegression(C=1e3 / n)),
        (
            "label",
            {"class_weight": "balanced"},
            lambda n: LogisticRegression(C=1e3 / n, class_weight="balanced"),
        ),
    ],
    ids=["squared", "poisson", "three classes", "balanced"],
)
def test_csv_days_with_gaps_a_baseline_and_a_new_level(tmp_path, target, model, peer):
    data = {"path": "data", "target": target, "drop": None, "drop_first": True, "window": 3}
    job = write_job(tmp_path, data=data, model=FEW | {"alpha": 1e-3, "tol": 1e-7} | model)
    (tmp_path / "data").mkdir()
    days = []
    for day, shops in enumerate(["abc", "abc", "abc", ["a", "new", "c"], "ab"]):
        rows, rng = make_day(day, 3000, shops=shops), np.random.default_rng(day)
        rows["count"] = rng.poisson(np.exp(rows.x0 / 2))
        rows["grade"] = np.array(list("ABC"))[np.digitize(rows.amount, [-1, 1])]
        rows["x3"] = rows.x3.where(rng.random(3000) > 0.1 * (day % 2))
        days.append(rows[[*rows.columns[:9], target]])
        days[-1].to_csv(tmp_path / "data" / f"{day}.csv", index=False)
        if day > 1:
            result = run("retrain", job, "--json", "--debug")
            assert result.code == 0 and "whole window" not in result.err, result.err
    served, rows = load_model(tmp_path / "registry"), pd.concat(days[2:])
    X = pd.get_dummies(rows.drop(columns=target), prefix_sep="=", dtype=float)
    is_training = split_keys_of(X.fillna(0).to_numpy(), X.columns) >= 0.1
    X = X.fillna(pd.concat(days[:3]).x3.mean())[list(served.feature_names_)][is_training]
    best = peer(len(X))
    if target != "amount":
        best.set_params(solver="newton-cholesky", tol=1e-10)
    best.fit(X, rows[target][is_training])
    np.testing.assert_allclose(served.coef_, best.coef_, atol=2e-3)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"data": {"hashed": ["shop"]}}, "coefficients are too many"),
        ({"model": {"loss": "quantile", "tol": 1e-4}}, "the quantile loss has a kink"),
    ],
)
def test_what_no_sketch_serves_is_read_whole_and_still_judged(tmp_path, changes, reason):
    tables = {"data": {"target": "amount"}, "model": {"loss": "huber"}}
    job = write_job(tmp_path, **{name: t | changes.get(name, {}) for name, t in tables.items()})
    for day in 1, 2:
        write_day(tmp_path, day, 500, drop="label")
        result = run("retrain", job)
    assert result.code == 0 and "reading the whole window, since" in result.err
    assert reason in result.err and not (tmp_path / "registry" / "expansions").exists()
    path = write_day(tmp_path, 3, 500, drop="label")
    pd.read_parquet(path, partitioning=None).eval("amount = amount / 100").to_parquet(path)
    assert "day=3: column 'amount' is 0.0" in run("retrain", job).err


@pytest.mark.parametrize("absorb", [False, True])
def test_ids_that_come_and_go(tmp_path, absorb):
    data = {"path": "data", "drop": None, "window": 2, "categorical": None if absorb else ["user"]}
    model = {
        "loss": "squared",
        "tol": 1e-12,
        **({"absorb": ["user"], "alpha": 0} if absorb else {}),
    }
    job, days = write_job(tmp_path, data=data, model=model), []
    (tmp_path / "data").mkdir()
    for day in range(4):
        rng = np.random.default_rng(day)
        rows = pd.DataFrame({"x": rng.normal(size=6000), "user": rng.integers(4500, size=6000)})
        rows["user"] += 200 * day
        rows["label"] = (rows.x + np.sin(rows.user) + rng.normal(size=6000)) * (-1) ** (day == 3)
        rows.to_parquet(tmp_path / "data" / f"{day}.parquet")
        days.append(rows)
        if day:
            result = run("retrain", job, "--debug")
            assert result.code == (4 if day == 3 else 0), result.err
    assert "reading the whole window" not in result.err and "partition 3.parquet: " in result.err
    rows = pd.concat(days[1:3])
    rows = rows[split_keys_of(rows[["x", "user"]].to_numpy(), ["x", "user"]) >= 0.1]
    X = scipy.sparse.hstack([rows[["x"]].to_numpy(), OneHotEncoder().fit_transform(rows[["user"]])])
    best = Ridge(alpha=1e-9 if absorb else 1.0, tol=1e-10).fit(X, rows.label)
    assert load_model(tmp_path / "registry").coef_[0] == pytest.approx(best.coef_[0], rel=1e-5)


def test_a_released_registry_whose_rows_change_sides_says_so(tmp_path):
    fixtures = ROOT / "tests" / "fixtures"
    shutil.copytree(fixtures / "job-v1", tmp_path, dirs_exist_ok=True)
    shutil.copytree(fixtures / "registry-v1", tmp_path / "registry")
    for path in (tmp_path / "days").iterdir():  # the first release told duplicates apart
        path.write_text(path.read_text() + path.read_text().partition("\n")[2])
    result = run("retrain", tmp_path / "job.toml", "--json")
    assert "the comparison starts afresh" in result.err
    assert result.json["action"] == "promoted" and result.json["holdout"]["current"] is None


def test_a_cluster_reads_several_days_at_once_and_gives_the_same_model(tmp_path):
    from distributed import Client

    def coefficients(folder, cluster):
        nights = Nights(folder, 2000, 4, model=FEW, cluster=cluster)
        nights.start(4)
        nights.start(2)
        return load_model(folder / "registry").coef_

    alone = coefficients(tmp_path / "alone", {})
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(processes=False, threads_per_worker=3, set_as_default=False, **options) as client:
        cluster = {"workers": None, "scheduler": client.scheduler.address}
        np.testing.assert_array_equal(coefficients(tmp_path / "cluster", cluster), alone)


def test_stored_verdicts_and_sketches_of_the_first_version():
    stored = ROOT / "tests" / "fixtures" / "registry-v1-partitions"
    listed = run("registry", "list", stored, "--json").json["partitions"]
    assert [(p["name"], p["state"], p["rows"]) for p in listed[1:]] == [
        ("2.csv", "sound", 60),
        ("3.csv", "accepted", 60),
    ]
    entry = entries_of(Registry(stored).newest_record())["2.csv"]
    statistics, sketch = ExpansionFile.load(f"{stored}/expansions/{entry.sketch}")
    assert statistics == entry.statistics and sketch.training.weights[0] + sketch.n_held == 60
    _, tagged = ExpansionFile.load(f"{stored.parent}/expansion-v2.zip")
    assert tagged.training.weights[0] + tagged.n_held == 60 and tagged.training.quadratic
