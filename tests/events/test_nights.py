"""Nights with id columns, absorbed effects, new terms and `half_life`, against independent fits."""

from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor, QuantileRegressor, Ridge

from lss_dask import LSSRegressor, load_model
from lss_dask.data.options import Columns
from lss_dask.data.request import Request
from lss_dask.engine.opening import open_rows
from lss_dask.retraining.expansion_file import ExpansionFile
from lss_dask.retraining.reading import hold_out
from tests import logs
from tests.days import run, write_job
from tests.nights import counting_rows

ROWS, WINDOW = 4000, 5


class IdNights:
    """Days of users and items. Each day brings users that no earlier day had."""

    def __init__(self, folder, loss, users=3000, suffix="parquet", data=(), **model):
        self.folder, self.loss, self.users, self.suffix, self.days = folder, loss, users, suffix, {}
        self.data = {"window": WINDOW, "path": f"data/day=*/*.{suffix}", **dict(data)}
        if "formula" not in self.data:
            self.data["categorical"] = ["user", "item"]
        else:
            self.data |= {"target": None, "drop": None}
        self.job = write_job(folder, data=self.data, model={"loss": loss, **model})

    def add(self, change=None):
        day = len(self.days) + 1
        rng, effects = np.random.default_rng([5, day]), np.random.default_rng(0).normal(size=9000)
        user = rng.integers(0, self.users * (1 + day / 50), ROWS)
        item, x = rng.integers(0, 40, ROWS), rng.normal(3, 1, (2, ROWS))
        margin = 0.4 * effects[user] + 0.3 * effects[-item] + (0.5 + day / 50) * (x[0] - x[1])
        label = {
            "logistic": 1 * (rng.random(ROWS) < expit(margin)),
            "poisson": rng.poisson(np.exp(margin / 2)),
        }.get(self.loss, margin + rng.normal(size=ROWS))
        frame = pd.DataFrame({"user": user, "item": item}).astype(str).radd("n")
        frame = frame.assign(x0=x[0], x1=x[1], label=label)
        self.days[day] = frame = change(frame) if change else frame
        (path := self.folder / "data" / f"day={day}").mkdir(parents=True)
        getattr(frame, f"to_{self.suffix}")(path / f"part.{self.suffix}", index=False)

    def night(self, days=1, change=None):
        """Adds days and retrains. Returns the rows that were decoded, by day."""
        for _ in range(days):
            self.add(change)
        with counting_rows() as counts:
            self.result = run("retrain", self.job, "--json", "--debug")
        assert self.result.code == 0, self.result.err
        self.model = load_model(self.folder / "registry")
        return counts

    def training_rows(self):
        """The window's rows that are not held out, and their weights."""
        newest, half_life = max(self.days), self.data.get("half_life", np.inf)
        days = [day for day in self.days if day > newest - self.data["window"]]
        rows = pd.concat(self.days[d].assign(w=0.5 ** ((newest - d) / half_life)) for d in days)
        rows = rows.dropna(subset="label").query(self.data.get("where", "x0 == x0 or x0 != x0"))
        schema = replace(self.model._model.schema, where=None)
        with open_rows(rows, Request(Columns(), schema=schema)) as opened:
            split = hold_out(opened, 0.1).training
            kept = opened.data.map_here(lambda block, place: split(block).weight)
        return rows[np.concatenate(kept) > 0]

    def assert_is_fresh_fit(self):
        rows = self.training_rows()
        dummies = pd.get_dummies(rows[["user", "item"]], sparse=True, dtype=float)
        X = scipy.sparse.hstack([dummies.sparse.to_coo(), rows[["x0", "x1"]]]).tocsr()
        peer = {
            "logistic": LogisticRegression(tol=1e-10, solver="newton-cg"),
            "poisson": PoissonRegressor(alpha=1 / rows.w.sum(), tol=1e-10, max_iter=5000),
            "squared": Ridge(tol=1e-12, solver="lsqr"),
        }[self.loss].fit(X, rows.label, rows.w)
        method = "decision_function" if self.loss == "logistic" else "predict"
        found, expected = getattr(self.model, method)(rows), getattr(peer, method)(X)
        assert self.model.status_ == "converged"
        assert np.sqrt(np.average((found - expected) ** 2, weights=rows.w)) < 1e-3


@pytest.mark.parametrize("half_life", [None, 2])
@pytest.mark.parametrize("users", [3000, 30])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_a_night_with_ids_uses_stored_sums(tmp_path, loss, users, half_life):
    nights = IdNights(tmp_path, loss, users, data={"half_life": half_life} if half_life else {})
    nights.night(WINDOW)
    nights.assert_is_fresh_fit()
    for _ in range(WINDOW + 1):
        counts = nights.night()
        assert "reading the whole window" not in nights.result.err
        if loss == "squared":
            assert list(counts) == [len(nights.days)]
        assert counts.total() <= 3 * WINDOW * ROWS or loss == "poisson"
        assert counts[len(nights.days) - 1] <= (4 if loss == "poisson" else 3) * ROWS
    nights.assert_is_fresh_fit()


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_tables_that_the_driver_cannot_hold_are_read_and_not_stored(tmp_path, loss):
    nights = IdNights(tmp_path, loss, data={"half_life": 3})
    with dask.config.set({"lss_dask.table_bytes": "100kB"}):
        nights.night(WINDOW)
        counts = nights.night()
    assert counts[WINDOW] in ((ROWS,) if loss == "squared" else (2 * ROWS, 3 * ROWS))
    nights.assert_is_fresh_fit()


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_stored_sums_cross_with_filters_and_rows_without_a_target(tmp_path, suffix):
    nights = IdNights(tmp_path, "logistic", suffix=suffix, data={"where": "x0 > 2", "half_life": 2})
    for days in (WINDOW, 1, 1):
        nights.night(days, lambda day: day.assign(label=day.label.where(day.x1 > 1.5)))
    assert "reading the whole window" not in nights.result.err
    nights.assert_is_fresh_fit()
    filtered = sum(np.sum(nights.days[day].x0 <= 2) for day in range(3, 8))
    assert nights.model.details_["data"]["filtered_rows"] == filtered


@pytest.mark.parametrize(
    ("formula", "loss"),
    [
        ("label ~ x0 + x1 | user + item", "squared"),
        ("label ~ bs(x0, df=4) + x1:item | user", "squared"),
        ("label ~ x0 + x1 + (1 | user) + (1 | item)", "squared"),
        ("label ~ x0 + x1 + (1 + x0 | item)", "squared"),
        ("label ~ x0 + x1 | user + item", "poisson"),
        ("label ~ x0 + x1 + (1 | user)", "poisson"),
    ],
)
def test_absorbed_and_random_effects_equal_a_fit_to_the_rows(tmp_path, formula, loss):
    def with_gaps(day):
        return day.assign(item=day.item.where(day.x1 > 1))

    nights = IdNights(tmp_path, loss, 1500, data={"formula": formula, "half_life": 4})
    for days in (WINDOW, 1, 1):
        counts = nights.night(days, with_gaps)
    assert "reading the whole window" not in nights.result.err
    assert list(counts) == [WINDOW + 2] or loss != "squared"
    rows = nights.training_rows()
    fresh = LSSRegressor(loss=loss, formula=formula, tol=1e-9).fit(rows, sample_weight="w")
    tolerance = 0.1 if "bs(" in formula else 5e-3  # the job's knots are those of its first night
    np.testing.assert_allclose(
        nights.model.predict(rows), fresh.predict(rows), atol=tolerance, rtol=5e-3
    )


def test_half_life_weights_the_rows_where_no_sums_can_be_stored(tmp_path):
    data = {"half_life": 1, "formula": "label ~ x0 + x1", "window": 3}
    nights = IdNights(tmp_path, "quantile", data=data, alpha=0)
    for days in (3, 1):
        nights.night(days, lambda day: day[:500].assign(label=day.label + len(nights.days) / 4))
    rows = nights.training_rows()
    peer = QuantileRegressor(alpha=0).fit(rows[["x0", "x1"]], rows.label, rows.w)
    np.testing.assert_allclose(nights.model.intercept_, peer.intercept_, atol=0.01)


def test_bundles_of_old_days_last_as_their_weights_fall(tmp_path):
    nights = IdNights(tmp_path, "squared", data={"half_life": 30, "window": 20})
    nights.night(20)
    bundles = []
    for _ in range(2):
        nights.night()
        bundles.append({path.name for path in tmp_path.glob("registry/expansions/sum-*")})
    assert bundles[0] == bundles[1] != set()
    nights.assert_is_fresh_fit()


def test_a_stored_partition_holds_only_its_own_levels(tmp_path):
    nights = IdNights(tmp_path, "squared", 6000)
    nights.night(WINDOW)

    files = map(ExpansionFile.load, map(str, tmp_path.glob("registry/expansions/*")))
    widths = sorted(file.sketch.schema.n_features for file in files)
    assert widths == sorted(day.user.nunique() + 42 for day in nights.days.values())


def test_a_new_half_life_needs_no_read_and_series_share_their_ages(tmp_path):
    rng = np.random.default_rng(0)
    for day in range(1, 5):
        for shop in "ab":
            (folder := tmp_path / "data" / f"day={day}" / f"shop={shop}").mkdir(parents=True)
            frame = pd.DataFrame({"x": rng.normal(size=3000)})
            frame.assign(label=day / 10 + rng.normal(size=3000)).to_parquet(folder / "p.parquet")
    data = {"path": "data", "drop": ["day", "shop"]}
    assert run("retrain", write_job(tmp_path, data=data, model={"loss": "squared"})).code == 0
    job = write_job(tmp_path, data=data | {"half_life": 0.5}, model={"loss": "squared"})
    with counting_rows() as counts:
        assert run("retrain", job).code == 0
    assert not counts
    model, weights = load_model(tmp_path / "registry"), 0.25 ** np.arange(4)
    assert model.details_["total_weight"] == pytest.approx(5400 * weights.sum(), rel=0.02)
    assert model.intercept_ == pytest.approx(
        np.average([0.4, 0.3, 0.2, 0.1], weights=weights), abs=0.03
    )


@pytest.mark.parametrize(
    ("data", "model", "words"),
    [
        ({"half_life": 0}, {}, "half_life must be above 0"),
        ({"half_life": "a week"}, {}, "half_life must be a number"),
        ({"half_life": 3}, {"solver": "sampled-newton", "tol": None}, "half_life cannot weight"),
    ],
)
def test_a_half_life_that_cannot_be_used_is_refused(tmp_path, data, model, words):
    result = run("retrain", write_job(tmp_path, data=data, model=model))
    assert result.code == 2 and words in result.err


def test_a_job_on_a_raw_log_skips_folders_and_checks_its_sets(tmp_path):
    formula = "label ~ tags + words(query) + C(hour(ts)) + cut(price, [0, 2])"
    data = {"formula": formula, "target": None, "drop": None, "where": "day != 2"}
    job = write_job(tmp_path, data=data, model={"loss": "squared"})

    def night(days, change=lambda frame: frame):
        for day in days:
            (folder := tmp_path / "data" / f"day={day}").mkdir(parents=True)
            frame = change(logs.log(2000, seed=day)).rename(columns={"y": "label"})
            frame.to_parquet(folder / "part.parquet")
        with counting_rows() as counts:
            return run("retrain", job, "--debug"), counts

    result, counts = night([1, 2, 3, 4])
    assert result.code == 0 and sorted(counts) == [1, 3, 4], result.err
    assert "data.where rules out 1 file" in result.err
    result, counts = night([5])
    assert result.code == 0 and list(counts) == [5], result.err
    result, _ = night([6], lambda frame: frame.assign(query=None))
    assert result.code != 0 and "query" in result.err and "is empty in 100%" in result.err
