"""Sets, words, date parts and bands in SQL, on the raw table."""

import duckdb
import numpy as np
import pandas as pd
import pytest

from lss_dask import LSSRegressor
from lss_dask.errors import InputError
from tests.export.runtimes import assert_scores
from tests.logs import TERMS, ZONE, log, table

pytestmark = pytest.mark.filterwarnings("ignore::lss_dask.errors.InputWarning")
FRAME = log(200)
REFUSING_SETS = ("duckdb", "spark", "sqlite")
HASHED = ["words(query, buckets=7)", "words(query, pairs=True, binary=True, buckets=16)"]


def fitted(terms, frame=FRAME, **options):
    return LSSRegressor(formula=f"y ~ {terms}", **options).fit(table(frame))


@pytest.fixture
def lists(database):
    if database.name == "sqlite":
        pytest.skip("SQLite has neither lists nor time zones")
    return database


@pytest.mark.parametrize("terms", [*TERMS, *HASHED])
def test_each_term_scores_as_predict_does(lists, terms):
    assert_scores(lists, fitted(terms), table(log(120, seed=1)))


def test_bands_are_exported_everywhere(runtime):
    frame = FRAME.assign(age=FRAME.age.where(FRAME.index % 9 > 0))
    model = fitted("cut(age, [18, 25, 40]) * price", frame)
    assert_scores(runtime, model, table(frame[["age", "price"]]))


@pytest.mark.parametrize(
    "options",
    [
        {"categorical": ["tags", "codes"], "read_options": {"features": ["tags", "codes"]}},
        {"read_options": {"features": ["tags"], "hashed": ["tags"], "hash_buckets": 4}},
        {"read_options": {"features": ["piped"], "separators": {"piped": "|"}, "na_values": "NA"}},
    ],
)
def test_sets_without_a_formula(lists, options):
    assert_scores(lists, LSSRegressor(**options).fit(table(FRAME), "y"), table(log(90, seed=2)))


def test_case_and_marks_follow_unicode(lists):
    texts = ["ΟΔΟΣ οδος", "İSTANBUL istanbul", "हिन्दी भाषा", "東京 タワー", "ÉCOLE", "a_b 1️⃣ ❤️", ""]
    frame = pd.DataFrame({"query": texts * 3, "y": np.arange(21.0) % 7})
    model = fitted("words(query)", frame)
    words = [name.partition("=")[2] for name in model.feature_names_]
    assert {"οδοσ", "istanbul", "हिन्दी", "東京", "école", "a_b"} < set(words) and len(words) == 9
    assert_scores(lists, model, table(frame))


def test_a_large_vocabulary_goes_to_the_lookup_table(lists):
    rng = np.random.default_rng(0)
    texts = [" ".join(f"w{k}" for k in rng.integers(1500, size=6)) for _ in range(600)]
    frame = pd.DataFrame({"query": [*texts, None], "y": rng.normal(size=601)})
    model = fitted("words(query)", frame)
    assert len(model.lookup_table()) > 1000 and len(model.to_sql("duckdb", lookup="t")) < 2000
    assert_scores(lists, model, table(frame[-40:]), lookup="vocabulary")


def test_times_of_each_type_in_any_session_zone(lists):
    model, rows = fitted("C(hour(ts)) + weekday(ts)"), FRAME[:80].copy()
    rows.loc[3, "ts"] = pd.NaT
    expected, utc = model.predict(table(rows)), rows.ts.dt.tz_convert("UTC")
    spellings = [
        rows.ts,
        rows.ts.dt.strftime("%Y-%m-%dT%H:%M:%S%z"),
        utc.dt.strftime("%Y-%m-%dT%H:%MZ"),
        utc.dt.strftime("%Y-%m-%d %H:%M:%S.%f UTC"),
        utc.dt.strftime("%Y-%m-%d %H:%M:%S"),
        *[utc.dt.tz_localize(None)] * (lists.name != "spark"),  # whose loader gives it a zone
    ]
    run = lists.session.sql if lists.name == "spark" else lists.connection.execute
    run("SET TIME ZONE 'America/New_York'")
    try:
        for ts in spellings:
            np.testing.assert_allclose(model.predict(table(rows.assign(ts=ts))), expected)
            assert_scores(lists, model, table(rows.assign(ts=ts)), expected)
    finally:
        run("SET TIME ZONE 'UTC'")


def test_missing_sets_are_void_where_predict_refuses_them(lists):
    whole = FRAME.dropna().query("query != ''")
    model = fitted("C(tags) + words(query)", whole, read_options={"missing": "error"})
    expected = pd.Series(model.predict(table(whole)), whole.index).reindex(FRAME.index)
    assert_scores(lists, model, table(FRAME), expected)


@pytest.mark.parametrize("name", ["log.csv", "log.jsonl", "log.parquet"])
def test_duckdb_scores_the_raw_file(tmp_path, name):
    path, terms = tmp_path / name, f"words(query) + C(hour(ts, tz='{ZONE}')) + "
    if name == "log.csv":
        FRAME.drop(columns=["tags", "codes"]).to_csv(path, index=False)
    elif name == "log.jsonl":
        FRAME.to_json(path, orient="records", lines=True, date_format="iso")
    else:
        FRAME.to_parquet(path)
    terms += "C(piped, sep='|')" if name == "log.csv" else "C(tags) + C(codes)"
    model = LSSRegressor(formula=f"y ~ {terms}").fit(path)
    found = duckdb.sql(f"SELECT {model.to_sql('duckdb')} FROM '{path}'").fetchall()
    np.testing.assert_allclose(np.ravel(found), model.predict(path), rtol=1e-9)


@pytest.mark.parametrize(
    ("terms", "named"),
    [("C(tags)", r"C\(tags\)"), ("words(query)", r"words\(query\)"), ("hour(ts)", "'ts'")],
)
def test_what_a_format_cannot_express_is_refused_by_name(terms, named):
    model = fitted(terms)
    for export in (model.to_onnx, lambda: model.to_sql("sqlite")):
        with pytest.raises(InputError, match=named):
            export()


@pytest.mark.parametrize("name", ["user", "Current_Date"])
@pytest.mark.parametrize("terms", ["{}", "{}:country", "words({})"])
def test_a_column_that_is_named_as_a_function_is_looked_up_or_refused(database, name, terms):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: [f"u{k}" for k in range(1200)] * 2, "country": "DE"})
    model = fitted(terms.format(name), frame.assign(y=rng.normal(size=2400)))
    rows = table(frame[1:40].replace({"u3": "new", "u4": None}))
    if "words" in terms and database.name in REFUSING_SETS:
        with pytest.raises(InputError, match=name):
            model.to_sql(database.name, lookup="levels")
    else:
        assert_scores(database, model, rows, lookup="levels")
