"""Absorbed effects, against statsmodels with a dummy for each level."""

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table, load_model, regularization_path
from lss_dask.errors import InputError

LOG = sm.families.links.Log()
FAMILIES = {
    "squared": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    "tweedie": sm.families.Tweedie(LOG, var_power=1.5),
    "logistic": sm.families.Binomial(),
}


def make(loss="squared", n=900, seed=0, sizes=(25, 8)):
    rng = np.random.default_rng(seed)
    ids = {name: rng.integers(size, size=n) for name, size in zip("abc", sizes, strict=False)}
    effect = sum(rng.normal(0, 0.3, codes.max() + 1)[codes] for codes in ids.values())
    u, v = effect + rng.standard_normal(n), 2000 + rng.standard_normal(n)
    margin = 0.4 * u - 0.2 * (v - 2000) + effect
    y = {
        "squared": margin + rng.standard_normal(n),
        "gamma": rng.gamma(3, np.exp(margin) / 3),
        "logistic": 1.0 * (rng.logistic(size=n) < margin),
    }.get(loss, rng.poisson(np.exp(margin)))
    return pd.DataFrame({"y": y, "u": u, "v": v, **ids})


def estimator(loss="squared", absorb=("a", "b"), alpha=0, **options):
    kind = LSSClassifier if loss == "logistic" else LSSRegressor
    return kind(loss, alpha=alpha, absorb=absorb, **options)


def dummies(frame, absorb=("a", "b"), numbers=("u", "v")):
    levels = [pd.get_dummies(frame[name], drop_first=k > 0) for k, name in enumerate(absorb)]
    plain = frame[list(numbers)]
    return np.column_stack([plain - plain.mean(), *levels]).astype(float)


def reference(frame, loss="squared", absorb=("a", "b"), numbers=("u", "v"), **options):
    X = dummies(frame, absorb, numbers)
    return sm.GLM(frame.y.to_numpy(), X, FAMILIES[loss], **options).fit(tol=1e-12)


def means(fitted, frame, **roles):
    if isinstance(fitted, LSSClassifier):
        return fitted.predict_proba(frame, **roles)[:, 1]
    return fitted.predict(frame, **roles)


@pytest.mark.parametrize("loss", FAMILIES)
def test_glms_with_weights_and_offsets(loss):
    frame, rng = make(loss), np.random.default_rng(1)
    weight, offset = rng.integers(4, size=len(frame)), rng.normal(0, 0.2, len(frame))
    frame.loc[weight == 0, "u"] = 1e200
    fitted = estimator(loss).fit(frame, "y", weight, offset)
    kept = weight > 0
    peer = reference(frame[kept], loss, freq_weights=weight[kept], offset=offset[kept])
    assert fitted.status_ == "converged"
    assert list(fitted.feature_names_) == ["u", "v"]
    assert fitted.coef_.ravel() == pytest.approx(peer.params[:2], rel=1e-6)
    assert means(fitted, frame[kept], offset=offset[kept]) == pytest.approx(peer.mu, abs=1e-4)
    table = coefficient_table(fitted, frame, "y", weight, offset)
    assert table.std_error.to_numpy() == pytest.approx(peer.bse[:2], rel=1e-5)


@settings(max_examples=20)
@given(st.integers(0, 999), st.lists(st.integers(1, 70), min_size=1, max_size=3), st.booleans())
def test_any_pattern_of_levels_gives_the_least_squares_fit(seed, sizes, sharded):
    """With so few rows there are singletons and disconnected sets."""
    frame, absorb = make(n=150, seed=seed, sizes=sizes), list("abc"[: len(sizes)])
    with dask.config.set({"lss_dask.table_bytes": 3000 if sharded else "1 GB"}):
        fitted = estimator(absorb=absorb).fit(frame, "y")
    X = dummies(frame, absorb)
    exact = np.linalg.lstsq(X, frame.y)[0]
    assert fitted.status_ == "converged"
    assert fitted.coef_ == pytest.approx(exact[:2], abs=1e-7)
    assert fitted.predict(frame) == pytest.approx(X @ exact, abs=1e-4)
    assert fitted.objective_ == pytest.approx(np.mean((X @ exact - frame.y) ** 2) / 2)


def test_effects_have_mean_zero_in_each_connected_set_and_survive_saving(tmp_path):
    first, second = make(), make(seed=1)
    frame = pd.concat([first, second.assign(a=second.a + 100, b=second.b + 100, y=second.y + 5)])
    estimator().fit(frame, "y").save(tmp_path / "m.lss")
    fitted = load_model(tmp_path / "m.lss")
    a, b = (frame[name].map(fitted.effects_[name]) for name in "ab")
    assert fitted.details_["absorbed"]["connected_sets"] == 2
    assert [a.mean(), *b.groupby(frame.b >= 100).mean()] == pytest.approx([0, 0, 0], abs=1e-9)
    by_hand = frame[["u", "v"]] @ fitted.coef_ + fitted.intercept_ + a + b
    peer = sm.OLS(frame.y, np.delete(dummies(frame), -1, axis=1)).fit()
    assert by_hand.to_numpy() == pytest.approx(peer.fittedvalues, abs=1e-5)
    errors = coefficient_table(fitted, frame).std_error
    assert errors.to_numpy() == pytest.approx(peer.bse[:2], rel=1e-7)


def test_nested_and_identical_columns_add_nothing():
    frame = make()
    plain = coefficient_table(estimator().fit(frame, "y"), frame)
    frame = frame.assign(twin=frame.a, of_a=frame.a // 5, of_b=frame.b // 3)
    fitted = estimator(absorb=["of_b", "a", "twin", "b", "of_a"]).fit(frame, "y")
    pd.testing.assert_frame_equal(coefficient_table(fitted, frame), plain, rtol=1e-6)
    for name in ("twin", "of_a", "of_b"):
        assert np.abs(fitted.effects_[name]).max() < 1e-9


def test_missing_ids_are_a_level_and_columns_combine():
    frame = make(sizes=(6, 5, 4))
    frame["a"] = frame.a.where(frame.a > 0)
    with pytest.warns(UserWarning, match="level of its own: a"):
        fitted = estimator(absorb=["a", "b^c"]).fit(frame, "y")
    peer = reference(frame.assign(a=frame.a.fillna(0), b=frame.b * 10 + frame.c))
    assert fitted.coef_ == pytest.approx(peer.params[:2])
    assert fitted.effects_["a"].index.hasnans and "4^3" in fitted.effects_["b^c"].index


def test_explained_columns_are_named_and_get_no_coefficient():
    frame = make()
    frame = frame.assign(of_ids=np.sin(frame.a) + frame.b, one=1.0, copy=2 * frame.u + frame.b)
    with pytest.warns(UserWarning, match="no coefficient: of_ids, one, copy"):
        fitted = estimator().fit(frame, "y")
    table, peer = coefficient_table(fitted, frame), reference(frame)
    assert table.std_error[:2].to_numpy() == pytest.approx(peer.bse[:2])
    assert fitted.predict(frame) == pytest.approx(peer.mu, abs=1e-5)
    assert np.isnan(fitted.coef_[2:]).all() and table[2:].drop(columns="note").isna().all(axis=None)
    assert set(table["note"][2:]) == {"absorbed"}


def test_an_id_for_each_row_explains_everything():
    frame = make().assign(a=np.arange(900))
    with pytest.warns(UserWarning, match="no coefficient: u, v"):
        fitted = estimator().fit(frame, "y")
    assert fitted.status_ == "converged"
    assert fitted.predict(frame) == pytest.approx(frame.y)
    with pytest.raises(InputError, match="no effect is finite"):
        estimator("logistic").fit(frame.assign(y=frame.y > 0), "y")


@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_levels_without_a_finite_effect_are_set_aside(loss):
    """Once the rows of a = 0 are gone, those left of b = 0 are all alike."""
    frame = make(loss)
    frame.loc[frame.b == 0, "y"] = float(loss == "logistic")
    frame.loc[frame.a == 0, "y"] = 0
    gone = (frame.a == 0) | (frame.b == 0)
    with pytest.warns(UserWarning, match=f"set aside {gone.sum()} rows.*1 level of 'a', 1 level"):
        fitted = estimator(loss).fit(frame, "y")
    peer = reference(frame[~gone], loss)
    assert fitted.status_ == "converged"
    assert fitted.coef_.ravel() == pytest.approx(peer.params[:2], rel=1e-6)
    assert coefficient_table(fitted, frame).std_error.tolist() == pytest.approx(peer.bse[:2], 1e-5)
    assert fitted.effects_["a"][0] == -np.inf and np.isinf(fitted.effects_["b"]).sum() == 1
    assert means(fitted, frame[gone]) == pytest.approx(frame.y[gone])


@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_a_feature_that_separates_is_not_called_converged(loss):
    frame = make(loss)
    frame["mark"] = 1.0 * ((frame.y == 0) & (frame.index % 9 == 0))
    with pytest.warns(ConvergenceWarning, match="separated: 'mark' can predict"):
        fitted = estimator(loss).fit(frame, "y")
    assert fitted.status_ == "approximate"
    peer = reference(frame[frame.mark == 0], loss)
    assert fitted.coef_.ravel()[:2] == pytest.approx(peer.params[:2], rel=1e-5)


def test_the_penalty_spares_the_effects():
    frame = make()
    X, fitted = dummies(frame), estimator(alpha=0.3).fit(frame, "y")
    ridge = np.diag([0.3 * len(X)] * 2 + [0] * (X.shape[1] - 2))
    assert fitted.coef_ == pytest.approx(np.linalg.solve(X.T @ X + ridge, X.T @ frame.y)[:2])


def test_a_large_mean_costs_a_second_read_and_no_digits():
    frame = make()
    fitted, peer = estimator().fit(frame.assign(y=frame.y + 1e7), "y"), reference(frame)
    assert (fitted.status_, fitted.n_passes_) == ("converged", 2)
    assert fitted.objective_ == pytest.approx(peer.deviance / 2 / len(frame), rel=1e-8)


@pytest.mark.parametrize("passes", [1, 2])
def test_too_few_passes_are_reported(passes):
    with pytest.warns(ConvergenceWarning, match="max_passes"):
        fitted = estimator("poisson", max_passes=passes).fit(make("poisson"), "y")
    assert (fitted.status_, fitted.n_passes_) == ("max_passes", passes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "sgd"}, "does not take the option absorb"),
        ({"loss": "quantile"}, "absorb needs a smooth loss"),
        ({"sampling": "uniform"}, "option sampling"),
        ({"bounds": {"a=1": (0, None)}}, "not a feature"),
        ({"absorb": [3]}, "a column's name"),
        ({"absorb": "y"}, "'y'"),
        ({"absorb": "frim"}, "no column 'frim', which absorb needs"),
    ],
)
def test_options_that_do_not_combine(options, message):
    with pytest.raises(InputError, match=message):
        estimator(**options).fit(make(), "y")


def test_calls_that_do_not_combine():
    frame = make()
    with pytest.raises(InputError, match="partial_fit"):
        estimator().partial_fit(frame, "y")
    with pytest.raises(InputError, match="path"):
        regularization_path(estimator(alpha="auto"), frame, "y")
    with pytest.raises(InputError, match="a frame or a file"):
        estimator().fit(frame.to_numpy(), frame.y)
    with pytest.raises(InputError, match="two classes"):
        estimator("logistic").fit(frame.assign(y=frame.index % 3), "y")
