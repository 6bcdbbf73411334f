"""One event, given as a dict, must score as a table's row does."""

import pickle
import warnings
from datetime import datetime
from decimal import Decimal
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import NotFittedError

from lss_dask import LSSClassifier, LSSRegressor
from lss_dask.engine import codec
from lss_dask.errors import InputError
from tests import logs

FRAME, NEW = logs.log().assign(flag=lambda f: f.age > 30), logs.log(60, 1).assign(flag=True)
MORE = [
    "country * price + flag",
    "bs(price, df=5) + poly(age, 2):country",
    "log(age) + I(where(price > 1, price, 0) ** 2) + I(country in ['DE', 'FR'])",
    "C(age) + C(floor(age / 10)):flag + offset(price)",
    "price + (1 + price | country)",
    "price | country^age",
    "words(query, buckets=16, pairs=True)",
]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def events(frame):
    return logs.table(frame).to_pylist()


def each(score):
    return np.concatenate(list(map(score, events(NEW))))


@pytest.mark.parametrize("terms", [*logs.TERMS, *MORE])
def test_every_term_scores_an_event_without_a_table(terms):
    model = LSSRegressor(formula=f"y ~ {terms}").fit(FRAME)
    expected = model.predict(NEW)
    for _ in range(3):  # the first events of each unusual kind give their warnings
        np.testing.assert_allclose(each(model.predict), expected, atol=1e-12)
    with patch.object(model, "_map", side_effect=AssertionError):
        np.testing.assert_allclose(each(model.predict), expected, atol=1e-12)
    arrays = {}
    assert codec.decode(codec.encode(model._model.schema, arrays), arrays) == model._model.schema


@pytest.mark.parametrize(
    ("target", "loss"), [("click", "logistic"), ("click", "probit"), ("country", "logistic")]
)
def test_classifiers_give_one_row_of_each_method(target, loss):
    model = LSSClassifier(loss=loss, formula=f"{target} ~ tags * price + bs(age, df=4)").fit(FRAME)
    for method in ("predict_proba", "predict_log_proba", "decision_function"):
        score = getattr(model, method)
        np.testing.assert_allclose(each(score), score(NEW), atol=1e-12)
    assert each(model.predict).tolist() == model.predict(NEW).tolist()


@cache
def model_of(levels, how):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"c": rng.choice(np.array(levels, object), 200), "x": rng.random(200)})
    frame["c"] = frame.c.map(lambda level: [level]) if how == "set" else frame.c
    options = {"hashed": ["c"], "hash_buckets": 64} if how == "hashed" else {}
    options |= {"na_values": ["-9", "gone"]} if how == "codes" else {}
    categorical = None if how == "hashed" else ["c"]
    model = LSSRegressor(categorical=categorical, read_options=options, drop_first=how == "codes")
    return model.fit(frame, rng.random(200))


LEVELS = [("a", "é", "NA", "true", None), (1, 3, 7), ("3.0", "1.5"), ("007", "3"), ("2024-01-01",)]
ODD = ["a", " a", "a\0", "e\u0301", "é", "NA", "True", "3", "3.0", "3.00", "007", "", "gone", "-9"]
ODD += ["2024-01-01 00:00:00", datetime(2024, 1, 1), "new", "\ufeffa", "a\xa0", "1.5", "inf"]
ODD += [
    None,
    np.nan,
    True,
    3,
    3.0,
    7,
    1.5,
    -9,
    -9.0,
    np.int8(3),
    np.float32(1.5),
    Decimal(3),
    np.inf,
]


@settings(max_examples=400, deadline=None, derandomize=True)
@given(
    st.sampled_from(LEVELS),
    st.sampled_from(["category", "hashed", "set", "codes"]),
    st.sampled_from(ODD) | st.text(max_size=3),
    st.sampled_from([0.5] * 30 + ODD),
)
def test_any_value_is_read_as_a_table_reads_it(levels, how, level, x):
    model, event = model_of(levels, how), {"c": [level, level] if how == "set" else level, "x": x}
    try:
        expected = model.predict(pd.DataFrame([event]))
    except InputError:
        with pytest.raises(InputError):
            model.predict(event)
        return
    for _ in range(3):
        assert model.predict(event) == pytest.approx(expected, abs=1e-12)


def test_a_new_level_and_a_missing_value_are_told_once_and_errors_always():
    frame = FRAME[["country", "price", "y"]]
    model = LSSRegressor().fit(frame, "y")
    for event, words in [
        ({"country": "XX", "price": 1.0}, "lacks"),
        ({"country": "DE", "price": None}, "filled"),
    ]:
        with pytest.warns(UserWarning, match=words):
            first = model.predict(event)
        with warnings.catch_warnings(action="error"):
            assert model.predict(event | {"other": object()}) == pytest.approx(first)
    strict = LSSRegressor(read_options={"missing": "error"}).fit(frame, "y")
    for scorer, event, words in 2 * [
        (model, {"country": "DE"}, "price"),
        (model, {"country": "DE", "price": [1.0, 2.0]}, "price"),
        (strict, {"country": "DE", "price": None}, "missing"),
    ]:
        with pytest.raises(InputError, match=words):
            scorer.predict(event)
    with pytest.raises(NotFittedError):
        LSSRegressor().predict({"price": 1.0})


def test_exposures_refits_and_pickles():
    frame = FRAME[["country", "age", "click"]].assign(years=np.linspace(0.1, 1, len(FRAME)))
    event, model = events(frame)[0], LSSRegressor(loss="poisson")
    for rows in (frame, frame[:100]):
        model.fit(rows, "click", exposure="years")
        assert model.predict(event) == pytest.approx(model.predict(frame[:1])[0])
    assert model.predict(event, exposure=1) == pytest.approx(10 * model.predict(event))
    assert pickle.loads(pickle.dumps(model)).predict(event) == model.predict(event)
    with pytest.raises(InputError, match="years"):
        model.predict(event | {"years": -1.0})
    model.fit(frame.drop(columns="years"), "click", exposure=frame.years)
    with pytest.raises(InputError, match="exposure"):
        model.predict(event)


def test_a_dict_of_columns_is_no_event_and_a_lone_list_is_one():
    model = LSSRegressor(formula="y ~ tags").fit(FRAME)
    expected = model.predict(pd.DataFrame({"tags": [["sale", "new"], []]}))
    np.testing.assert_allclose(model.predict({"tags": [["sale", "new"], []]}), expected)
    np.testing.assert_allclose(model.predict({"tags": {"sale", "new"}}), expected[:1])
    np.testing.assert_allclose(model.predict({"tags": []}), expected[1:])
