"""Names, levels and labels stay text, whatever they hold."""

import string
from unicodedata import is_normalized

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from lss_dask import LSSClassifier, LSSRegressor
from lss_dask.data.names import fold
from tests.export.runtimes import ROW, assert_scores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MARKS = [*"'\"`\\;%?:$^{}[]()", "--", "/*", "*/", "%s", "${x}", "$$", "\\'", "{0}", "\\u0041"]
WORDS = ["é", "e\u0301", "ß", "İ", "Ж", "漢", "😀", "\u202e", "a\nb", "a\r\nb", "a\tb", " ", "NULL"]
TEXTS = st.lists(
    st.sampled_from(MARKS) | st.sampled_from(WORDS) | st.sampled_from(string.ascii_letters),
    min_size=1,
    max_size=5,
).map("".join)
NAMES = st.lists(TEXTS.filter(str.strip), min_size=3, max_size=3, unique_by=fold)
LEVELS = st.lists(TEXTS, min_size=3, max_size=6, unique=True)
STATEMENT = "'); DROP TABLE scored; --"


@settings(max_examples=15)
@given(NAMES, LEVELS)
@example(['a"; --', "b` /*", "prediction"], [STATEMENT, "\\", "\\" + STATEMENT])
@example(["v_1", "V_2", "_n0"], ["'", "''", "x\x01\x7f\x85y"])
def test_any_text(runtime, names, levels):
    assume(ROW not in names)
    assume(runtime.name != "spark" or not any("${" in name for name in names))  # refused
    if runtime.name not in ("duckdb", "postgres"):  # the others cannot mend accents of both forms
        assume(all(is_normalized("NFC", text) or is_normalized("NFD", text) for text in levels))
    n = len(levels)
    table = pa.table([levels * 2, np.arange(2.0 * n), np.linspace(1, 2, 2 * n)], names)
    known = table.filter(np.arange(2 * n) % n > 0)  # the first level is unseen
    y = np.arange(len(known)) ** 2
    model = LSSRegressor("poisson", alpha=0.1, categorical=names[:1])
    assert_scores(runtime, model.fit(known, y, exposure=names[2]), table)
    labels = [f"<{level}>" for level in levels] * 2
    assert_scores(runtime, LSSClassifier(alpha=0.01).fit(table, labels), table)


def test_a_nul_within_a_level(runtime):
    table = pa.table({"c": ["a", "a\0b", "b"]})
    model = LSSRegressor().fit(table, [1.0, 5.0, 2.0])
    assert_scores(runtime, model, table.take([0, 2]) if runtime.name == "postgres" else table)


def test_postgres_with_old_escapes(postgres):
    table = pa.table({"c": ["\\", "\\'", "\\n", " \u2003x"]})
    model = LSSRegressor().fit(table, [1.0, 5.0, 2.0, 9.0])
    postgres.connection.execute("SET standard_conforming_strings = off")
    try:
        assert_scores(postgres, model, table)
    finally:
        postgres.connection.execute("RESET standard_conforming_strings")


def test_spark_sees_no_variable_or_quote():
    model = LSSRegressor().fit(pa.table({"a`b": ["${env:HOME}", "it's\\"]}), [1.0, 2.0])
    text = model.to_sql("spark")
    assert "`a``b`" in text and r"'\u0024{env:HOME}'" in text and r"'it\u0027s\\'" in text


@pytest.mark.parametrize(
    ("dialect", "names", "message"),
    [
        ("spark", ["${x}", "b"], "cannot quote"),
        ("duckdb", ["a\0", "b"], "cannot quote"),
        ("sqlite", ["age", "Age"], "for one"),
        ("postgres", ["x" * 63 + "a", "x" * 63 + "b"], "for one"),
    ],
)
def test_names_that_a_dialect_cannot_hold(dialect, names, message):
    model = LSSRegressor().fit(pa.table([[1.0, 2.0], [3.0, 5.0]], names), [1.0, 2.0])
    with pytest.raises(ValueError, match=message):
        model.to_sql(dialect)


def test_a_column_that_is_not_there_is_an_error(database):
    model = LSSRegressor().fit(pa.table({"zone": ["a", "b"]}), [1.0, 2.0])
    with pytest.raises(Exception, match="zone"):
        database.score(model, pa.table({"other": ["a"]}))
