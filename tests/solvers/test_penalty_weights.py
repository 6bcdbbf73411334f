import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from lss_dask import LSSClassifier, LSSRegressor, load_model, regularization_path
from lss_dask.cli.main import main
from lss_dask.objective.penalty import Penalty

WEIGHTS = np.array([0.0, 0.2, 1.0, 5.0, 30.0])


def arrays(loss, n=3000):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 5)) + rng.normal(size=(n, 1))
    margins = X @ [0.3, -0.2, 0.2, -0.1, 0.1]
    if loss == "poisson":
        return X, rng.poisson(np.exp(margins)).astype(float)
    noisy = margins + rng.logistic(size=n)
    return X, noisy if loss == "squared" else 1.0 * (noisy > 0)


def table(n=2000):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"age": rng.normal(size=n), "zone": rng.choice(list("abc"), n)})
    frame["size"] = frame.age + rng.normal(size=n)
    frame["y"] = rng.poisson(np.exp(0.3 * frame.age - 0.2 * frame["size"] + (frame.zone == "b")))
    return frame


def estimator(loss, **options):
    return (LSSClassifier if loss == "logistic" else LSSRegressor)(loss, random_state=0, **options)


def ridge(X, y, diagonal):
    centred = X - X.mean(axis=0)
    return np.linalg.solve(centred.T @ centred + len(y) * np.diag(diagonal), centred.T @ y)


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("loss", "family"), [("squared", "normal"), ("poisson", "poisson"), ("logistic", "binomial")]
)
def test_weights_agree_with_glum(loss, family, l1_ratio):
    glum = pytest.importorskip("glum")
    X, y = arrays(loss)
    common = {"alpha": 0.01, "l1_ratio": l1_ratio}
    theirs = glum.GeneralizedLinearRegressor(
        family=family, P1=WEIGHTS, P2=WEIGHTS, gradient_tol=1e-9, **common
    ).fit(X, y)
    for size, within in (("auto", 1e-7), (600, 1e-5)):
        ours = estimator(loss, penalty_weights=WEIGHTS, sample_size=size, tol=1e-12, **common)
        assert ours.fit(X, y).status_ == "converged"
        np.testing.assert_allclose(ours.coef_.ravel(), theirs.coef_, atol=within)
        np.testing.assert_array_equal(ours.coef_.ravel() == 0, theirs.coef_ == 0)


@pytest.mark.parametrize(
    ("options", "within"),
    [
        ({"solver": "sketch", "tol": 1e-12}, 1e-5),
        ({"solver": "sampled-newton"}, 0.02),
        ({"solver": "sgd"}, 0.02),
        ({"max_passes": 1, "sample_size": 500}, 1e-9),
    ],
)
def test_every_solver_that_takes_weights_honours_them(options, within):
    X, y = arrays("squared")
    found = estimator("squared", alpha=1, penalty_weights=WEIGHTS, **options).fit(X, y)
    np.testing.assert_allclose(found.coef_, ridge(X, y, WEIGHTS), atol=within)
    assert np.abs(found.coef_ - ridge(X, y, np.ones(5))).max() > 0.05


def test_weights_act_on_standardised_columns_and_in_partial_fit():
    X, y = arrays("squared")
    X = X * [1, 10, 0.1, 1, 3]
    found = estimator("squared", alpha=1, penalty_weights=WEIGHTS, standardize=True)
    found.partial_fit(X[:1000], y[:1000]).partial_fit(X[1000:], y[1000:])
    np.testing.assert_allclose(found.coef_, ridge(X, y, WEIGHTS * X.var(axis=0)), atol=1e-8)


def test_wide_sparse_data():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((4000, 300), density=0.02, rng=rng, format="csr")
    y, weights = X @ rng.normal(size=300) + rng.normal(size=4000), rng.choice([0, 1, 20], 300)
    found = estimator("squared", alpha=0.01, penalty_weights=weights, sample_size=500, tol=1e-11)
    assert found.fit(X, y).status_ == "converged"
    np.testing.assert_allclose(found.coef_, ridge(X.toarray(), y, 0.01 * weights), atol=1e-3)


@pytest.mark.filterwarnings("ignore:column .shop. gives")
def test_many_levels_and_absorbed_effects():
    frame = table(10_000).assign(shop=[f"s{i % 4500}" for i in range(10_000)])
    by_name = {"age": 0, "size": 3, "shop": 0.01}
    found = estimator("squared", alpha=0.1, penalty_weights=by_name).fit(frame, "y")
    assert "cg_iterations" in found.details_
    error = found.predict(frame) - frame.y
    slopes = dict(zip(found.feature_names_, found.coef_, strict=True))
    columns = {"age": (frame.age, 0), "size": (frame["size"], 3), "zone=b": (frame.zone == "b", 1)}
    for name, (column, weight) in (columns | {"shop=s7": (frame.shop == "s7", 0.01)}).items():
        assert np.mean(error * column) == pytest.approx(-0.1 * weight * slopes[name], abs=1e-6)
    frame = frame.drop(columns="shop")
    numbers = frame[["age", "size"]]
    within = (numbers - numbers.groupby(frame.zone).transform("mean")).to_numpy()
    for weights in ({"age": 0, "size": 3}, [0, 3]):
        found = estimator("squared", alpha=1, absorb="zone", penalty_weights=weights)
        np.testing.assert_allclose(found.fit(frame, "y").coef_, ridge(within, frame.y, [0, 3]))
    with pytest.raises(ValueError, match="'zone', which is absorbed"):
        found.set_params(penalty_weights={"zone": 2}).fit(frame, "y")


def test_names_mean_the_same_in_python_a_file_and_a_command(tmp_path):
    frame, by_name = table(), {"zone=b": 0.5, "zone": 10, "age": 0}
    common = {"alpha": 0.1, "tol": 1e-12}
    plain = estimator("poisson", penalty_weights=[0, 10, 0.5, 10, 1], **common).fit(frame, "y")
    for weights in (by_name, pd.Series(by_name)):
        named = estimator("poisson", penalty_weights=weights, **common).fit(frame, "y")
        np.testing.assert_allclose(named.coef_, plain.coef_, atol=1e-9)
    frame.to_csv(data := tmp_path / "t.csv", index=False)
    flags = [f"--penalty-weight={name}={weight}" for name, weight in by_name.items()]
    flags += ["--target=y", "--loss=poisson", "--alpha=0.1", "--workers=0"]
    out = tmp_path / "m.lss"
    assert main(["train", str(data), *flags, "--out", str(out)]) == 0
    loaded = load_model(out)
    assert loaded.penalty_weights == by_name
    np.testing.assert_allclose(loaded.coef_, plain.coef_, atol=1e-6)
    np.testing.assert_allclose(clone(loaded).fit(frame, "y").coef_, plain.coef_, atol=1e-6)
    assert json.loads(zipfile.ZipFile(out).read("header.json"))["version"] == 2


def test_a_file_is_still_read_once_when_a_named_level_comes_late(tmp_path):
    frame = table(8000)
    frame.loc[3000:3100, "zone"] = "late"
    for part in range(8):
        frame[1000 * part : 1000 * part + 1000].to_parquet(tmp_path / f"{part}.parquet")
    model = estimator("squared", alpha=1, penalty_weights={"zone=late": 0}, sample_size=500)
    assert model.fit(str(tmp_path), "y").n_passes_ == 1
    X = pd.get_dummies(frame.drop(columns="y"), prefix_sep="=")[list(model.feature_names_)]
    expected = ridge(X.to_numpy(float), frame.y, 1.0 * (X.columns != "zone=late"))
    np.testing.assert_allclose(model.coef_, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty_weights": {"agee": 1}}, "'agee', which is no column.*did you mean 'age'"),
        ({"penalty_weights": {"age": -1}}, r"penalty_weights\['age'\] must be a finite"),
        ({"penalty_weights": {"age": np.inf}}, "must be a finite"),
        ({"penalty_weights": np.eye(5)}, "must be a finite"),
        ({"penalty_weights": 2}, "must be a dict"),
        ({"penalty_weights": [1, 2]}, "2 numbers for 5 features"),
        ({"penalty_weights": {"age": 1}, "solver": "appm-paper"}, "does not take the option"),
    ],
)
def test_bad_weights_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        LSSRegressor(**options).fit(table(50), "y")


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_path_starts_from_the_unpenalised_features_alone(l1_ratio):
    X, y = arrays("squared")
    model = estimator("squared", l1_ratio=l1_ratio, penalty_weights=1e-3 * WEIGHTS)
    path = regularization_path(model, X, y, alphas=6, cv=3)
    alone = np.append(ridge(X[:, :1], y, [0]), np.zeros(4))
    np.testing.assert_allclose(path.coefs[0], alone, atol=1e-8 if l1_ratio else 0.02)
    assert path.coefs[1, 1:].any()
    np.testing.assert_allclose(path.coefs[-1], ridge(X, y, np.zeros(5)), atol=0.02)
    single = model.set_params(alpha=path.alphas[2]).fit(X, y)
    np.testing.assert_allclose(path.coefs[2], single.coef_, atol=1e-6)
    with pytest.raises(ValueError, match="every penalty weight is 0"):
        regularization_path(LSSRegressor(penalty_weights=np.zeros(5)), X, y)


@pytest.mark.parametrize("sample_size", ["auto", 400])
@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_only_an_unpenalised_feature_can_be_separated(sample_size, l1_ratio):
    frame = table()
    frame.loc[frame.zone == "c", "y"] = 0
    model = estimator("poisson", alpha=0.01, l1_ratio=l1_ratio, sample_size=sample_size)
    assert model.set_params(penalty_weights={"age": 0}).fit(frame, "y").status_ == "converged"
    with pytest.warns(ConvergenceWarning, match="'zone=c' can predict.*their penalty_weights"):
        model.set_params(penalty_weights={"zone=c": 0}).fit(frame, "y")
    assert model.status_ == "approximate"


@pytest.mark.parametrize("sample_size", ["auto", 400])
def test_classes_that_a_free_feature_parts_are_not_converged(sample_size):
    X, _ = arrays("squared", 1500)
    model = estimator("logistic", alpha=0.1, penalty_weights={0: 0}, sample_size=sample_size)
    with pytest.warns(ConvergenceWarning, match="separa"):
        assert model.fit(X, X[:, 0] > 0).status_ != "converged"


@pytest.mark.parametrize("sample_size", ["auto", 400])
@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_free_collinear_features_predict_as_without_one_of_them(loss, l1_ratio, sample_size):
    frame = table()
    frame["y"] = np.minimum(frame.y, 2)  # three classes
    options = {"alpha": 0.02, "l1_ratio": l1_ratio, "penalty_weights": {"zone": 0}, "tol": 1e-10}
    with warnings.catch_warnings(action="error"):
        full = estimator(loss, sample_size=sample_size, **options).fit(frame, "y")
    reduced = estimator(loss, drop_first=True, **options).fit(frame, "y")
    assert full.objective_ == pytest.approx(reduced.objective_, rel=1e-9)
    assert np.abs(full.coef_).max() < 5


@given(st.integers(0, 10**6), st.booleans())
def test_the_proximal_step_minimises_the_weighted_penalty(seed, has_groups):
    rng = np.random.default_rng(seed)
    weights, groups = rng.choice([0, 0.5, 3], 6), np.array([0, 0, 0, 1, 2, 2])
    penalty = Penalty(6, 1, 0.3, 0.4, groups if has_groups else None, weights=weights)
    point = rng.normal(size=7)
    labels, x = groups if has_groups else np.arange(6), point[:6]
    members = [(labels == label) & (weights > 0) for label in set(labels)]
    sharp = sum(np.linalg.norm(weights[m]) * np.linalg.norm(x[m]) for m in members)
    assert penalty.value(point) == pytest.approx(0.15 * weights @ x**2 + 0.4 * sharp)
    best = penalty.prox(point, 1.0)
    trials = [best, *(best + 1e-3 * rng.normal(size=(20, 7)))]
    assert (
        np.argmin([penalty.nonsmooth_value(z) + np.sum((z - point) ** 2) / 2 for z in trials]) == 0
    )
    point[:3] = 0
    assert penalty.on(np.arange(3, 6)).value(point[3:]) == pytest.approx(penalty.value(point))


@pytest.mark.filterwarnings("ignore:column .shop. gives")
@pytest.mark.parametrize("loss", ["poisson", "logistic"])
@pytest.mark.parametrize("drop_first", [False, True])
def test_free_levels_beside_many_penalised_ones(loss, drop_first):
    frame = table(10_000).assign(shop=[f"s{i % 4500}" for i in range(10_000)])
    frame["y"] = np.minimum(frame.y, 1)
    model = estimator(loss, penalty_weights={"zone": 0}, drop_first=drop_first).fit(frame, "y")
    assert model.status_ == "converged" and model.n_passes_ <= 7
    mean = model.predict(frame) if loss == "poisson" else model.predict_proba(frame)[:, 1]
    assert (mean - frame.y).groupby(frame.zone).mean().abs().max() < 1e-6
    frame.loc[frame.zone == "c", "y"] = 0
    with pytest.warns(ConvergenceWarning, match="separated: 'zone=c' can predict"):
        assert model.fit(frame, "y").status_ == "approximate"
