"""The summary, intervals, lift and rating tables on the command line."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lss_dask import load_model, load_summary
from tests.days import run
from tests.summary.panel import fitted, panel
from tests.summary.workbook import rated

pytestmark = pytest.mark.filterwarnings("ignore::lss_dask.errors.InputWarning")
ROWS = panel().assign(tag=lambda rows: "<b>" + rows.year.astype(str))
MODEL = fitted("poisson", "zone + x + log(size)", ROWS, "precision")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    MODEL.save("m.lss")


def ok(*words):
    result = run(*words)
    assert result.code == 0, result.err
    return result


def test_the_command_gives_what_python_gives():
    flags = "--cluster=firm", "--weight-type=analytic", "--small-sample=fixest", "--level=0.9"
    asked = "--test=zone=b = zone=c, x = 0", "--covariance", "--relativities", "--marginal-effects"
    result = ok("summary", "m.lss", "rows.csv", *flags, *asked, "--out=s.lss", "--json")
    assert result.err.count("is read as CSV") == 1
    options = {"cluster": "firm", "weight_type": "analytic", "small_sample": "fixest", "level": 0.9}
    found, expected = result.json, MODEL.summary(ROWS, **options)
    tables = {"table": expected.table, "relativities": expected.relativities()}
    for name, table in (tables | {"marginal_effects": expected.marginal_effects(ROWS)}).items():
        assert_allclose(pd.DataFrame(found[name])[table.columns], table, rtol=1e-6)
    assert_allclose(found["covariance"], expected.covariance, rtol=1e-6)
    assert found["statistics"] == pytest.approx(expected.statistics.to_dict())
    test = expected.test("zone=b = zone=c", "x = 0")
    assert found["tests"][0]["p_value"] == pytest.approx(test.p_value)

    assert ok("summary", "s.lss", "rows.csv", *asked, "--json").json == found
    text = ok("summary", "s.lss", *asked[:3]).out
    assert text.startswith(str(load_summary("s.lss"))) and "Relativities:" in text
    ok("predict", "s.lss", "rows.csv", "--keep=firm", "--out=p.parquet")
    assert_allclose(pd.read_parquet("p.parquet").iloc[:, 1:], expected.predict(ROWS), rtol=1e-6)


def test_many_classes_and_a_local_cluster():
    fitted("logistic", "zone ~ x", ROWS).save("many.lss")
    flags = "--covariance", "--marginal-effects", "--test=x", "--workers=1"
    assert "x[b]" in ok("summary", "many.lss", "rows.csv", *flags).out


def test_the_design_matrix_is_written():
    ok("predict", "m.lss", "rows.csv", "--design-matrix", "--out=d.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv("d.csv"), MODEL.design_matrix(ROWS), check_dtype=False
    )


def test_lift_and_actual_against_expected():
    flags = "--lift", "--by=tag,x", "--groups=5"
    found = ok("evaluate", "m.lss", "rows.csv", *flags, "--json").json
    assert_allclose(pd.DataFrame(found["lift_table"]).iloc[:, 1:], MODEL.lift_table(ROWS, groups=5))
    for by, records in found["actual_vs_expected"].items():
        expected = MODEL.actual_vs_expected(ROWS, by=by, groups=5)
        assert_allclose(pd.DataFrame(records).set_index("level"), expected)
    assert "Actual against expected by tag:" in ok("evaluate", "m.lss", "rows.csv", *flags).out
    ok("report", "m.lss", "rows.csv", "--by=tag", "--out=r.html")
    with open("r.html") as file:
        page = file.read()
    top = MODEL.lift_table(ROWS).iloc[-1]
    assert f"actual {top.actual:.4g}, expected {top.expected:.4g}" in page
    assert 'id="lorenz"' in page and "&lt;b&gt;7" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("summary m.lss", "training rows as DATA"),
        ("summary s.lss --errors=robust", "--errors was fixed"),
        ("summary s.lss rows.csv", "only then"),
        ("summary s.lss --marginal-effects", "only then"),
        ("summary s.lss --weight=copies", "need DATA"),
        ("summary s.lss --test=y", "'y' in 'y' is not a coefficient"),
        ("summary s.lss --rating-table=r.csv", "must end in .xlsx"),
        ("summary m.lss rows.csv --out=m.lss", "would be overwritten"),
        ("summary m.lss rows.csv --cluster=none", "'none'"),
        ("summary rows.csv rows.csv", "not a lss-dask-model file"),
        ("predict m.lss rows.csv --interval=mean --out=p.csv", "needs a summary"),
        ("predict s.lss rows.csv --interval=observation --out=p.csv", "needs the squared loss"),
        ("evaluate m.lss rows.csv --groups=3", "only with --lift or --by"),
        ("evaluate m.lss rows.csv --by=none", "'none', which --by needs"),
        ("report m.lss --by=zone --out=r.html", "--by needs DATA"),
    ],
)
def test_what_cannot_be_done_is_refused(words, message):
    MODEL.summary(ROWS).save("s.lss")
    result = run(*words.split())
    assert result.code == 2 and message in result.err


def test_from_a_csv_of_policies_to_a_rating_table(public_data):
    data = public_data / "csv/freMTPL2freq.csv.gz"
    curves = "s(DrivAge) + s(VehAge) + s(BonusMalus) + log(Density)"
    formula = f"ClaimNb ~ {curves} + C(VehPower) + VehBrand + VehGas + Region"
    ok("train", data, "--loss=poisson", "--formula", formula, "--exposure=Exposure", "--out=f.lss")
    assert "s(DrivAge)" in ok("summary", "f.lss", data, "--rating-table=rates.xlsx").out
    ok("predict", "f.lss", data, "--out=p.parquet")
    rows, predicted = pd.read_csv(data), pd.read_parquet("p.parquet").prediction
    assert_allclose(rated("rates.xlsx", rows) * rows.Exposure, predicted, rtol=1e-6)
    ranked = rows.iloc[np.argsort(load_model("f.lss").predict(rows, exposure=1.0))]
    curve = (ranked[name].cumsum() / ranked[name].sum() for name in ("ClaimNb", "Exposure"))
    gini = ok("evaluate", "f.lss", data, "--json").json["gini"]
    assert gini == pytest.approx(1 - 2 * np.trapezoid(*curve), abs=1e-4)
