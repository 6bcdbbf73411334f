import io
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNet, LogisticRegression, Ridge
from sklearn.metrics import log_loss

from benchmarks import honesty
from benchmarks.hard_problems import stored
from benchmarks.reference import gap_of
from lss_dask import (
    LSSClassifier,
    LSSRegressor,
    block,
    coefficient_table,
    load_model,
    regularization_path,
)
from lss_dask.data.binary.parquet_rows import RowGroups
from lss_dask.errors import InputError
from lss_dask.solvers.waves.read import waves_of
from tests.clusters import ROOT
from tests.days import make_day, run
from tests.estimators.tables import FRAMES
from tests.split_keys import split_keys_of

pytestmark = pytest.mark.filterwarnings("ignore:missing (numbers|text)")
FIGURES = "gap", "objective_error"
DAYS = "bc", "abc", ["new", "a"]
WORDS = [[f"B{j}"] for j in range(8)]


def awkward_table(seed, n=6000):
    """Levels and gaps that only some stretch of the rows has."""
    rng, table = np.random.default_rng(seed), make_day(seed, n)
    table["x0"] += 1000
    for name, value in ("shop", "late"), ("shop", None), ("x1", np.nan), ("x2", np.nan):
        start = rng.integers(n - 900)
        table.loc[start : start + rng.integers(3, 900), name] = value
    return table


def design_of(table, model):
    """The model's features, built by pandas."""
    numbers = table.filter(like="x")
    levels = pd.get_dummies(table["shop"].fillna("(missing)"), prefix="shop", prefix_sep="=")
    return numbers.fillna(numbers.mean()).join(levels)[list(model.feature_names_)].to_numpy(float)


def write_parts(table, folder, form="parquet", parts=12):
    folder.mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(table)), parts)):
        getattr(table.iloc[rows], f"to_{form}")(folder / f"{number:02}.{form}", index=False)
    return folder


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(block, "BLOCK_BYTES", 2**15)


@given(st.integers(1, 5000))
def test_waves_read_each_task_once(n_tasks):
    waves = waves_of(n_tasks)
    assert sorted(task for wave in waves for task in wave.tasks) == list(range(n_tasks))
    assert [wave.last for wave in waves] == [False] * (len(waves) - 1) + [True]


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(["parquet", "csv"]), st.booleans())
def test_least_squares_on_a_table_is_exact_in_one_read(tmp_path_factory, seed, form, drop_first):
    table = awkward_table(seed).drop(columns="label")
    folder = write_parts(table, tmp_path_factory.mktemp("parts") / "data", form)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block, "BLOCK_BYTES", 2**15)
        model = LSSRegressor(sample_size=500, drop_first=drop_first, random_state=seed)
        model.fit(folder, "amount")
    reference = Ridge(1.0, solver="svd").fit(design_of(table, model), table["amount"])
    assert (model.n_passes_, model.status_, model.objective_error_) == (1, "converged", 0)
    assert len(model.coef_) == 8 + table["shop"].nunique(dropna=False) - drop_first
    np.testing.assert_allclose(model.coef_, reference.coef_, atol=1e-9)


@pytest.mark.parametrize("order", [None, "label"])
def test_a_classifier_reads_each_row_group_as_often_as_it_says(
    tmp_path, small_blocks, monkeypatch, order
):
    table = awkward_table(1, 24_000).drop(columns="amount")
    table = table.sort_values(order, kind="stable") if order else table
    rows, conformed = [], RowGroups.conformed

    def counted(self, start, stop, names):
        rows.append((stop - start) * ("x7" in names))
        return conformed(self, start, stop, names)

    monkeypatch.setattr(RowGroups, "conformed", counted)
    folder = write_parts(table.replace({"label": {0: "no", 1: "yes"}}), tmp_path / "data")
    model = LSSClassifier(tol=1e-4, sample_size=4000, random_state=0).fit(folder, "label")
    assert sum(rows) == model.n_passes_ * len(table) and model.n_passes_ == 1 + bool(order)
    X, y = design_of(table, model), table["label"].to_numpy()
    assert gap_of(model, X, y) <= model.gap_ <= 1e-4
    objective = log_loss(y, model.predict_proba(table)) + model.alpha_ / 2 * np.sum(model.coef_**2)
    assert 0 < abs(model.objective_ - objective) <= 4 * model.objective_error_


# 39 and 119: rows that were not kept cross the hinge. 127: one class lies in one small block.
@pytest.mark.parametrize("seed", [1, 4, 18, 25, 36, 39, 47, 64, 119, 127])
def test_the_estimate_is_honest(seed):
    stored, in_memory = honesty.try_case(honesty.generate(seed))
    assert stored.status != "converged" or max(stored.truth, stored.estimate) <= stored.tol
    assert stored.reads <= in_memory.reads


def test_sparse_rows_take_one_read():
    X = scipy.sparse.random_array((30_000, 40), density=0.1, format="csr", rng=0)
    y = X @ np.arange(40.0) + np.random.default_rng(0).standard_normal(30_000)
    model = LSSRegressor(alpha=0.02, l1_ratio=0.5, max_passes=1).fit(X, y)
    reference = ElasticNet(0.02, tol=1e-14).fit(X.toarray(), y)
    assert model.status_ == "converged"
    np.testing.assert_allclose(model.coef_, reference.coef_, atol=1e-6)


def test_one_read_that_falls_short_says_so():
    table = make_day(0, 20_000)
    X, y = table.filter(like="x").to_numpy(), table["label"].to_numpy()
    with pytest.warns(match="estimated gap"):
        model = LSSClassifier(max_passes=1, sample_size=500, tol=1e-12, random_state=0)
        model.fit(stored(X, 8), y)
    assert model.status_ == "max_passes" and 1e-12 < gap_of(model, X, y) < model.gap_ < 1e-3


@pytest.mark.parametrize(("name", "digits"), [("Longley", 9), ("Norris", 9), ("Wampler1", 7)])
def test_certified_coefficients(public_data, name, digits):
    lines = (public_data / "certified" / f"{name}.dat").read_text().splitlines()
    certified = [float(line.split()[1]) for line in lines[:60] if line.split()[:1] in WORDS]
    data = np.tile(np.loadtxt(lines[60:]), (2000, 1))  # copies leave the answer as it is
    X = data[:, 1:] ** np.arange(1, 6) if name == "Wampler1" else data[:, 1:]
    model = LSSRegressor(alpha=0, random_state=0).fit(stored(X, 8), data[:, 0])
    assert model.n_passes_ == 1
    np.testing.assert_allclose([model.intercept_, *model.coef_], certified, rtol=10.0**-digits)


@pytest.mark.parametrize("sample_size", [2000, 50_000])
@pytest.mark.parametrize("classify", [False, True])
def test_cross_validation_agrees_with_scikit_learn(classify, sample_size):
    rng, table = np.random.default_rng(0), make_day(0, 8000)
    X = np.c_[table.filter(like="x") * 0.2, rng.standard_normal((8000, 6))]
    y = rng.logistic(size=8000) < X[:, :8].sum(axis=1) if classify else table["amount"].to_numpy()
    kind = LSSClassifier if classify else LSSRegressor
    estimator = kind(l1_ratio=0 if classify else 1, sample_size=sample_size, random_state=0)
    alphas = np.geomspace(0.1, 1e-5, 8)
    path = regularization_path(estimator, stored(X, 4), y, alphas=alphas, cv=3)
    folds = (3 * split_keys_of(X, [f"x{j}" for j in range(14)])).astype(int)

    def fitted(alpha, rows):
        if classify:
            reference = LogisticRegression(C=1 / (alpha * rows.sum()), solver="newton-cholesky")
        else:
            reference = ElasticNet(alpha, l1_ratio=1, precompute=True)
        return reference.set_params(tol=1e-12).fit(X[rows], y[rows])

    def loss(alpha, held):
        model = fitted(alpha, ~held)
        if classify:
            return log_loss(y[held], model.predict_proba(X[held]))
        return np.mean((model.predict(X[held]) - y[held]) ** 2) / 2

    losses = [np.mean([loss(alpha, folds == k) for k in range(3)]) for alpha in alphas]
    assert path.converged.all() and path.n_passes <= (3 if classify and sample_size < 8000 else 1)
    assert path.best_alpha == alphas[np.argmin(losses)] and 0 < np.argmin(losses) < 7
    np.testing.assert_allclose(path.holdout_losses, losses, rtol=1e-4 if classify else 1e-7)
    for alpha, coefficients in zip(alphas, path.coefs, strict=True):
        np.testing.assert_allclose(coefficients, fitted(alpha, folds >= 0).coef_, atol=1e-3)


@pytest.mark.parametrize("drop_first", [False, True])
def test_folds_follow_from_the_raw_rows(tmp_path, small_blocks, drop_first):
    """So a first read, which knows neither levels nor means, draws those that a frame gets."""
    table = awkward_table(2).drop(columns="label")
    estimator = LSSRegressor(sample_size=500, drop_first=drop_first, random_state=0)
    first, second = (
        regularization_path(estimator, X, "amount", alphas=[1, 0.1, 0.01], cv=4)
        for X in (table, write_parts(table, tmp_path / "data"))
    )
    assert second.n_passes == 1
    np.testing.assert_allclose(first.holdout_losses, second.holdout_losses, rtol=1e-9)


@pytest.mark.parametrize("options", [{"cv": 1}, {"cv": 2.5}, {"cv": 3, "holdout": 0.1}])
def test_bad_folds_are_refused(options):
    with pytest.raises(InputError, match="cv"):
        regularization_path(LSSRegressor(), np.eye(3), np.ones(3), **options)


@pytest.mark.parametrize("form", FRAMES)
def test_partial_fit_admits_new_levels(form):
    shops = ("bc", "abc", ["new", "a"], "ab")
    days = [make_day(day, 5000, shops=s).drop(columns="amount") for day, s in enumerate(shops)]
    model = LSSClassifier(sample_size=3000, random_state=0)
    for day in days:
        model = pickle.loads(pickle.dumps(model.partial_fit(FRAMES[form](day), "label")))
    table = pd.concat(days, ignore_index=True)
    assert len(model.feature_names_) == 12 and model.status_ == "approximate"
    assert gap_of(model, design_of(table, model), table["label"].to_numpy()) <= model.gap_ < 1e-4


def test_partial_fit_goes_on_from_a_fit_whose_pickle_holds_no_rows():
    first, second = (make_day(day, 3000).drop(columns="label") for day in range(2))
    model = LSSRegressor(random_state=0).fit(first, "amount")
    assert len(pickle.dumps(model)) < 10_000
    with pytest.raises(InputError, match="keeps no summary"):
        pickle.loads(pickle.dumps(model)).partial_fit(second, "amount")
    table = pd.concat([first, second], ignore_index=True)
    reference = Ridge().fit(design_of(table, model), table["amount"])
    model.partial_fit(second, "amount")
    assert model.status_ == "converged"
    np.testing.assert_allclose(model.coef_, reference.coef_, atol=1e-9)


@pytest.fixture
def piped(tmp_path, monkeypatch):
    def train(text, flags):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        return run("train", "-", "--out", tmp_path / "model", "--json", *flags.split())

    return train


def test_a_pipe_is_fitted(piped, tmp_path):
    table = awkward_table(3, 30_000).drop(columns="amount")
    result = piped(table.to_csv(index=False), "--target label --loss logistic --max-passes 1")
    assert result.code == 0 and result.json["passes"] == 1, result.err
    model = load_model(tmp_path / "model")
    assert gap_of(model, design_of(table, model), table["label"].to_numpy()) <= 1e-8
    assert (model.gap_, model.objective_error_) == tuple(map(result.json.get, FIGURES))


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("x,y\n1,2\n", "", "--max-passes 1"),
        ("x,y\n1,2\n", "--max-passes 1 --standard-errors", "read again"),
        ("x,y\n1,2\n", "--max-passes 1 --workers 2", "do not apply"),
        ("x,y\n" + "1,2\n" * 2000 + "inf,3\n", "--max-passes 1", "standard input"),
    ],
    ids=range(4),
)
def test_what_a_pipe_cannot_do_is_named(piped, text, flags, message):
    result = piped(text, f"--target y --loss squared {flags}")
    assert result.code == 2 and message in result.err


def test_stored_sketches_add_up_to_the_optimum(tmp_path):
    days = [make_day(day, 8000, shops=s).drop(columns="amount") for day, s in enumerate(DAYS)]
    for number, day in enumerate(days):
        day.to_parquet(file := tmp_path / f"{number}.parquet")
        flags = ["--kind=expansion", "--loss=logistic", "--sample-size=2000", "--target=label"]
        flags = ["--like", tmp_path / "s0"] if number == 2 else flags
        built = run(
            "sketch", "build", file, "--out", tmp_path / f"s{number}", "--workers=0", *flags
        )
        assert built.code == 0, built.err
    flags = [tmp_path / "s*", "--out", tmp_path / "model", "--tol=1e-4"]
    assert run("sketch", "fit", *flags, "--loss=logistic").code == 0
    model, table = load_model(tmp_path / "model"), pd.concat(days, ignore_index=True)
    assert model.status_ == "converged"
    assert gap_of(model, design_of(table, model), table["label"].to_numpy()) <= model.gap_
    assert "of the loss logistic" in run("sketch", "fit", *flags, "--loss=squared_hinge").err
    assert "count twice" in run("sketch", "info", tmp_path / "s0", tmp_path / "s0").err


def test_a_stored_sketch_of_version_2():
    """It is of 400 rows of `make_day(0)`, of which it keeps a part."""
    fixture = ROOT / "tests" / "fixtures" / "summary-v2"
    result, table = run("sketch", "fit", fixture, "--loss=squared", "--json"), make_day(0, 400)
    reference = Ridge().fit(table[["x0", "x1"]], table["amount"])
    np.testing.assert_allclose(list(result.json["coef"].values()), reference.coef_, atol=1e-9)


def test_standard_errors_hold_four_digits_at_the_default_tol():
    rng, n = np.random.default_rng(0), 200_000
    X = np.c_[rng.standard_normal((n, 3)), rng.random((n, 4)) < [0.1, 1e-3, 2e-4, 1e-4]]
    y = 1.0 * (rng.logistic(size=n) < X @ [1, -1, 0.5, 1, 2, -1, 1])
    model = LSSClassifier(alpha=0, random_state=0).fit(X, y)
    with warnings.catch_warnings(action="ignore"):
        exact = sm.Logit(y, np.c_[X, np.ones(n)]).fit(disp=0, tol=1e-12)
    model._model.coefficients[-2] += 0.01  # well within tol, for a level of 20 rows
    assert gap_of(model, X, y) < 1e-8
    np.testing.assert_allclose(coefficient_table(model, X, y)["std_error"], exact.bse, rtol=5e-5)
