"""Relativities, and the workbook whose factors multiply to the prediction."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl import load_workbook

from lss_dask import LSSRegressor
from lss_dask.errors import InputError
from tests.summary.panel import fitted, panel
from tests.summary.workbook import rated

pytestmark = pytest.mark.filterwarnings("ignore::lss_dask.errors.InputWarning")
ROWS = panel().assign(
    age=lambda rows: (40 + 10 * rows.x).round(), years=lambda rows: rows.precision / 3
)
GAPS = ROWS.assign(
    age=ROWS.age.where(ROWS.index % 9 > 0), zone=ROWS.zone.where(ROWS.index % 11 > 0)
)


def test_a_level_has_its_coefficients_interval_and_its_rows():
    model = LSSRegressor("poisson", alpha=0, formula="poisson ~ C(zone, base='c') + log(age)")
    summary = model.fit(ROWS, exposure="years").summary(ROWS)
    found, table = summary.relativities(), summary.table[["coef", "lower", "upper"]]
    zone = found.loc["C(zone, base='c')"]
    assert_allclose(zone.iloc[:, :3], np.exp([*table[:2].to_numpy(), np.zeros(3)]))
    assert_allclose(zone[["rows", "exposure"]], ROWS.groupby("zone").years.agg(["size", "sum"]))
    age = found.loc["log(age)"]
    middle = np.quantile(ROWS.age, 0.5, weights=ROWS.years, method="inverted_cdf")
    assert list(age.index) == sorted(ROWS.age.unique()) and age.relativity[middle] == 1
    assert_allclose(age.loc[50.0].iloc[:3], (50 / middle) ** table.loc["log(age)"])
    grid = summary.relativities(most_values=10).loc["log(age)"]
    assert len(grid) <= 11 and grid.rows.sum() == len(ROWS) and grid.index[-1] == ROWS.age.max()


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "poisson ~ zone * bs(age, df=4) + member + log(size)"},
        {"formula": "poisson ~ s(age) + age:member + zone:C(year) - 1"},
        {"formula": "poisson ~ s(age, by=zone) + zone + (1 + age | firm)", "tol": 1e-5},
        {"formula": "poisson ~ sqrt(age) + log(age) + zone | firm"},
        {"formula": "poisson ~ 1"},
        {"read_options": {"features": ["zone", "age", "member"]}},
        {"read_options": {"features": ["zone", "age"]}, "drop_first": True, "alpha": 0},
    ],
    ids=str,
)
def test_the_workbooks_factors_multiply_to_the_prediction(tmp_path, options):
    model = LSSRegressor("poisson", **options)
    model.fit(GAPS, None if "formula" in options else "poisson", exposure="years")
    model.summary(GAPS).write_rating_table(tmp_path / "rates.xlsx")
    rows = GAPS.replace({"zone": {"c": "new"}, "firm": {3: 99}})
    assert_allclose(
        rated(tmp_path / "rates.xlsx", rows) * rows.years, model.predict(rows), rtol=1e-9
    )


def test_odds_are_rated_too(tmp_path):
    model = fitted("logistic", "zone + age", ROWS)
    model.summary(ROWS).write_rating_table(tmp_path / "odds.xlsx")
    assert_allclose(rated(tmp_path / "odds.xlsx", ROWS), np.exp(model.decision_function(ROWS)))


def test_random_effects_have_their_own_intervals():
    model = fitted("poisson", "x + (1 | firm)", ROWS, alpha="estimate", tol=1e-8)
    found = model.summary(ROWS).relativities().xs("(1 | firm)")
    assert_allclose(np.log(found.relativity), model.effects_["firm"])
    assert_allclose(
        np.log(found.upper / found.relativity), 1.96 * model.effect_errors_["firm"], rtol=1e-4
    )


def test_too_many_values_give_a_grid_and_a_warning(tmp_path):
    rows = panel(30_000)
    model = fitted("poisson", "bs(x, df=5)", rows, tol=1e-8)
    with pytest.warns(UserWarning, match="x has too many values"):
        model.summary(rows).write_rating_table(tmp_path / "grid.xlsx")
    first, grid = pd.read_excel(tmp_path / "grid.xlsx", None, header=None).values()
    grid = grid[1:-1].astype(float)
    found = first[1][0] * np.exp(np.interp(rows.x, grid[0], np.log(grid[1])))
    assert_allclose(found, model.predict(rows), rtol=5e-3)


def test_users_text_stays_text(tmp_path):
    levels = ["=1+1", "+SUM(A1)", "@x", "#N/A", "007", "a\x01b", "_x0041_"]
    rows = pd.DataFrame({name: np.resize(levels, 700) for name in ("=A1", "a/b" * 12, "a?b" * 12)})
    model = LSSRegressor("poisson").fit(rows, np.arange(700) % 3)
    model.summary(rows, np.arange(700) % 3).write_rating_table(path := tmp_path / "t.xlsx")
    book, archive = load_workbook(path), zipfile.ZipFile(path)
    assert not any(b"<f>" in archive.read(name) for name in archive.namelist())
    assert (
        len({name.lower() for name in book.sheetnames}) == 4
        and max(map(len, book.sheetnames)) == 31
    )
    cells = [row[0] for row in book["=A1"]]
    assert {cell.data_type for cell in cells} == {"s"}
    assert {*levels[:5], "=A1"} < {cell.value for cell in cells}


def test_a_set_has_no_table():
    rows = ROWS.assign(tags=[[zone] for zone in ROWS.zone])
    with pytest.raises(InputError, match="'tags' is a set"):
        fitted("poisson", "tags", rows, alpha=1e-3).summary(rows).relativities()
