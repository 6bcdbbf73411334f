import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from lss_dask import LSSRegressor
from lss_dask.data.columns.combined import combine
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "arrow": lambda frame, path: frame.to_feather(path),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
}


@pytest.fixture
def trade():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "exporter": random.choice(["DE", "FR", "US"], 300),
            "year": random.integers(2001, 2005, 300),
            "x": random.normal(size=300).round(3),
        }
    )
    return frame.assign(y=(frame.x + frame.year % 3 * (frame.exporter == "FR")).round(3))


def fitted(X, *categorical):
    return LSSRegressor(categorical=list(categorical), alpha=1e-3, random_state=0).fit(X, "y")


@pytest.mark.parametrize("kind", [*WRITERS, "frame"])
def test_a_combination_is_the_column_that_one_would_make_by_hand(trade, tmp_path, kind):
    by_hand = trade[["x", "y"]].assign(pair=trade.exporter + "^" + trade.year.astype(str))
    expected, X = fitted(by_hand, "pair"), trade
    if kind != "frame":
        WRITERS[kind](trade, X := tmp_path / f"trade.{kind}")
    found = fitted(X, "exporter^year")
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-6)
    assert found._model.schema.feature_names[1] == "exporter^year=DE^2001"
    for rows in (X, trade.astype({"year": float}).iloc[:, ::-1]):
        np.testing.assert_allclose(found.predict(rows), expected.predict(by_hand), atol=1e-6)


def test_the_parts_are_stored_and_are_features_only_if_named(trade):
    schema = fitted(trade, "exporter^year", "year")._model.schema
    stored = Schema.from_json(json.loads(json.dumps(schema.to_json())))
    assert stored == schema and stored.inputs[-1].parts == ("exporter", "year")
    assert stored.input_names == ["year", "x", "exporter^year"]
    assert stored.source_names == ["year", "x", "exporter"]


def test_a_real_column_of_that_name_wins(trade):
    schema = fitted(
        trade.assign(**{"exporter^year": trade.year % 2}), "exporter^year"
    )._model.schema
    assert schema.inputs[-1].parts is None and schema.inputs[-1].width == 2


@pytest.mark.parametrize(
    ("word", "problem"),
    [("exporter^yaer", "no column 'yaer'"), ("year^year", "with itself"), ("year^y", "the target")],
)
def test_a_wrong_combination_is_refused(trade, word, problem):
    with pytest.raises(InputError, match=problem):
        fitted(trade, word)


def test_different_values_never_make_one_level_and_a_gap_makes_none():
    columns = ["a^", "a", "a\\", "", "a"], ["b", "^b", "b", "b", ""], ["c"] * 5
    found = combine([pa.array(column).dictionary_encode() for column in columns]).to_pylist()
    assert found == ["a\\^^b^c", "a^\\^b^c", "a\\\\^b^c", "", ""]


def test_a_combination_alone_is_converted_appended_and_scored(trade, tmp_path, command):
    trade = trade.assign(y=trade.year % 3 * (trade.exporter == "FR")).drop(columns="x")
    trade[trade.year < 2004].to_csv(first := tmp_path / "a.csv", index=False)
    trade[trade.year == 2004].to_csv(second := tmp_path / "b.csv", index=False)
    trade[["year", "exporter"]].to_csv(new := tmp_path / "new.csv", index=False)
    store, model, out = tmp_path / "s.zarr", tmp_path / "m.lss", tmp_path / "p.csv"
    flags = "--out", store, "--target=y", "--categorical=exporter^year"
    for words in (
        ("convert", first, *flags),
        ("convert", second, *flags, "--append"),
        ("train", store, "--out", model, "--loss=squared", "--alpha=1e-8"),
        ("predict", model, new, "--out", out),
    ):
        result = command(*words)
        assert result.code == 0, result.err
    np.testing.assert_allclose(pd.read_csv(out).prediction, trade.y, atol=1e-4)
