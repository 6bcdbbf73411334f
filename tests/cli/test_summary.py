"""What `train` says at its end."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.metrics import d2_tweedie_score, log_loss, r2_score

from lss_dask import load_model
from tests.days import make_day, run


def train(tmp_path, rows, *flags):
    rows.to_parquet(data := tmp_path / "rows.parquet")
    return run("train", data, "--out", tmp_path / "m.lss", "--workers=0", *flags)


def events(result):
    assert result.code == 0, result.err
    return {entry["event"]: entry for entry in map(json.loads, result.err.splitlines())}


@pytest.mark.parametrize("more", [[], ["--cv=3"], ["--l1-ratio=1", "--alpha=0.01"]], ids=str)
def test_quality_and_leading_coefficients(tmp_path, more):
    rows = make_day(1).drop(columns="amount")
    flags = "--target=label", "--loss=logistic", "--log-format=json", "--json"
    result = train(tmp_path, rows, *flags, *more)
    said, fitted = events(result), load_model(tmp_path / "m.lss")
    loss = log_loss(rows.label, fitted.predict_proba(rows))
    null = log_loss(rows.label, np.full(len(rows), rows.label.mean()))
    assert [said["quality"][key] for key in ("log_loss", "explained")] == pytest.approx(
        [loss, 1 - loss / null], rel=1e-5
    )
    assert said["coefficients"]["message"].splitlines()[2].split()[0] in ("x0", "x7")
    assert result.json["passes"] == result.json["history"][-1]["pass"]


def test_figures_from_a_sample_are_marked_and_near(tmp_path):
    rows = make_day(1, 30_000).drop(columns="label")
    rows["amount"] = np.random.default_rng(0).poisson(np.exp(rows.x0 / 2))
    flags = "--target=amount", "--loss=poisson", "--log-format=json", "--sample-size=3000"
    quality = events(train(tmp_path, rows, *flags))["quality"]
    share = d2_tweedie_score(rows.amount, load_model(tmp_path / "m.lss").predict(rows), power=1)
    assert quality["explained"] == pytest.approx(share, abs=0.04)
    assert quality["estimated"] == ["explained"] and "about" in quality["message"]


@pytest.mark.parametrize("flag", ["--absorb=id", "--categorical=id"])
def test_many_levels_take_few_lines(tmp_path, flag):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.arange(15_000) // 3, "x": rng.normal(size=15_000)})
    rows["y"] = rows.x + np.sin(rows.id) + rng.normal(size=15_000)
    result = train(tmp_path, rows, "--target=y", "--loss=squared", flag, "--log-format=json")
    said, predicted = events(result), load_model(tmp_path / "m.lss").predict(rows)
    assert len(said["coefficients"]["message"].splitlines()) <= 12
    assert said["quality"]["rmse"] == pytest.approx(np.std(rows.y - predicted), rel=1e-5)
    assert said["quality"]["explained"] == pytest.approx(r2_score(rows.y, predicted), rel=1e-5)


def test_term_tests_and_statistics(tmp_path):
    rows = make_day(1)[["x0", "shop", "label"]]
    result = train(tmp_path, rows, "--target=label", "--loss=logistic", "--level=0.9", "--json")
    details, peer = result.json["details"], smf.logit("label ~ x0 + shop", rows).fit(disp=0)
    chi2 = peer.wald_test_terms(scalar=True).table.statistic["shop"]
    assert details["term_tests"][1]["chi2"] == pytest.approx(chi2, rel=1e-5)
    assert details["fit_statistics"]["aic"] == pytest.approx(peer.aic)
    assert details["coefficient_table"][0]["lower"] == pytest.approx(peer.conf_int(0.1)[0]["x0"])
    assert "Wald tests" in result.err and f"AIC {peer.aic:.7g}" in result.err


@pytest.mark.parametrize("more", [[], ["--features=x0"]], ids=str)
def test_a_misspelt_cluster_is_found_before_the_fit(tmp_path, more):
    flags = "--target=label", "--loss=logistic", "--cluster=shpo"
    result = train(tmp_path, make_day(1, 100), *flags, *more)
    assert result.code == 2 and "'shpo', which --cluster needs" in result.err
    assert "shop" in result.err and "--drop" not in result.err
