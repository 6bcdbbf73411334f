"""Clustered errors, against statsmodels and published values."""

import json
import pickle
from functools import partial
from types import SimpleNamespace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from distributed import Client
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table
from lss_dask.cli.main import main
from lss_dask.errors import InputError
from lss_dask.inference import cluster_sums
from lss_dask.matrix.keyed import KeyedSums

LOCAL = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
LOCAL |= {"threads_per_worker": 1, "processes": False}
TRADE = ["Origin", "Destination", "Product", "Year"]
GRAVITY = ["exporter^year", "importer^year", "pair_id"]
# File, loss, target, feature, absorbed; coefficient, plain error; (clusters, correction, error).
PUBLISHED = [
    (
        ("petersen", "squared", "y", "x", None),
        (1.034833, 0.02858329),
        [("firm", "gk", 0.05059573), ("year", "gk", 0.03338891), ("firm year", "gk", 0.05355802)],
    ),
    (
        ("insteval", "squared", "y", "service", ["s", "d"]),
        (-0.07565520, 0.01465366),
        [("d", "g", 0.02381144)],
    ),
    (
        ("trade", "poisson", "Euros", "log_km", TRADE),
        (-1.527874, None),
        [("Origin", "gk", 0.1156782), ("Origin", "g", 0.1156133)],
    ),
    (
        ("gravity", "poisson", "trade", "rta", GRAVITY),
        (0.5571853, None),
        [("pair_id", "g", 0.1022353)],
    ),
]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    firm, year, zone = rng.integers(40, size=1200), rng.integers(8, size=1200), rng.random(1200)
    x = rng.standard_normal(40)[firm] + rng.standard_normal(1200)
    y = x + rng.standard_normal(40)[firm] + year / 4 + rng.standard_normal(1200)
    columns = {"y": y, "x": x, "firm": firm, "year": year, "zone": np.where(zone < 0.4, "n", "s")}
    return pd.DataFrame(columns)


@pytest.fixture
def two_workers():
    with Client(n_workers=2, **LOCAL) as client:
        yield client.cluster.scheduler


def check_published(folder, case, spread=lambda rows: rows):
    (name, loss, target, feature, absorb), (coef, plain), clustered = case
    rows = pd.read_csv(folder / "effects" / f"{name}.csv.gz")
    rows = spread(rows.assign(log_km=np.log(rows.dist_km)) if name == "trade" else rows)
    fitted = LSSRegressor(loss, alpha=0, absorb=absorb, read_options={"features": [feature]})
    fitted.fit(rows, target)
    for names, correction, error in clustered:
        table = coefficient_table(
            fitted, rows, cluster=names.split(), cluster_correction=correction
        )
        row = table.loc[feature]
        assert [row.coef, row.cluster_std_error] == pytest.approx([coef, error], rel=2e-6)
        assert plain is None or row.std_error == pytest.approx(plain, rel=2e-6)


@pytest.mark.filterwarnings("ignore:set aside 84 rows")
@pytest.mark.parametrize("case", PUBLISHED, ids=lambda case: case[0][0])
def test_published_values(public_data, case):
    check_published(public_data, case)


@pytest.mark.filterwarnings("ignore:set aside 84 rows")
def test_published_values_in_shuffled_partitions_on_two_workers(public_data, two_workers):
    def spread(rows):
        return dd.from_pandas(rows.sample(frac=1, random_state=0, ignore_index=True), 7)

    for case in PUBLISHED:
        check_published(public_data, case, spread)


def test_tables_past_the_budget_stay_on_the_workers(frame, two_workers):
    frame = frame.assign(year=frame.year + 8 * (frame.index % 3))
    rows = dd.from_pandas(frame[["y", "x", "firm", "year"]], 3)
    with dask.config.set({"lss_dask.table_bytes": 10_000}):
        fitted = LSSRegressor(alpha=0, absorb=["firm", "year"]).fit(rows, "y")
        assert any("lss-shard" in str(entry[0]) for entry in two_workers.transition_log)
    dummies = pd.get_dummies(frame[["firm", "year"]].astype(str), drop_first=True)
    peer = sm.OLS(frame.y, np.column_stack([frame.x, dummies, np.ones(len(frame))])).fit()
    assert fitted.predict(frame) == pytest.approx(peer.fittedvalues, abs=1e-6)


def panel(n_rows):
    """Nearly every row has a pair of firm and year of its own."""
    rng = np.random.default_rng(n_rows)
    firm, year, x = *rng.integers(300, size=(2, n_rows)), rng.standard_normal(n_rows)
    y = x * (1 + np.sin(firm) + np.cos(year)) + rng.standard_normal(n_rows)
    return pd.DataFrame({"y": y, "x": x, "firm": firm, "year": year, "zone": firm % 3})


@pytest.mark.parametrize("absorb", [None, "zone"])
def test_the_driver_gets_no_more_of_ten_times_the_pairs(two_workers, monkeypatch, absorb):
    monkeypatch.setattr(cluster_sums, "_SHARD_BYTES", 2**10)
    sizes, gather = [], Client._gather

    async def measured(*arguments, **options):
        values = await gather(*arguments, **options)
        sizes[-1] += len(pickle.dumps(values))
        return values

    for frame in panel(4000), panel(40_000):
        fitted = LSSRegressor(alpha=0, absorb=absorb, tol=1e-14, random_state=0)
        fitted.set_params(read_options={"features": ["x"]}).fit(frame, "y")
        sizes.append(0)
        with monkeypatch.context() as patch:
            patch.setattr(Client, "_gather", measured)
            table = coefficient_table(fitted, dd.from_pandas(frame, 4), cluster=["firm", "year"])
        levels = pd.get_dummies(frame.zone) if absorb else np.ones(len(frame))
        peer = sm.OLS(frame.y, np.column_stack([frame.x, levels])).fit()
        variance = cov_cluster_2groups(peer, frame.firm, frame.year)[0][0, 0]
        assert table.cluster_std_error["x"] == pytest.approx(variance**0.5, rel=1e-8)
    assert 0 < sizes[1] < 1.1 * sizes[0]


def test_shards_give_the_same_bits_on_one_worker_and_two(monkeypatch):
    frame, errors = panel(5000), []
    fitted = LSSRegressor(alpha=0, read_options={"features": ["x"]}).fit(frame, "y")
    table = partial(coefficient_table, fitted, dd.from_pandas(frame, 7), cluster=["firm", "year"])
    unsharded = table().cluster_std_error.tolist()
    monkeypatch.setattr(cluster_sums, "_SHARD_BYTES", 2**15)
    for n_workers in 1, 2:
        with Client(n_workers=n_workers, **LOCAL):
            errors.append(table().cluster_std_error.tolist())
    assert errors[0] == errors[1] == pytest.approx(unsharded, rel=1e-12)


def test_a_long_fold_merges_each_sum_only_a_few_times(monkeypatch):
    keys = np.random.default_rng(0).integers(10**5, size=(500, 100))
    pieces = [cluster_sums.by_cluster([some], np.ones((100, 1)))[0] for some in keys]
    merged, merge = [], KeyedSums.of
    monkeypatch.setattr(KeyedSums, "of", lambda k, v: merged.append(len(k)) or merge(k, v))
    gram = sum(pieces[1:], pieces[0]).gram()
    counts = np.unique(keys, return_counts=True)[1]
    assert (gram.count, gram.matrix.item()) == (len(counts), counts @ counts)
    assert sum(merged) <= 3 * keys.size


@pytest.mark.parametrize(("n_rows", "count"), [(10**4, 1), (10**7, 8), (10**10, 64)])
def test_the_number_of_shards_follows_the_rows(n_rows, count):
    reader = SimpleNamespace(columns=[(0, 10**5), (10**5, 10**5)])
    data = SimpleNamespace(n_rows=n_rows, n_tasks=1000)
    assert cluster_sums.shard_count(reader, data, 2) == count


def test_two_ways_of_which_one_is_a_number_of_the_model(frame):
    fitted = LSSRegressor(alpha=0, read_options={"features": ["x", "firm"]}).fit(frame, "y")
    table = coefficient_table(fitted, frame, cluster=["firm", "year"], level=0.9)
    peer = sm.OLS(frame.y, frame[["x", "firm"]].assign(one=1)).fit()
    errors = np.sqrt(np.diag(cov_cluster_2groups(peer, frame.firm, frame.year)[0]))
    assert table.cluster_std_error.to_numpy() == pytest.approx(errors)
    assert (table.upper - table.coef).to_numpy() == pytest.approx(1.894579 * errors)  # t, at 7
    assert table.attrs["clusters"] == {"firm": 40, "year": 8}


def test_logistic_by_a_combination(frame):
    rows = frame.assign(y=frame.y > 1)
    fitted = LSSClassifier(alpha=0, drop_first=True, read_options={"features": ["x", "zone"]})
    table = coefficient_table(fitted.fit(rows, "y"), rows, cluster="zone^firm")
    X = np.column_stack([rows.x, rows.zone == "s", np.ones(len(rows))])
    groups = {"groups": 2 * rows.firm + X[:, 1]}
    peer = sm.Logit(rows.y, X).fit(cov_type="cluster", cov_kwds=groups, disp=0)
    assert table.cluster_std_error.to_numpy() == pytest.approx(peer.bse, rel=1e-4)
    assert table.exp_coef.to_numpy() == pytest.approx(np.exp(peer.params), rel=1e-4)


@pytest.mark.parametrize(("cluster", "parameters"), [("year", 41), ("firm", 2), ("group", 2)])
def test_a_weight_is_so_many_copies_and_nested_levels_are_not_counted(frame, cluster, parameters):
    rows = frame.assign(w=frame.index % 3, group=frame.firm // 4)
    fitted = LSSRegressor(alpha=0, absorb="firm", read_options={"features": "x"})
    table = coefficient_table(fitted.fit(rows, "y", "w"), rows, cluster=cluster)
    copies = rows.loc[rows.index.repeat(rows.w)]
    peer = sm.OLS(copies.y, np.column_stack([copies.x, pd.get_dummies(copies.firm)]))
    error = peer.fit(cov_type="cluster", cov_kwds={"groups": copies[cluster]}).bse.iloc[0]
    k = (len(copies) - 41) / (len(copies) - parameters)
    assert table.cluster_std_error["x"] == pytest.approx(error * k**0.5)
    assert table.robust_std_error["x"] == pytest.approx(peer.fit(cov_type="HC0").bse.iloc[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "world"}, "two clusters or more, and 'world' has one"),
        ({"cluster": ["firm", "year", "zone"]}, "one column or two"),
        ({"cluster": "frim"}, "no column 'frim'"),
        ({"cluster": "firm", "cluster_correction": "k"}, "gk, g, none"),
        ({"cluster_correction": "g"}, "needs cluster"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_refusals(frame, options, message):
    fitted = LSSRegressor(alpha=0, absorb="firm").fit(frame[["y", "x", "firm"]], "y")
    with pytest.raises(InputError, match=message):
        coefficient_table(fitted, frame.assign(world=1), **options)


def test_other_rows_are_refused(frame):
    fitted = LSSRegressor(alpha=0, absorb="firm").fit(frame[["y", "x", "firm"]], "y")
    with pytest.raises(InputError, match="the rows of the fit"):
        coefficient_table(fitted, frame[:600])


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_the_command(frame, tmp_path, capsys, name):
    path = tmp_path / name
    (frame.to_csv if name == "t.csv" else frame.to_parquet)(path, index=False)
    words = f"train {path} --target y --loss squared --absorb firm --cluster year --workers 0"
    assert main([*words.split(), "--out", str(tmp_path / "m.lss"), "--json"]) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    table = pd.DataFrame(result["details"]["coefficient_table"])
    X = np.column_stack([frame.x, frame.zone == "s", pd.get_dummies(frame.firm)])
    peer = sm.OLS(frame.y, X).fit(cov_type="cluster", cov_kwds={"groups": frame.year})
    assert table.feature.tolist() == list(result["coef"]) == ["x", "zone=s"]
    assert table.cluster_std_error.to_numpy() == pytest.approx(peer.bse[:2])
    assert "year (G = 8)" in printed.err and "N = 1,200 and K = 42" in printed.err
