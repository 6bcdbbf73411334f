"""Every kind of table follows one rule, in Python and on the command line."""

import gc
import json
import threading
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, PoissonRegressor

from lss_dask import LSSClassifier, LSSRegressor, block, coefficient_table, load_model
from lss_dask.cli.main import main
from tests.estimators.tables import FILES, FORMS, FRAMES

pytestmark = pytest.mark.filterwarnings("ignore:.*(missing|dropped)")


def policies(seed=0, n=300, gaps=0.1, levels=3):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.normal(4, 1, n),
            "zone": rng.choice([f"z{k}" for k in range(levels)], n),
            "cars": rng.integers(0, 4, n),
            "band": rng.choice([10, 9, 30], n),
            "urban": rng.random(n) < 0.4,
            "w": rng.uniform(0.5, 2, n),
            "years": rng.uniform(0.2, 1, n),
        }
    )
    table["claims"] = rng.poisson(table["years"] * np.exp(0.2 * table["age"])).astype(float)
    for name in "age", "zone", "claims":
        table.loc[rng.random(n) < gaps, name] = None
    return table


def by_hand(table):
    """The rows with a target, and their features, by pandas alone."""
    rows = table.dropna(subset="claims")
    X = rows[["age", "zone", "cars", "band", "urban"]]
    X = X.fillna({"age": rows["age"].mean(), "zone": "(missing)"})
    return rows, pd.get_dummies(X, columns=["zone", "band"], prefix_sep="=").astype(float)


def command(capsys, *words):
    code = main([*map(str, words), "--workers", "0"])
    return code, *capsys.readouterr()


@settings(max_examples=6)
@given(st.integers(0, 999), st.integers(40, 400), st.sampled_from([0, 0.15]), st.integers(1, 9))
def test_every_form_gives_one_model(tmp_path_factory, seed, n, gaps, levels):
    folder, table = tmp_path_factory.mktemp("forms"), policies(seed, n, gaps, levels)
    rows, X = by_hand(table)
    weight = rows["w"] * rows["years"]  # the same objective as rates, up to the weights' sum
    alpha = 0.01 * rows["w"].sum() / weight.sum()
    peer = PoissonRegressor(alpha=alpha, solver="newton-cholesky", tol=1e-13)
    peer.fit(X, rows["claims"] / rows["years"], weight)
    estimator = LSSRegressor("poisson", alpha=0.01, tol=1e-13, categorical=["band"])
    models = [
        clone(estimator).fit(form(table, folder), "claims", "w", exposure="years")
        for form in FORMS.values()
    ]
    flags = "--target claims --weight w --exposure years --categorical band --loss poisson"
    for form in FILES.values():
        words = f"{flags} --alpha 0.01 --tol 1e-13 --workers 0 --out {folder}/m.lss".split()
        assert main(["train", form(table, folder), *words]) == 0
        models.append(load_model(folder / "m.lss"))
    first = models[0]
    found = pd.Series(first.coef_, list(first.feature_names_))
    np.testing.assert_allclose(found[X.columns], peer.coef_, atol=1e-7)
    assert len(found) == X.shape[1]
    expected = peer.predict(X) * rows["years"]
    for model, form in zip(models, [*reversed(FORMS.values()), *FRAMES.values()], strict=False):
        assert model.feature_names_ == first.feature_names_
        np.testing.assert_allclose(model.coef_, first.coef_, rtol=0, atol=1e-9)
        predicted = np.asarray(model.predict(form(table, folder)))
        np.testing.assert_allclose(predicted[rows.index], expected, rtol=1e-6)
        assert model.score(form(table, folder)) == pytest.approx(first.score(table), abs=1e-9)
    first.save(folder / "python.lss")
    scoring = f"predict {folder}/python.lss {folder}/t.csv --workers 0 --out {folder}/p.parquet"
    assert main(scoring.split()) == 0
    written = pd.read_parquet(folder / "p.parquet")["prediction"]
    np.testing.assert_allclose(written, first.predict(table), rtol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_labels_and_values_beside_a_table(form, tmp_path):
    table = policies(gaps=0)
    labels, X = np.where(table["claims"] > 1, "many", "few"), table[["age", "zone"]]
    peer = LogisticRegression(tol=1e-12, solver="newton-cholesky")
    peer.fit(pd.get_dummies(X), labels, table["w"])
    apart = LSSClassifier(tol=1e-13).fit(FORMS[form](X, tmp_path), labels, table["w"])
    whole = FORMS[form](X.assign(y=labels), tmp_path)
    named = LSSClassifier(tol=1e-13).fit(whole, "y", table["w"].to_numpy())
    for model in apart, named:
        assert model.classes_.tolist() == ["few", "many"]
        np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-7)
        expected = peer.predict_log_proba(pd.get_dummies(X))
        np.testing.assert_allclose(model.predict_log_proba(whole), expected, atol=1e-7)
        accuracy = peer.score(pd.get_dummies(X), labels)
        assert model.score(whole, "y", 1) == model.score(whole, labels, 1) == accuracy


@pytest.mark.parametrize("form", FORMS)
def test_what_is_filled_dropped_or_unknown_is_told(form, tmp_path):
    table = policies().assign(day=pd.Timestamp("2024-01-31"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = LSSRegressor().fit(FORMS[form](table, tmp_path), "claims")
        np.asarray(model.predict(FORMS[form](table.assign(zone="moon"), tmp_path)))
    told = "\n".join(str(warning.message) for warning in caught)
    for words in (
        "'day' is left out",
        "training mean: age",
        "no value for the target",
        "nothing: zone",
    ):
        assert words in told
    assert model.details_["data"]["dropped_rows"] == table["claims"].isna().sum()
    with pytest.raises(ValueError, match=r"column 'claims': the target is missing"):
        LSSRegressor(read_options={"missing": "error"}).fit(FORMS[form](table, tmp_path), "claims")


@pytest.mark.parametrize("form", FORMS)
def test_rows_of_weight_zero_give_no_level_class_or_mean(form, tmp_path):
    table = policies()[["age", "zone", "w"]].assign(y=["a", "b"] * 150)
    junk = pd.DataFrame({"age": [1e9], "zone": ["moon"], "w": [0.0], "y": ["c"]})
    both = FORMS[form](pd.concat([junk, table], ignore_index=True), tmp_path)
    right, found = (LSSClassifier(tol=1e-13).fit(t, "y", "w") for t in (table, both))
    assert (found.feature_names_, list(found.classes_)) == (right.feature_names_, ["a", "b"])
    np.testing.assert_allclose(found.coef_, right.coef_, atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_columns_are_matched_by_name(form, tmp_path):
    table = policies(gaps=0)[["age", "cars", "w"]]
    model = LSSRegressor(alpha=0).fit(FORMS[form](table, tmp_path), 3 * table["age"] - table["w"])
    shuffled = FORMS[form](table[["w", "cars", "age"]].assign(other="x"), tmp_path)
    np.testing.assert_allclose(model.predict(shuffled), 3 * table["age"] - table["w"])
    with pytest.raises(ValueError, match="no column 'cars'"):
        model.predict(FORMS[form](table.rename(columns={"cars": "vans"}), tmp_path))


LABELS = [[7, 3, 5], [0, 1, 2], [("a", 1), ("a", 2), ("b", 1)], ["a", 2, 3.5]]


@pytest.mark.parametrize("form", ["pandas", "dask"])
@pytest.mark.parametrize("labels", [*LABELS, pd.date_range("2024-01-01", periods=3)], ids=str)
def test_labels_that_are_not_text(labels, form, tmp_path):
    if form == "dask" and isinstance(labels[0], tuple):
        pytest.skip("Dask frames have no MultiIndex")
    X = np.random.default_rng(0).normal(size=(50, 3))
    table = pd.DataFrame(X, columns=pd.Index(labels))
    LSSRegressor(alpha=0).fit(FRAMES[form](table), X @ [1, 2, 3]).save(tmp_path / "m.lss")
    model = load_model(tmp_path / "m.lss")
    assert model.feature_names_ == ["x0", "x1", "x2"] and not hasattr(model, "feature_names_in_")
    for rows in FRAMES[form](table.iloc[:, ::-1]), X:
        np.testing.assert_allclose(model.predict(rows), X @ [1, 2, 3])
    with pytest.raises(ValueError, match="has no column"):
        model.predict(table.set_axis([*labels[:2], 99], axis=1))
    named = LSSRegressor(alpha=0).fit(FRAMES[form](table), labels[2] if labels[0] != "a" else "a")
    assert named.n_features_in_ == 2


def test_a_repeated_name_is_refused():
    table = policies()[["age", "cars", "age"]]
    with pytest.raises(ValueError, match="more than one column named 'age'"):
        LSSRegressor().fit(table, "cars")


def test_categories_in_an_array_and_a_baseline():
    table = policies(gaps=0)
    X, y = table[["age", "band"]].to_numpy(), table["age"] + 2 * (table["band"] == 30)
    for rows in X, da.from_array(X, 100):
        model = LSSRegressor(alpha=0, categorical=[1], drop_first=True).fit(rows, y)
        assert model.feature_names_ == ["x0", "x1=10", "x1=30"]
        np.testing.assert_allclose(model.coef_, [1, 0, 2], atol=1e-9)
        np.testing.assert_allclose(model.predict(rows), y)


def test_a_category_of_numbers_as_the_target_keeps_its_numbers():
    table = policies(gaps=0).astype({"band": "category"})
    for form in "pandas", "arrow":
        assert LSSClassifier().fit(FRAMES[form](table), "band").classes_.tolist() == [9, 10, 30]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"read_options": {"delimeter": ";"}}, "no key 'delimeter'"),
        ({"read_options": {"delimiter": ";"}}, r'read_options\["delimiter"\] does not apply'),
        ({"categorical": ["bnad"]}, "no column 'bnad', which `categorical` needs"),
        ({"categorical": [1]}, "takes columns' names"),
    ],
)
def test_bad_reading_options(options, message):
    with pytest.raises(ValueError, match=message):
        LSSRegressor(**options).fit(policies(), "claims")


def test_read_options_serve_the_files_and_keep_no_secret(tmp_path):
    table = policies(gaps=0)
    table.to_csv(tmp_path / "a.csv", sep="^", index=False)
    options = {"delimiter": "^", "drop": ["w"], "storage_options": {"secret": "hunter2hunter2"}}
    model = LSSRegressor(read_options=options).fit([tmp_path / "a.csv"], "claims")
    assert "w" not in model.feature_names_in_
    model.save(tmp_path / "m.lss")
    assert b"hunter2" not in (tmp_path / "m.lss").read_bytes()
    loaded = load_model(tmp_path / "m.lss")
    np.testing.assert_allclose(loaded.predict(tmp_path / "a.csv"), loaded.predict(table))


def test_a_lazy_prediction_keeps_its_scratch_files_until_it_goes(tmp_path):
    table, scratch = policies(gaps=0), tmp_path / "scratch"
    path = FILES["csv"](table, tmp_path)
    model = LSSRegressor(read_options={"scratch": str(scratch)}).fit(path, "claims")
    assert not list(scratch.iterdir())
    lazy = model.predict(path)
    np.testing.assert_allclose(lazy.compute(), model.predict(table))
    del lazy
    gc.collect()
    assert not list(scratch.iterdir())


def test_values_given_to_a_fit_are_asked_for_later(tmp_path, capsys):
    table = policies(gaps=0)
    X, y, years = table[["age"]], table["claims"], table["years"]
    estimator = LSSRegressor("poisson", alpha=0, tol=1e-12)
    offset = clone(estimator).fit(X, y, offset=np.log(years))
    exposure = clone(estimator).fit(X, y, exposure=years)
    weighted = clone(estimator).fit(X, y, table["w"])
    np.testing.assert_allclose(
        offset.predict(X, exposure=years), exposure.predict(X, np.log(years))
    )
    for model, word in (offset, "offset"), (exposure, "exposure"), (weighted, "sample_weight"):
        with pytest.raises(ValueError, match=word):
            coefficient_table(model, X, y)
    with pytest.raises(ValueError, match="fitted with an exposure"):
        exposure.predict(X)
    with pytest.warns(UserWarning, match="fitted with an offset"):
        np.testing.assert_allclose(offset.predict(X), exposure.predict(X, exposure=1))
    with pytest.warns(UserWarning, match="fitted with weights"):
        weighted.score(X, y)
    exposure.save(tmp_path / "m.lss")
    words = "evaluate", tmp_path / "m.lss", FILES["csv"](table, tmp_path), "--json"
    code, _, log = command(capsys, *words)
    assert code == 2 and "--exposure" in log
    code, out, _ = command(capsys, *words, "--exposure", "years")
    assert json.loads(out) == pytest.approx(exposure.evaluate(X, y, exposure=years))


def test_one_weight_for_all_rows_counts_as_copies():
    table = policies(gaps=0)[["age", "claims"]]
    twice = LSSRegressor().fit(pd.concat([table, table]), "claims")
    assert LSSRegressor().fit(table, "claims", 2).coef_ == pytest.approx(twice.coef_, rel=1e-9)


def test_a_model_remembers_how_numbers_were_written(tmp_path, capsys):
    lines = [f"{n:,}\t{n % 7},5\t{2 * n}".replace(",", ".", n >= 1000) for n in range(900, 1100)]
    (tmp_path / "a.tsv").write_text("visits\trate\tspend\n" + "\n".join(lines))
    (tmp_path / "b.tsv").write_text("visits\trate\n1.020\t4\n980\t5\n")
    (tmp_path / "c.csv").write_text("visits,rate\n1.020,4\n980,5\n")
    model = LSSRegressor(alpha=0).fit(tmp_path / "a.tsv", "spend")
    np.testing.assert_allclose(model.predict(tmp_path / "b.tsv"), [2040, 1960])
    with pytest.raises(ValueError, match="decimal or a thousands mark"):
        model.predict(tmp_path / "c.csv")


def test_train_takes_several_places(tmp_path, capsys):
    table = policies(gaps=0)
    table[:100].to_parquet(tmp_path / "a.parquet")
    table[100:].to_parquet(tmp_path / "b.parquet")
    flags = f"--target claims --loss squared --json --out {tmp_path}/m.lss".split()
    _, out, _ = command(capsys, "train", tmp_path / "a.parquet", tmp_path / "b*.parquet", *flags)
    assert json.loads(out)["objective"] == pytest.approx(
        LSSRegressor().fit(table, "claims").objective_
    )


@pytest.mark.parametrize("solver", ["appm", "sampled-newton"])
@pytest.mark.parametrize("columns", [["cars", "w"], ["age", "zone", "w"]], ids=["plain", "text"])
@pytest.mark.parametrize("form", ["dask", "lazy polars"])
def test_passes_are_the_reads_of_a_lazy_frame(form, columns, solver, monkeypatch):
    monkeypatch.setattr(block, "BLOCK_BYTES", 40_000)
    table, sizes, lock = policies(n=6000)[columns], [], threading.Lock()

    def read(start):
        with lock:
            sizes.append(1000)
        return table[start : start + 1000]

    def source(with_columns, predicate, n_rows, batch_size):
        return (pl.from_pandas(read(s)).select(with_columns or pl.all()) for s in starts)

    starts = range(0, len(table), 1000)
    if form == "dask":
        rows = dd.from_delayed([dask.delayed(read)(s) for s in starts], meta=table[:0])
    else:
        rows = pl.io.plugins.register_io_source(source, schema=pl.from_pandas(table).schema)
        monkeypatch.setattr(pl.LazyFrame, "collect", _refuse_to_load(pl.LazyFrame.collect))
    model = LSSRegressor("huber", solver=solver, sample_size=1000).fit(rows, "w")
    assert sum(sizes) == (model.n_passes_ if form == "dask" else 1) * len(table)
    assert solver == "appm" or model.n_passes_ == 1 + ("zone" in columns)


def _refuse_to_load(collect):
    def guarded(*arguments, **keywords):
        frame = collect(*arguments, **keywords)
        assert len(frame) < 6000
        return frame

    return guarded


@pytest.mark.parametrize("form", FORMS)
def test_partial_fit_admits_new_levels_and_classes(form, tmp_path):
    table = policies(gaps=0)[["age", "zone"]].assign(y=["b", "c", "c"] * 100)
    later = table.assign(y=["a", "b", "c"] * 100, zone=["moon", "z0"] * 150)
    model = LSSClassifier(solver="sampled-newton", random_state=0)
    for part in table, later:
        model.partial_fit(FORMS[form](part, tmp_path), "y")
    whole = LSSClassifier().fit(pd.concat([table, later]), "y")
    np.testing.assert_allclose(model.predict_proba(later), whole.predict_proba(later), atol=5e-3)


def test_vectors_from_another_shuffle_are_refused():
    table = policies(gaps=0)
    areas = pd.DataFrame({"cars": range(4), "area": [1.0, 5, 2, 3]})
    joined = dd.from_pandas(table, 6).merge(dd.from_pandas(areas, 4), on="cars", broadcast=False)
    joined["y"] = 2 * joined["age"]
    with pytest.raises(ValueError, match="different orders"):
        LSSRegressor().fit(joined[["age", "area"]].values, joined["y"].values)
    model = LSSRegressor(alpha=0).fit(joined[["age", "area"]], joined["y"])
    np.testing.assert_allclose(model.coef_, [2, 0], atol=1e-9)


def test_an_array_and_a_series_that_dask_splits_differently(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 20))).add_prefix("c")
    dd.from_pandas(table.assign(y=2 * table["c1"]), npartitions=12).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    model = LSSRegressor(alpha=0).fit(frame[["c0", "c1"]].values, frame["y"])
    np.testing.assert_allclose(model.coef_, [0, 2], atol=1e-9)


def test_score_counts_an_unknown_label_as_wrong():
    X, y = np.arange(40.0)[:, None], np.repeat(["a", "b"], 20)
    for labels, other in (y, "c"), ((y == "b") * 1, 7):
        model = LSSClassifier().fit(X, labels)
        with pytest.warns(UserWarning, match="count as wrong"):
            assert model.score(X, np.append(labels[:-10], [other] * 10)) == 0.75


def test_labels_that_json_cannot_hold_are_stored_as_text(tmp_path):
    X = np.arange(60.0)[:, None]
    model = LSSClassifier().fit(X, pd.qcut(X[:, 0], 3))
    with pytest.warns(UserWarning, match="stored as their text"):
        model.save(tmp_path / "m.lss")
    assert list(load_model(tmp_path / "m.lss").predict(X)) == list(map(str, model.predict(X)))


def test_polars_integers_of_128_bits_are_numbers():
    table = pl.DataFrame({"a": pl.Series(range(9), dtype=pl.Int128), "y": range(0, 18, 2)})
    assert LSSRegressor(alpha=0).fit(table, "y").coef_ == pytest.approx([2])
