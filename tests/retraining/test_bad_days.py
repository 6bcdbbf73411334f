"""Each partition is judged by itself, and the verdict lasts."""

import numpy as np
import pandas as pd
import pytest

from lss_dask import load_model
from tests.days import run, write_day, write_job
from tests.nights import SPOILS, Nights, counting_rows

SKIP = {"on_bad_partition": "skip"}


def test_every_kind_is_named_and_never_trained_on(tmp_path):
    nights = Nights(tmp_path, 2000, 30, gate=SKIP)
    nights.start(6)
    expected = {nights.add(spoil=spoil): words for spoil, words in SPOILS.values()}
    result = nights.retrain()
    left_out = result.json["left_out"]
    assert result.code == 0 and left_out.keys() == expected.keys()
    for name, words in expected.items():
        assert words in left_out[name][0] and f"training without partition {name}" in result.err
    nights.add()
    with counting_rows() as counts:
        assert nights.retrain().json["left_out"] == left_out
    assert list(counts) == [nights.day] and nights.gap() < 1e-6


def test_ordinary_nights_pass(tmp_path):
    nights = Nights(tmp_path, 2000, 10, drift=0.005)
    nights.start(1)
    for week in range(3):
        for volume in 1.1, 1.0, 0.9, 1.3, 0.5, 0.3, 1.0:
            nights.add(int(2000 * volume))
        assert nights.retrain().json["reasons"] == [], week


def test_a_series_that_swings_is_allowed_to(tmp_path):
    def with_noise(share):
        return lambda day, _: day.assign(label=day.label ^ (np.arange(len(day)) < share * len(day)))

    nights = Nights(tmp_path, 3000, 30, gate=SKIP)
    for share in 0, 0.04, 0, 0.05, 0, 0, 0.04:
        nights.add(spoil=with_noise(share) if share else None)
    nights.start(0)
    nights.add(spoil=with_noise(0.12))
    bad = nights.add(spoil=with_noise(0.35))
    assert list(nights.retrain().json["left_out"]) == [bad]


def test_a_refusal_lasts_until_the_day_is_excluded_or_accepted(tmp_path):
    def in_cents(day, _):
        return day.assign(x3=100 * day.x3)

    nights, registry = Nights(tmp_path, 1000, 30), tmp_path / "registry"
    nights.start(3)
    nights.add(spoil=in_cents)
    for _ in range(2):
        assert "partition day=4: column 'x3' is " in nights.retrain().json["reasons"][0]
        nights.add()
    listing = run("registry", "list", registry).out
    assert "reasons" in listing and "\nday=4      bad    1000  column 'x3' is " in listing

    result = run("retrain", write_job(tmp_path, data={"exclude": ["day=4"]}), "--json")
    assert (result.code, result.json["n_rows"]) == (0, 5000) and "matches 1 file" in result.err
    assert run("retrain", write_job(tmp_path)).code == 4

    wrong = run("registry", "accept", registry, "day=5")
    assert wrong.code == 2 and "the bad ones are day=4" in wrong.err
    listed = run("registry", "accept", registry, "day=4", "--json").json["partitions"]
    assert [p["state"] for p in listed] == ["sound"] * 3 + ["accepted"] + ["sound"] * 2
    assert nights.retrain().json["n_rows"] == 6000
    nights.add(spoil=in_cents)  # the change lasts
    assert nights.retrain().json["left_out"] == {}

    pd.read_parquet(nights.path(4), partitioning=None).assign(label=1).to_parquet(nights.path(4))
    assert list(nights.retrain().json["left_out"]) == ["day=4"]


def test_a_looser_limit_judges_again_without_a_read(tmp_path):
    nights = Nights(tmp_path, 1000, 30)
    nights.start(2)
    nights.add(50)
    assert nights.retrain().code == 4
    outcome = run("retrain", write_job(tmp_path, gate={"min_volume": 0}), "--json").json
    assert (outcome["action"], outcome["n_rows"], outcome["rows_read"]) == ("promoted", 2050, 0)


def test_a_first_run_finds_the_odd_one_out(tmp_path):
    for day in range(1, 6):
        write_day(tmp_path, day, 1000, flipped=day == 1, shops="ab" if day > 1 else ["new"])
    outcome = run("retrain", write_job(tmp_path, gate=SKIP), "--json").json
    assert list(outcome["left_out"]) == ["day=1"] and outcome["n_rows"] == 4000
    assert "shop=new" not in load_model(tmp_path / "registry").feature_names_


def test_flipped_labels_are_caught_though_the_model_is_weak(tmp_path):
    (tmp_path / "data").mkdir()
    job = write_job(tmp_path, data={"path": "data", "drop": None})
    for day in 1, 2:
        rng = np.random.default_rng(day)
        x = rng.normal(size=4000)
        rows = pd.DataFrame({"x": x, "label": (rng.logistic(size=4000) < 0.3 * x) ^ (day == 2)})
        rows.to_parquet(tmp_path / "data" / f"{day}.parquet")
        result = run("retrain", job)
    assert result.code == 4 and "2.parquet: the target 'label' has a correlation of -" in result.err
    assert "max_drift" not in result.err


def test_a_window_without_a_sound_day_keeps_the_current_model(tmp_path):
    job = write_job(tmp_path, data={"window": 1}, gate=SKIP)
    for day, code in (1, 0), (2, 4), (3, 0):
        write_day(tmp_path, day, 1000, flipped=day == 2)
        assert run("retrain", job).code == code


@pytest.mark.parametrize(("gate", "code"), [({}, 2), (SKIP, 0)])
def test_a_day_that_cannot_be_read(tmp_path, gate, code):
    write_day(tmp_path, 1, 500)
    run("retrain", job := write_job(tmp_path, gate=gate))
    write_day(tmp_path, 2, 500, drop=["amount", "x5"])
    result = run("retrain", job)
    assert result.code == code and "day=2" in result.err and "'x5'" in result.err
