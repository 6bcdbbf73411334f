from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from lss_dask import LSSClassifier, LSSRegressor, block
from lss_dask.block import Block, Place
from lss_dask.report.diagnostics import Diagnose
from tests.days import make_day, run, write_day, write_job

NAME = "<script>alert('x')</script>"


class Page(HTMLParser):
    """The tags of a page, and the texts of each section."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts, self.section = [], set(), {}, "top"
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}
        self.section = dict(attributes).get("id", self.section)

    def handle_data(self, text):
        self.texts.setdefault(self.section, []).append(text.strip())


def report(tmp_path, *words):
    result = run("report", *words, "--out", tmp_path / "page.html", "--debug")
    assert result.code == 0, result.err
    return Page(tmp_path / "page.html")


@pytest.mark.parametrize(
    ("target", "loss"),
    [("label", "logistic"), ("label", "squared_hinge"), ("shop", "logistic"), ("x1", "huber")],
)
def test_users_text_stays_text(tmp_path, target, loss):
    frame = make_day(1, 800).rename(columns={"x0": NAME})
    frame["shop"] = frame["shop"].replace("b", '"><img src=x>')
    frame.to_parquet(data := tmp_path / "<b>.parquet")
    model = tmp_path / "<u>.lss"
    flags = f"--target={target} --loss={loss} --workers=0 --sample-size=300".split()
    assert run("train", data, "--out", model, *flags).code == 0
    page = report(tmp_path, model, data, "--workers=0", "--previous", model)
    assert any(text.startswith(NAME) for text in page.texts["coefficients"])
    assert not {"script", "img", "b", "u", "link"} & set(page.tags)
    assert not {"src", "href"} & page.attributes
    assert page.tags.count("svg") == 2 * 10 + (4 if target == "label" or loss == "huber" else 2)
    assert NAME in page.texts["effects"] and NAME in page.texts["columns"]
    assert target == "shop" or '"><img src=x>' in page.texts["columns"]


def test_a_planted_row_is_the_most_influential(tmp_path, monkeypatch):
    monkeypatch.setattr(block, "BLOCK_BYTES", 2**14)
    frame = make_day(1, 800)
    frame.loc[624, ["x2", "amount"]] = 60.0, -7.25
    frame.loc[5, "amount"] = None
    frame.to_parquet(data := tmp_path / "rows.parquet")
    flags = "--target=amount", "--loss=squared", "--workers=0"
    assert run("train", data, "--out", tmp_path / "m", *flags).code == 0
    texts = report(tmp_path, tmp_path / "m", data, "--workers=0").texts["influence"]
    row, features, target = texts[texts.index("sensitivity") + 1 :][:3]
    assert (row, target) == ("623", "-7.25") and features.startswith("x2: 60, ")
    assert "This needs rows: give DATA to" in report(tmp_path, tmp_path / "m").texts["fit"]
    assert run("report", tmp_path / "m", "--out", tmp_path / "m").code == 2
    assert run("report", tmp_path / "m", "--out", tmp_path / "p", "--workers=0").code == 2


def test_a_registrys_page_needs_no_data_and_shows_the_change(tmp_path):
    for day, options in enumerate([{}, {"shops": ["a", "new"]}, {"flipped": True}]):
        write_day(tmp_path, day, **options)
        run("retrain", write_job(tmp_path))
    page = report(tmp_path, tmp_path / "registry")
    change = [text for text in page.texts["change"] if text]
    assert change[0] == "Change from version 1" and "New features (1): shop=new" in change
    assert change[change.index("change in effect") + 1] == "shop=new"
    assert "loss on the same held-out rows" in change and "circle" in page.tags
    refused = report(tmp_path, tmp_path / "registry", "--model-version=3")
    assert any("Refused by the gate" in text for text in refused.texts["top"])
    texts = refused.texts["partitions"]
    losses = dict(text.split(": ") for text in texts if text.startswith("day=") and ": " in text)
    assert float(losses["day=2"]) > 3 * float(losses["day=0"]) > 1
    assert texts[texts.index("day=2") + 1] == "left out" and "max_drift" in " ".join(texts)


def test_diagnostics_agree_with_sorting_the_rows():
    frame = make_day(1, 20_000)
    X = frame.iloc[:, :8].to_numpy()
    for estimator, y in (LSSClassifier(), frame["label"]), (LSSRegressor(), frame["amount"] + 1e6):
        model = estimator.set_params(random_state=0).fit(X, y)._model
        rows, diagnose = Block(X, y.to_numpy()), Diagnose(model)
        halves = [diagnose(rows.take(part), Place()) for part in (slice(7000), slice(7000, None))]
        found = (halves[0] + halves[1]).figures(model, None)
        predicted = estimator.predict_proba(X)[:, 1] if model.classes else estimator.predict(X)
        groups = pd.qcut(predicted, 20)
        expected = y.groupby(groups, observed=True).mean()
        np.testing.assert_allclose(
            found["observed"], expected, rtol=0, atol=0.01 * np.ptp(expected)
        )
    counts = np.histogram(y - predicted, found["edges"])[0]
    np.testing.assert_allclose(found["shares"], counts / len(y), atol=5e-4)


def test_a_column_with_many_levels_takes_one_row(tmp_path):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"shop": random.integers(150, size=900), "x": random.normal(size=900)})
    model = LSSRegressor(categorical=["shop"]).fit(frame, frame.x + frame.shop % 5)
    model.save(tmp_path / "model.lss")
    cells = list(filter(None, report(tmp_path, tmp_path / "model.lss").texts["levels"]))
    added, levels = model.predict(frame.assign(x=0.0)), model.coef_[:-1]
    assert cells[-5:-3] == ["shop", str(frame.shop.nunique())]
    expected = [levels.min(), levels.max(), added.std()]
    assert list(map(float, cells[-3:])) == pytest.approx(expected, rel=1e-3)
