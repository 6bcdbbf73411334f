"""Nights on data that moves: the model stays that of a fresh fit, and the checks stay sharp."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from lss_dask import load_model
from tests.days import run, write_job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(day, rows):
    Path("data").mkdir(exist_ok=True)
    rows.to_parquet(f"data/2026-01-{day:02}.parquet")


def night(registry="models", data=(), gate=(), **model):
    data = {"path": "data", "target": "y", "drop": None, **dict(data)}
    model = {"loss": "squared", "tol": None} | model
    job = write_job(Path(), data=data, model=model, gate=dict(gate), registry={"path": registry})
    result = run("retrain", job, "--json", "--debug")
    assert result.code in (0, 4), result.err
    return result.json


def prices(day, step, missing=0.0, noise=1.0):
    rng = np.random.default_rng(day)
    x = rng.normal(10 + step * day, 2, 3000)
    rows = pd.DataFrame({"x": x, "y": 2 * x + 3 * np.sin(x / 2) + rng.normal(0, noise, 3000)})
    rows["shop"] = rng.integers(day, day + 20, 3000)
    return rows.assign(x=rows.x.mask(rng.random(3000) < missing), y=rows.y + rows.shop % 3)


@pytest.mark.parametrize(
    ("missing", "model"),
    [
        (0.2, {}),
        (0.0, {}),
        (0.2, {"absorb": ["shop"]}),
        (0.2, {"formula": "y ~ 0 + log(x) + C(shop)"}),
        (0.0, {"formula": "y ~ bs(x, df=5)"}),
        (0.1, {"formula": "y ~ scale(x) | shop", "alpha": 0.5}),
    ],
)
def test_the_nightly_model_is_a_fresh_one(missing, model):
    settings = {"data": {"window": 3}, "gate": {"max_drift": 100}, **model}
    for day in range(1, 8):
        save(day, prices(day, 0.5, missing))
        assert day < 3 or night(**settings)["action"] == "promoted"
    night("fresh", **settings)
    asked = pd.DataFrame({"x": [np.nan, 12.0, 18.0, 14.0], "shop": [10, 10, 10, 1]})
    nightly, fresh = (load_model(name).predict(asked) for name in ("models", "fresh"))
    assert nightly == pytest.approx(fresh, abs=1e-3)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ ns(x, df=4)"])
def test_data_that_stays_is_read_once(formula):
    for day in range(1, 9):
        save(day, prices(day, 0.0, 0.2))
        if day >= 3:
            found = night(data={"window": 3}, formula=formula)
            assert day == 3 or found["rows_read"] == 3000


def test_a_fill_follows_the_window_without_a_read_while_nothing_is_missing():
    for day in range(1, 6):
        save(day, prices(day, 0.5))
        found = night(data={"window": 2}, gate={"max_drift": 100})
        assert day == 1 or found["rows_read"] == 3000
    fill, model = pd.concat([prices(4, 0.5), prices(5, 0.5)]).x.mean(), load_model("models")
    assert model.predict({"x": np.nan, "shop": 9}) == pytest.approx(
        model.predict({"x": fill, "shop": 9})
    )


def test_hubers_delta_follows_the_window():
    settings = {"data": {"window": 3}, "gate": {"max_drift": 100}, "loss": "huber"}
    for day in range(1, 9):
        save(day, prices(day, 0.0, noise=2 * 1.25**day))
        assert day < 3 or night(**settings)["action"] == "promoted"
    night("fresh", **settings)
    assert load_model("models").delta_ == pytest.approx(load_model("fresh").delta_, rel=0.15)


@pytest.mark.parametrize(
    ("column", "data", "model"),
    [
        ("x", {}, {"formula": "y ~ ns(x, df=4)"}),
        ("x", {}, {"formula": "y ~ I(x > 0) + z0 | shop"}),
        ("years", {"exposure": "years"}, {}),
        ("years", {"weight": "years"}, {"loss": "quantile"}),
        ("z599", {}, {}),
    ],
)
def test_other_units_are_found_in_any_raw_column(column, data, model):
    for day in 1, 2, 3:
        rng = np.random.default_rng(day)
        rows = pd.DataFrame(rng.normal(size=(1500, 600 if column == "z599" else 1))).add_prefix("z")
        rows = rows.assign(
            x=rng.normal(size=1500), years=rng.uniform(1, 2, 1500), shop=rng.integers(9, size=1500)
        )
        rows["y"] = rng.poisson(rows.years)
        save(day, rows.assign(**{column: rows[column] * (12 if day == 3 else 1)}))
        if day > 1:
            found = night(data=data, **{"loss": "poisson"} | model)
    assert [
        text.partition(" is ")[0]
        for text in found["left_out"]["2026-01-03.parquet"]
        if "units" in text
    ] == [f"column {column!r}"]


@pytest.mark.parametrize(
    ("loss", "ids"), [("poisson", "absorb"), ("squared", "absorb"), ("squared", "categorical")]
)
def test_levels_without_an_estimate_do_not_blind_the_gate(loss, ids):
    """Small shops have only zeros, or a large effect and their one row among the held-out ones."""
    data, model = (
        ({ids: ["shop"]}, {"alpha": 1e-8}) if ids == "categorical" else ({}, {ids: ["shop"]})
    )
    for day in 1, 2, 3:
        rng = np.random.default_rng(day)
        small = np.arange(100) + (100 * day if loss == "squared" else 20)
        shop = np.append(rng.integers(20, size=3000), small)
        x, factor = rng.normal(size=3100), 2 if day == 3 else 1
        y = rng.poisson(factor * np.where(shop < 20, 3, 0.3) * np.exp(x / 2))
        if loss == "squared":
            y = factor * x + np.where(shop < 20, 0, 50) + rng.normal(size=3100)
        save(day, pd.DataFrame({"shop": shop, "x": x, "y": y}))
        if day > 1:
            found = night(data=data, loss=loss, **model)
            assert found["action"] == ("promoted" if day == 2 else "refused")
            assert day == 3 or found["holdout"]["loss"]["mean"] < 1


def append(day, flipped=False, **options):
    rng = np.random.default_rng(day)
    x = rng.normal(size=1500)
    y = (rng.logistic(size=1500) < 1.5 * x) ^ flipped
    write_deltalake(
        "sales", pa.table({"x": x, "y": y, "day": [day] * 1500}), mode="append", **options
    )


@pytest.mark.parametrize("policy", ["refuse", "skip", "exclude"])
@pytest.mark.parametrize("rewrite", ["compact", "delete"])
def test_refused_rows_stay_out_of_a_rewritten_delta_table(policy, rewrite):
    data, gate = (
        {"path": "sales", "drop": ["day"]},
        {"on_bad_partition": "refuse" if policy == "refuse" else "skip"},
    )

    def tonight():
        found = night(data=data, gate=gate, loss="logistic")
        assert load_model("models").coef_.item() == pytest.approx(1.5, abs=0.12)
        return found

    for day in range(9):
        append(day)
    tonight()
    append(9, flipped=True)
    (bad,) = tonight()["left_out"]
    if policy == "exclude":
        data["exclude"] = [bad]
        assert not tonight()["left_out"]
    for day in 10, 11:  # the second rewrite is of a file that the first has mixed
        append(day)
        if rewrite == "compact":
            DeltaTable("sales").optimize.compact()
        else:
            DeltaTable("sales").delete(f"x > {2.5 - day / 20}")
        reasons = [reason for (reason,) in tonight()["left_out"].values()]
        assert reasons and all("has merged" in reason for reason in reasons)
    DeltaTable("sales").delete("day = 9")
    assert tonight()["left_out"] and run("registry", "accept", "models", "*").code == 0
    found = tonight()
    assert found["action"] == "promoted" and not found["left_out"]


def test_deleting_a_refused_day_mends_the_table():
    for day in range(4):
        append(day, flipped=day == 3)
        found = night(data={"path": "sales", "drop": ["day"]}, loss="logistic")
    assert found["action"] == "refused"
    DeltaTable("sales").update({"y": "NOT y"}, predicate="day = 3")
    DeltaTable("sales").optimize.compact()
    assert night(data={"path": "sales", "drop": ["day"]}, loss="logistic")["action"] == "promoted"


def test_partitions_come_from_the_log_where_folders_are_random():
    for day in range(5):
        append(day, flipped=day == 4, partition_by=["day"])
    for log in Path("sales/_delta_log").glob("*.json"):
        actions = list(map(json.loads, log.read_text().splitlines()))
        for add in (action["add"] for action in actions if "add" in action):
            old, add["path"] = Path("sales", add["path"]), "Qx/" + Path(add["path"]).name
            old.parent.with_name("Qx").mkdir(exist_ok=True)
            old.rename(Path("sales", add["path"]))
        log.write_text("\n".join(map(json.dumps, actions)))
    found = night(data={"path": "sales", "drop": ["day"], "window": 4}, loss="logistic")
    assert list(found["left_out"]) == ["day=4"] and found["n_rows"] == 3 * 1500
