"""A natural guess works, or gets a message that says what to type."""

import re

import numpy as np
import pandas as pd
import pytest

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table
from lss_dask.cli.main import main
from lss_dask.errors import InputError
from tests.warned import said

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"income": RNG.lognormal(3, 1.2, 400), "years": RNG.uniform(0.1, 1, 400)})
ROWS["claims"] = RNG.poisson(ROWS.years)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command, and returns what it logged."""
    monkeypatch.chdir(tmp_path)
    ROWS.assign(outcome=np.where(ROWS.claims, "claimed", "quiet")).to_csv("rows.csv", index=False)

    def logged(command):
        assert main(command.split()) == 0
        return capsys.readouterr().err

    return logged


def test_a_number_as_the_exposure(run):
    model = LSSRegressor("poisson").fit(ROWS, "claims", exposure="years")
    model.save("m.lss")
    predict = "predict m.lss rows.csv --out p.csv --workers 0 --exposure"
    assert "'income': for that value in every row, write 1.0" in run(f"{predict} 1")
    assert "warning" not in run(f"{predict} 1.0")
    assert pd.read_csv("p.csv").prediction.to_numpy() == pytest.approx(
        model.predict(ROWS, exposure=1)
    )


def test_the_modelled_class_is_named(run):
    words = "for the class 'quiet', against 'claimed'"
    train = "train rows.csv --formula outcome~income --loss logistic --out m.lss --workers 0"
    assert words in run(train) and words in run("export m.lss --out m.csv")
    run("report m.lss --out m.html")
    with open("m.html") as page:
        assert words in page.read().replace("&#39;", "'")
    model = LSSClassifier(alpha=0, formula="outcome ~ income").fit("rows.csv")
    assert words in coefficient_table(model, "rows.csv").attrs["modelled"]


@pytest.mark.parametrize("terms", ["income", "poly(income, 2)"])
def test_a_report_without_data_keeps_to_a_columns_sign(run, terms):
    LSSRegressor(formula=f"claims ~ {terms}").fit(ROWS).save("m.lss")
    run("report m.lss --out m.html")
    with open("m.html") as page:
        (chart,) = re.findall(r'<svg[^>]*by income".*?</svg>', page.read(), re.DOTALL)
    labels = re.findall(r'text-anchor="middle"[^>]*>(\W?\d[^<]*)<', chart)
    assert labels and all(label[0].isdigit() for label in labels)


@pytest.mark.parametrize("name", ["user_id", "customerID", "IDpol", "id", "zip", "Unnamed: 0"])
def test_an_id_is_no_number(name):
    rows = ROWS.assign(**{name: np.arange(400), "paid": 1.0 * ROWS.index, "valid": 2.0})
    assert re.findall("column '(.*?)'", said(LSSRegressor().fit, rows, "claims")[1]) == [name]
    assert not said(LSSRegressor(read_options={"numeric": [name]}).fit, rows, "claims")[1]


def test_values_beside_a_frame_are_doubted():
    X = ROWS.drop(columns="claims")
    assert "predicts itself" in said(LSSRegressor().fit, ROWS, ROWS.claims)[1]
    assert "y.loc[X.index]" in said(LSSRegressor().fit, X, ROWS.claims.sort_values())[1]
    model, text = said(LSSRegressor().fit, X, ROWS.claims)
    assert not text and "takes no y" in said(model.predict, X, ROWS.claims)[1]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: LSSRegressor().fit("claims ~ income", ROWS), "formula="),
        (lambda: LSSRegressor().fit(ROWS, "claims ~ income"), "formula="),
        (lambda: LSSRegressor("claims ~ income").fit(ROWS), "formula="),
        (lambda: LSSRegressor("logistic").fit(ROWS, "claims"), "use LSSClassifier"),
        (lambda: LSSRegressor(formula="claims ~ factor(years)").fit(ROWS), r"C\(x\)"),
        (lambda: LSSRegressor(formula="claims ~ I(years %% 2)").fit(ROWS), "a % b"),
    ],
)
def test_messages_say_what_to_type(call, words):
    with pytest.raises(InputError, match=words):
        call()
