"""Folds and holdouts by group and by time, against scikit-learn on the same folds."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import OneHotEncoder

from lss_dask import LSSClassifier, load_model, regularization_path
from lss_dask.errors import InputError
from tests.days import run, write_job

ALPHAS = [0.1, 0.003]
pytestmark = pytest.mark.filterwarnings("ignore::lss_dask.errors.InputWarning")


def table(n=4000, ids=3, classes=2):
    """Four days and four shops of equal size, whose slopes differ."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=n), "id": rng.integers(ids, size=n).astype(str)})
    day = rng.permutation(n) % 4
    rows["day"], rows["shop"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(day, "D"), day + 7
    rows["y"] = np.digitize(rows.x * (day - 1) + rng.logistic(size=n), [0, 1][: classes - 1])
    return rows


def losses(rows, splits):
    X = scipy.sparse.hstack(
        [rows[["x"]].to_numpy(), OneHotEncoder().fit_transform(rows[["id"]])]
    ).tocsr()

    def loss(alpha, fitted, held):
        peer = LogisticRegression(C=1 / (alpha * fitted.sum()), tol=1e-10, solver="newton-cg")
        peer.fit(X[fitted.to_numpy()], rows.y[fitted])
        return log_loss(rows.y[held], peer.predict_proba(X[held.to_numpy()]))

    return [np.mean([loss(alpha, *split) for split in splits]) for alpha in ALPHAS]


ROUTES = {
    "driver": ({}, {}),
    "expansion": ({}, {"sample_size": 1000}),
    "sampled": ({}, {"sample_size": 1000, "sampling": "uniform"}),
    "pair_tables": ({"ids": 3500, "n": 8000}, {"sample_size": 1000}),
    "secant": ({"ids": 200}, {"sample_size": 500, "sampling": "uniform"}),
    "many classes": ({"ids": 220, "classes": 3}, {"sample_size": 2000}),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("split", ["groups", "periods", "newest"])
def test_each_route_measures_the_folds_that_the_column_gives(split, route):
    shape, options = ROUTES[route]
    rows = table(**shape)
    day = rows.shop - 7
    search, splits = {
        "groups": ({"cv": 4, "split_by_group": "shop"}, [(day != k, day == k) for k in range(4)]),
        "periods": ({"cv": 3, "split_by_time": "day"}, [(day < k, day == k) for k in (1, 2, 3)]),
        "newest": ({"holdout": 0.2, "split_by_time": "shop"}, [(day < 3, day == 3)]),
    }[split]
    reading = {"features": ["x", "id"]}
    model = LSSClassifier(categorical=["id"], read_options=reading, random_state=0, **options)
    path = regularization_path(model.set_params(max_passes=200), rows, "y", alphas=ALPHAS, **search)
    np.testing.assert_allclose(path.holdout_losses, losses(rows, splits), rtol=2e-3)


@pytest.mark.parametrize("kind", ["csv", "parquet", "json", "dask", "numbers"])
def test_every_table_gives_the_same_folds(tmp_path, kind):
    rows = table()
    model, search = LSSClassifier(formula="y ~ x"), {"alphas": ALPHAS, "cv": 3}
    expected = regularization_path(model, rows, split_by_time="day", **search).holdout_losses
    data = tmp_path / f"rows.{kind}"
    if kind == "dask":
        data = dd.from_pandas(rows, npartitions=3)
    elif kind == "numbers":
        data = rows[["x", "y"]].assign(day=rows.shop * 1.0)
        model = LSSClassifier(read_options={"drop": ["day"]})
    else:
        options = (
            {"orient": "records", "lines": True, "date_format": "iso"} if kind == "json" else {}
        )
        getattr(rows, f"to_{kind}")(data, index=False, **options)
    found = regularization_path(model, data, "y", split_by_time="day", **search)
    np.testing.assert_allclose(found.holdout_losses, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("search", "words"),
    [
        ({"split_by_group": "shop", "cv": 5}, "has 4 distinct values, and 5 are needed"),
        ({"split_by_group": "shop", "split_by_time": "day"}, "not both"),
        ({"split_by_group": "shoe"}, "shoe"),
        ({"split_by_group": [1, 2]}, "must be a column's name"),
        ({"split_by_time": "id"}, "is not a date"),
        ({"split_by_time": "late"}, "'late', in split_by_time, is missing in row 0"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(search, words):
    rows = table().assign(late=lambda rows: rows.day.where(rows.index > 0))
    with pytest.raises(InputError, match=words):
        regularization_path(LSSClassifier(formula="y ~ x"), rows, alphas=ALPHAS, **search)


def test_an_array_has_no_column_to_split_by():
    with pytest.raises(InputError, match="X has no names"):
        regularization_path(LSSClassifier(), np.eye(4), [0, 1, 0, 1], split_by_group="g")


def test_the_command_chooses_a_stronger_penalty_when_it_keeps_groups_together(tmp_path):
    rng = np.random.default_rng(0)
    users = pd.DataFrame(rng.normal(size=(60, 40))).add_prefix("x").assign(y=rng.normal(size=60))
    users.loc[users.index.repeat(20)].to_csv(data := tmp_path / "d.csv", index_label="user")
    flags = ["--target", "y", "--drop", "user", "--loss", "squared", "--out", tmp_path / "m"]
    alphas = [
        run("train", data, *flags, "--cv", 5, "--json", *more).json["alpha"]
        for more in ([], ["--split-by-group", "user"])
    ]
    assert alphas[1] > 100 * alphas[0]
    assert "only with --path" in run("train", data, *flags, "--split-by-group", "user").err


@pytest.mark.parametrize("loss", ["squared", "quantile"])
def test_a_job_holds_out_whole_groups_night_after_night(tmp_path, loss):
    data, gate = {"categorical": ["user"]}, {"split_by_group": "user", "holdout": 0.3}
    job, unseen = write_job(tmp_path, data=data, model={"loss": loss}, gate=gate), []
    for day in range(3):
        rng = np.random.default_rng(day)
        (folder := tmp_path / "data" / f"day={day}").mkdir(parents=True)
        rows = pd.DataFrame({"user": rng.integers(40, size=900), "x": rng.normal(size=900)})
        rows.assign(label=rows.x + rng.normal(size=900)).to_parquet(folder / "p.parquet")
        assert run("retrain", job).code == 0
        unseen.append(np.flatnonzero(load_model(tmp_path / "registry")._model.means == 0).tolist())
    assert unseen[0] == unseen[1] == unseen[2] and 5 < len(unseen[0]) < 20
