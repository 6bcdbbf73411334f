"""`where` and missing="drop" keep the rows that pandas and DuckDB keep, and read no others."""

from unittest.mock import patch

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lss_dask
from lss_dask import LSSRegressor, load_model
from lss_dask.data.binary import parquet_rows
from lss_dask.errors import InputError
from tests.days import run
from tests.events.test_terms import SOURCES, source
from tests.logs import log, table
from tests.warned import said

pytestmark = pytest.mark.filterwarnings("ignore::lss_dask.errors.InputWarning")
FRAME = log()
WHERE = "country == 'DE' and price > 0"
KEPT = FRAME.query(WHERE)


def filtered(where=WHERE, formula="y ~ log(price) + C(tags)", **options):
    return LSSRegressor(formula=formula, read_options={"where": where, **options})


@pytest.mark.parametrize("kind", SOURCES)
def test_a_filter_gives_the_fit_to_the_rows_that_meet_it(kind, tmp_path):
    data = source(kind, FRAME, tmp_path)
    model, warning = said(filtered().fit, data)
    peer = filtered(None).fit(KEPT)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-8)
    assert f"left out {len(FRAME) - len(KEPT)} rows" in warning
    assert model.details_["data"]["filtered_rows"] == len(FRAME) - len(KEPT)
    assert model.score(data) == pytest.approx(peer.score(KEPT))


@pytest.mark.parametrize("kind", ["polars", "dask", "parquet"])
def test_plain_numbers_are_filtered_too_and_all_rows_are_scored(kind, tmp_path):
    frame, options = FRAME[["age", "price", "y"]], {"where": "price > 0", "drop": ["price"]}
    data = source(kind, frame, tmp_path)
    peer = LSSRegressor(alpha=0).fit(kept := frame.query("price > 0").drop(columns="price"), "y")
    for model in (
        LSSRegressor(alpha=0, read_options=options).fit(data, "y"),
        LSSRegressor(alpha=0, read_options=options).fit(frame[["age", "price"]], frame.y),
    ):
        np.testing.assert_allclose(model.predict(frame[["age"]]), peer.predict(frame[["age"]]))
        np.testing.assert_allclose(
            lss_dask.coefficient_table(model, data), lss_dask.coefficient_table(peer, kept)
        )


@pytest.mark.parametrize("kind", SOURCES)
def test_rows_with_missing_values_are_dropped_and_counted(kind, tmp_path):
    frame = FRAME.assign(price=FRAME.price.where(FRAME.age > 15), y=FRAME.y.where(FRAME.age < 58))
    whole, formula = frame.dropna(subset=["price", "tags", "y"]), "y ~ exp(price) + C(tags)"
    model, warning = said(
        filtered(None, formula, missing="drop").fit, source(kind, frame, tmp_path)
    )
    np.testing.assert_allclose(model.coef_, filtered(None, formula).fit(whole).coef_, atol=1e-8)
    assert f"dropped {len(frame) - len(whole)} rows" in warning
    assert f"price ({frame.price.isna().sum()})" in warning
    assert len(model.predict(frame)) == len(frame)


def test_a_column_that_is_no_feature_drops_no_row():
    frame = FRAME[["age", "y"]].assign(note=[None, *map("n{}".format, range(599))])
    with pytest.raises(InputError, match="would drop rows for 'note'"):
        LSSRegressor(read_options={"missing": "drop"}).fit(frame, "y")


_ATOMS = st.sampled_from(
    [
        *(f"n {op} {k}" for op in ("<", "<=", "==", "!=", ">") for k in (3, 11)),
        *("7 >= n", "x > 0.5", "x + n < 6", "t == 'b'", "t != 'a'", "t in ('a', 'c')", "flag"),
        *("n in (2, 9)", "day >= '2024-01-06'", "day < '2024-01-03 12:00'", "k == 1", "k < 1"),
    ]
)
_CONDITIONS = st.recursive(
    _ATOMS,
    lambda inner: (
        st.builds("not ({})".format, inner)
        | st.builds("({}) {} ({})".format, inner, st.sampled_from(["and", "or"]), inner)
    ),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def sorted_table(tmp_path_factory):
    rng, folder, i = np.random.default_rng(0), tmp_path_factory.mktemp("sorted"), np.arange(120)
    frame = pd.DataFrame({"n": i // 8, "x": rng.random(120), "t": np.repeat(list("abc"), 40)})
    frame["day"], frame["flag"] = pd.Timestamp("2024") + pd.to_timedelta(2 * i, "h"), i > 70
    frame = frame.convert_dtypes().mask(rng.random(frame.shape) < 0.1).assign(y=i + 1.0)
    for k in range(3):
        (folder / f"k={k}").mkdir()
        pq.write_table(table(frame[k::3]), folder / f"k={k}" / "a.parquet", row_group_size=5)
    return folder


@settings(max_examples=70, derandomize=True, deadline=None)
@given(where=_CONDITIONS)
def test_a_filter_keeps_the_rows_that_sql_keeps(sorted_table, where):
    query = f"SELECT count(*), avg(y) FROM '{sorted_table}/*/*.parquet' WHERE {where}"
    count, mean = duckdb.sql(query).fetchall()[0]
    if not count:
        with pytest.raises(InputError, match="where"):
            filtered(where, "y ~ 1").fit(sorted_table)
        return
    model = filtered(where, "y ~ 1").fit(sorted_table)
    assert (model.details_["data"]["rows"], model.intercept_) == (count, pytest.approx(mean))


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_other_partitions_are_not_opened(tmp_path, ending):
    for (country, month), rows in FRAME.groupby(["country", FRAME.ts.dt.strftime("%m")]):
        (folder := tmp_path / f"country={country}" / f"month={month}").mkdir(parents=True)
        if (country, month) in (("DE", "03"), ("DE", "10")):
            getattr(rows[["price", "y"]], f"to_{ending}")(folder / f"a.{ending}", index=False)
        else:
            (folder / f"a.{ending}").write_bytes(b'\0"any read of this fails')
    model, warning = said(filtered(f"{WHERE} and month in [3, 10]", "y ~ price").fit, tmp_path)
    peer = filtered(None, "y ~ price").fit(KEPT[KEPT.ts.dt.month.isin([3, 10])])
    np.testing.assert_allclose(model.coef_, peer.coef_)
    assert "files that it did not read" in warning


def test_row_groups_outside_the_range_are_not_decoded(tmp_path):
    frame, seen = FRAME.sort_values("ts"), set()
    pq.write_table(table(frame), path := tmp_path / "log.parquet", row_group_size=100)

    def read_rows(file, groups, *rest, read=parquet_rows.read_rows):
        seen.update(groups)
        return read(file, groups, *rest)

    with patch.object(parquet_rows, "read_rows", read_rows):
        model = filtered("ts >= '2024-10-27 01:00'", "y ~ price").fit(path)
    is_kept = (frame.ts >= "2024-10-27 01:00").to_numpy()
    assert seen == set(np.flatnonzero(is_kept) // 100) and len(seen) < 4
    assert model.details_["data"]["filtered_rows"] == np.sum(~is_kept)


def test_the_command_line_keeps_the_filter_with_the_model(tmp_path):
    FRAME[["country", "price", "y"]].to_csv(path := tmp_path / "log.csv", index=False)
    flags = ["--formula", "y ~ price", "--loss", "squared", "--where", WHERE]
    done = run("train", path, *flags, "--out", tmp_path / "m.lss")
    assert f"--where left out {len(FRAME) - len(KEPT)} rows" in done.err
    assert load_model(tmp_path / "m.lss")._model.schema.to_json()["version"] == 5
    for more, n_rows in (([], len(KEPT)), (["--where", ""], len(FRAME))):
        assert run("evaluate", tmp_path / "m.lss", path, "--json", *more).json["n_rows"] == n_rows


@pytest.mark.parametrize(
    ("where", "problem"),
    [
        ("__import__('os').getpid() > 0", "is not one of its functions"),
        ("price.__class__ == 1", "price.__class__"),
        ("[x for x in price]", "not allowed"),
        ("country = 'DE'", "as in Python"),
        ("price + 1", "must be a condition"),
        ("price", "must be a condition"),
        ("county == 'DE'", "county"),
        ("country > 'DE'", "times such as"),
        ("country == 'XX'", "no rows that meet"),
    ],
)
def test_a_filter_is_never_run_as_code(where, problem):
    with pytest.raises(InputError, match=problem):
        filtered(where).fit(FRAME)
