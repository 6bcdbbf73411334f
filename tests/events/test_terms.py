"""Sets, words, date parts and bands against pandas and scikit-learn, from every source."""

import pickle
import zlib
from datetime import UTC, datetime
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

import lss_dask
from lss_dask import LSSClassifier, LSSRegressor, load_model
from lss_dask.data.columns.cells import Spelling
from lss_dask.data.columns.sets import conform_set
from lss_dask.data.formula.dates import PARTS, date_part, zone_named
from lss_dask.data.levels.tokens import Tokens, words_of
from lss_dask.errors import InputError
from tests.days import run
from tests.logs import TERMS, ZONE, counts, dummies, log, ridge_predictions, sets, table
from tests.nights import counting_rows
from tests.warned import said

pytestmark = pytest.mark.filterwarnings("ignore::lss_dask.errors.InputWarning")
FRAME = log()
ALL = f"C(tags) + C(codes) + words(query) + C(weekday(ts, tz='{ZONE}')) + price"


def all_parts(f):
    return [sets(f.tags), sets(f.codes), counts(f["query"]), dummies(f.ts.dt.weekday), f.price]


@pytest.mark.parametrize("terms", TERMS)
def test_each_term_gives_the_predictions_of_scikit_learn(terms, tmp_path):
    model = LSSRegressor(formula=f"y ~ {terms}").fit(FRAME)
    expected = ridge_predictions(TERMS[terms](FRAME), FRAME.y)
    np.testing.assert_allclose(model.predict(FRAME), expected, atol=1e-6)
    model.save(tmp_path / "m.lss")
    for again in (load_model(tmp_path / "m.lss"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(again.predict(table(FRAME)), model.predict(FRAME))
        assert again._model.schema.to_json()["version"] == 5


def source(kind, frame, folder):
    if kind == "parquet":
        pq.write_table(table(frame), path := folder / "log.parquet", row_group_size=70)
    elif kind == "small files":
        (path := folder / "log").mkdir()
        for start in range(0, len(frame), 100):
            frame[start : start + 100].to_parquet(path / f"{start}.parquet")
    elif kind == "arrow":
        pyarrow.feather.write_feather(table(frame), path := folder / "log.arrow", chunksize=90)
    elif kind == "jsonl":
        frame.to_json(path := folder / "log.jsonl", orient="records", lines=True, date_format="iso")
    elif kind == "dask":
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_pandas(frame, 5)
    else:
        return pl.from_arrow(table(frame)).lazy() if kind == "lazy" else pl.from_arrow(table(frame))
    return path


SOURCES = ["parquet", "small files", "arrow", "jsonl", "dask", "polars", "lazy"]


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_model(kind, tmp_path):
    frame = FRAME.assign(tags=[None] * 130 + [[]] * 130 + FRAME.tags[260:].tolist())
    data = source(kind, frame, tmp_path)
    model = LSSRegressor(formula=f"y ~ {ALL}").fit(data)
    expected = ridge_predictions(all_parts(frame), frame.y)
    np.testing.assert_allclose(model.predict(data), expected, atol=1e-6)


@pytest.mark.parametrize("kind", SOURCES)
def test_lists_are_categories_without_a_formula(kind, tmp_path):
    data, options = source(kind, FRAME, tmp_path), {"features": ["tags", "codes", "price"]}
    model = LSSRegressor(categorical=["tags", "codes"], drop_first=True, read_options=options)
    expected = ridge_predictions([sets(FRAME.tags), sets(FRAME.codes), FRAME.price], FRAME.y)
    np.testing.assert_allclose(model.fit(data, "y").predict(data), expected, atol=1e-6)
    assert "tags=🔥" in model.feature_names_
    if kind == "parquet":
        assert model.n_passes_ == 1


def test_hashed_sets_count_their_distinct_levels_by_bucket():
    def hashed(cells, width):
        rows = [[zlib.crc32(level.encode()) % width for level in cell] for cell in cells]
        return np.array([np.bincount(np.array(row, int), minlength=width) for row in rows])

    options = {"features": ["tags"], "hashed": ["tags"], "hash_buckets": 3}
    model = LSSRegressor(read_options=options).fit(FRAME, "y")
    expected = ridge_predictions([hashed([set(cell or ()) for cell in FRAME.tags], 3)], FRAME.y)
    np.testing.assert_allclose(model.predict(FRAME), expected, atol=1e-6)
    model = LSSRegressor(formula="y ~ words(query, buckets=5)").fit(FRAME)
    words = FRAME["query"].fillna("").astype(object).str.lower().str.findall(r"\w+")
    expected = ridge_predictions([hashed(words, 5)], FRAME.y)
    np.testing.assert_allclose(model.predict(FRAME), expected, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"sample_size": 200}])
def test_a_classifier_with_weights_and_a_missing_number(options, tmp_path):
    frame = FRAME.assign(w=FRAME.age / 30, price=FRAME.price.where(FRAME.age > 12))
    model = LSSClassifier(formula=f"click ~ {ALL}", tol=1e-13, random_state=0, **options)
    model.fit(source("parquet", frame, tmp_path), sample_weight="w")
    X = np.column_stack(all_parts(frame.fillna({"price": frame.price.mean()})))
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, frame.click, frame.w)
    np.testing.assert_allclose(model.predict_proba(frame), peer.predict_proba(X), atol=1e-6)


def test_sets_beside_absorbed_effects_have_the_errors_of_explicit_columns():
    model = LSSRegressor(formula="y ~ C(tags) + price | country", alpha=0).fit(FRAME)
    plain = pd.DataFrame(sets(FRAME.tags)).add_prefix("t").join(FRAME[["price", "country", "y"]])
    peer = LSSRegressor(absorb="country", alpha=0).fit(plain, "y")
    ours, theirs = lss_dask.coefficient_table(model, FRAME), lss_dask.coefficient_table(peer, plain)
    np.testing.assert_allclose(ours.to_numpy(float), theirs.to_numpy(float), rtol=1e-6)


def test_sets_go_with_paths_estimated_penalties_and_partial_fit():
    frame = FRAME.assign(price=FRAME.price.where(FRAME.age > 12))[["tags", "price", "y"]]
    assert lss_dask.regularization_path(
        LSSRegressor(categorical=["tags"]), frame, "y", alphas=3, cv=3
    )
    plain = frame.drop(columns="price")
    estimated = LSSRegressor(categorical=["tags"], alpha="estimate").fit(plain, "y")
    assert estimated.effects_["tags"].idxmax() == "sale"
    grown = LSSRegressor(categorical=["tags"]).partial_fit(plain[:3], "y")
    grown.partial_fit(plain[3:4], "y").partial_fit(plain[4:], "y")
    expected = ridge_predictions([sets(plain.tags)], plain.y)
    np.testing.assert_allclose(grown.predict(plain), expected, atol=1e-6)


def test_the_command_line_trains_converts_and_reports(tmp_path):
    FRAME.drop(columns=["tags", "codes"]).to_csv(path := tmp_path / "log.csv", index=False)
    flags = ["--target", "y", "--features", "piped,price", "--separator", "piped=|"]
    flags += ["--no-default-na"]
    assert run("convert", path, "--out", tmp_path / "log.zarr", *flags).code == 0
    for data, own in ((path, flags), (tmp_path / "log.zarr", [])):
        done = run("train", data, "--loss", "squared", "--out", tmp_path / "m.lss", *own)
        assert done.code == 0, done.err
        parts = [*TERMS["C(piped, sep='|')"](FRAME), FRAME.price]
        found = load_model(tmp_path / "m.lss").predict(FRAME)
        np.testing.assert_allclose(found, ridge_predictions(parts, FRAME.y), atol=1e-6)
    formula = f"click ~ {ALL} + hour(ts) + cut(age, [18, 25]) + C(tags):price"
    data = source("parquet", FRAME, tmp_path)
    LSSClassifier(formula=formula).fit(data).save(tmp_path / "m.lss")
    done = run("report", tmp_path / "m.lss", data, "--out", tmp_path / "r.html")
    assert done.code == 0, done.err
    page = (tmp_path / "r.html").read_text()
    assert all(text in page for text in ("🔥", "école", "(18, 25]", "hour(ts)"))


def test_a_zone_is_kept_from_the_fit():
    model = LSSRegressor(formula="y ~ C(hour(ts))").fit(FRAME)
    in_utc = FRAME.assign(ts=FRAME.ts.dt.tz_convert("UTC").dt.as_unit("ns"))
    np.testing.assert_array_equal(model.predict(in_utc), model.predict(FRAME))
    found, warning = said(model.predict, in_utc.assign(ts=in_utc.ts.dt.tz_localize(None)))
    np.testing.assert_array_equal(found, model.predict(FRAME))
    assert "'ts' has no time zone" in warning
    seconds = FRAME.assign(ts=FRAME.ts.astype("int64") / 1e6)
    other = LSSRegressor(formula=f"y ~ C(hour(from_unixtime(ts), tz='{ZONE}'))").fit(seconds)
    np.testing.assert_allclose(other.coef_, model.coef_)


def test_bands_are_named_and_ordered_and_a_missing_value_has_its_own():
    frame = FRAME.assign(age=FRAME.age.where(FRAME.index > 9))
    model = LSSRegressor(formula="y ~ C(cut(age, [18, 25.5, 100]), base='(18, 25.5]')").fit(frame)
    levels = [name.partition("=")[2] for name in model.feature_names_]
    assert levels == ["(-inf, 18]", "(25.5, 100]", "(missing)"]


@pytest.mark.parametrize(
    ("terms", "problem"),
    [
        ("hour(price)", "from_unixtime"),
        ("hour(country)", "row 1, column 'country.*not a date"),
        ("hour(ts, tz='Mars/Olympus')", "not a time zone"),
        ("hour(from_unixtime(age * 1e12))", "seconds since 1970"),
        ("words(tags)", "holds lists"),
        ("words(log(age))", "only a column"),
        ("cut(age, [25, 18])", "rising order"),
        ("log(cut(age, [18]))", "only inside C"),
        ("C(tags, base='new')", "several levels"),
        ("price | tags", "lists"),
        ("price + (1 | tags)", "several levels"),
        ("ts", r"weekday\(ts\)"),
    ],
)
def test_what_makes_no_sense_is_refused(terms, problem):
    with pytest.raises(InputError, match=problem):
        LSSRegressor(formula=f"y ~ {terms}").fit(FRAME)


def test_an_impossible_date_and_unexpected_lists_are_placed():
    days = pd.DataFrame({"day": ["2024-02-28"] * 40 + ["2024-02-30"], "y": np.arange(41.0)})
    with pytest.raises(InputError, match=r"row 41.*2024-02-30"):
        LSSRegressor(formula="y ~ weekday(day)").fit(days)
    model = LSSRegressor(formula="y ~ country").fit(FRAME)
    with pytest.raises(InputError, match="'country': it holds lists"):
        model.predict(FRAME.assign(country=FRAME.tags))
    assert (
        "'tags' is left out: it holds lists"
        in said(model.set_params(formula=None).fit, FRAME[["tags", "age", "y"]], "y")[1]
    )


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.none() | st.text("aB_ é\u0301İΣ-🔥\t7", max_size=12), max_size=8), st.booleans())
def test_a_column_is_split_as_each_of_its_texts_is(texts, pairs):
    tokens = Tokens(None, True, pairs, True)
    found = conform_set(pa.array(texts, pa.string()), tokens, "q", Spelling()).to_pylist()
    for text, own in zip(texts, found, strict=True):
        words = words_of(text or "")
        both = words + [" ".join(words[k : k + 2]) for k in range(len(words) - 1) if pairs]
        assert sorted(own or ()) == sorted(both) and (own is None) == (not (text or "").strip())


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.integers(-(2**31), 2**32), min_size=1, max_size=9),
    st.sampled_from(["UTC", ZONE, "Australia/Lord_Howe", "Asia/Kathmandu", "+05:45"]),
)
def test_the_parts_of_many_times_are_those_of_each(seconds, zone):
    times = [datetime.fromtimestamp(s, UTC).astimezone(zone_named(zone)) for s in seconds]
    for part, of_one in PARTS.items():
        assert date_part(part, np.array(seconds, float), zone).tolist() == list(map(of_one, times))


def test_words_are_split_once_however_many_passes_a_fit_takes(tmp_path, monkeypatch):
    (folder := tmp_path / "data" / "day=1").mkdir(parents=True)
    (spills := tmp_path / "spills").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(spills))
    rows = log(30_000).rename(columns={"click": "label"})
    rows.to_parquet(folder / "part.parquet", row_group_size=10_000)
    model, fits = (
        LSSClassifier(
            formula="label ~ words(query, buckets=5000) + tags", sample_size=2000, random_state=0
        ),
        [],
    )
    for policy in ("auto", "never"):
        with dask.config.set({"lss_dask.cache": policy}), counting_rows() as counts:
            fits.append(model.fit(folder.parent).coef_)
        assert model.n_passes_ > 3 and not list(spills.iterdir())
        assert counts[1] == len(rows) * (2 if policy == "auto" else model.n_passes_)
    np.testing.assert_array_equal(*fits)


def test_the_stored_model_of_a_log_still_scores_the_same():
    model = lss_dask.load_model(Path(__file__).parents[1] / "fixtures/model-v1-schema-v5.lss")
    event = {
        "tags": ["sale", "🔥"],
        "piped": "new| a b",
        "query": "Cheap shoes",
        "ts": "2024-03-31 01:30Z",
        "age": 30,
    }
    for rows in (event, [event]):
        assert model.predict(rows) == pytest.approx(3.1513051985, abs=1e-9)
    assert model.evaluate(log())["n_rows"] == len(
        log().query("price > 0 and piped > '' and query > ''").dropna()
    )
