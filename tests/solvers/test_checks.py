"""The checks for separation, rank, outliers and warm starts hold on every route."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.exceptions import ConvergenceWarning

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table, regularization_path
from tests import routes


def counts():
    frame, margin, rng = routes.table()
    return frame, rng.poisson(np.exp(margin + 0.5)), rng


@pytest.mark.parametrize("route", routes.OPTIONS)
def test_separation(route, tmp_path):
    frame, y, rng = counts()
    frame.insert(0, "flag", 1.0 * (rng.random(len(y)) < 0.05))
    options = {"alpha": 1e-3, "penalty_weights": {"flag": 0, "a": 0}, "tol": 1e-10}
    with pytest.warns(ConvergenceWarning, match="separated: 'flag' can"):
        y = y * (1 - frame.flag.to_numpy())
        model = routes.fitted(route, LSSRegressor, frame, y, tmp_path, "poisson", **options)
    kept = (frame.flag == 0).to_numpy()
    rest = LSSRegressor("poisson", alpha=1e-3 / kept.mean(), penalty_weights={"a": 0})
    assert model.status_ == "approximate"
    assert model.coef_[1:] == pytest.approx(
        rest.fit(frame[kept].iloc[:, 1:], y[kept]).coef_, abs=1e-3
    )


@pytest.mark.parametrize("solver", ["appm-paper", "trust-region", "sgd", "sampled-newton"])
def test_the_other_solvers_tell_of_separation(solver):
    frame, y, rng = counts()
    frame = frame[["a"]].assign(flag=1.0 * (rng.random(len(y)) < 0.05))
    model = LSSRegressor("poisson", alpha=0, solver=solver, max_passes=8, random_state=0)
    with pytest.warns(ConvergenceWarning, match="sampled rows are separated: 'flag'"):
        model.fit(frame, y * (1 - frame.flag))


@pytest.mark.parametrize("split", [{"cv": 3}, {"holdout": 0.3}])
@pytest.mark.parametrize("route", ["driver", "sampled", "pair_tables"])
def test_separation_on_a_path(route, split):
    frame, margin, rng = routes.table()
    frame["flag"] = 1.0 * (rng.random(len(margin)) < 0.05)
    y = (margin + rng.logistic(size=len(margin)) > 0) | (frame.flag == 1)
    model = LSSClassifier(penalty_weights={"flag": 0}, random_state=0, **routes.OPTIONS[route])
    with pytest.warns(ConvergenceWarning, match="separated: 'flag'"):
        path = regularization_path(model, frame, y, alphas=[0.1, 1e-3], **split)
    assert path.best_estimator.status_ == "approximate" and not path.converged.any()


@pytest.mark.parametrize("loss", ["poisson", "logistic"])
@pytest.mark.parametrize("how", [{"absorb": ["firm", "market"]}, {"sample_size": 200}])
def test_effects_that_separate_only_together(loss, how):
    """No level has zeros alone, but one group of firms never sells in the other's markets."""
    rng = np.random.default_rng(0)
    firm, market = rng.integers(20, size=4000), rng.integers(10, size=4000)
    frame = pd.DataFrame({"x": rng.normal(size=4000), "firm": firm, "market": market})
    y = rng.poisson(np.exp(0.3 * frame.x)) * ~(is_abroad := (firm < 10) & (market >= 5))
    frame["y"] = y if loss == "poisson" else np.minimum(y, 1)
    frame, kind = frame[(firm < 10) | (market >= 5)], {"poisson": LSSRegressor}.get(loss)
    model = (kind or LSSClassifier)(loss, alpha=0, categorical=["firm", "market"], **how)
    with pytest.warns(ConvergenceWarning, match="separated: .*(firm|market)"):
        model.fit(frame, "y")
    assert (model.status_, model.details_["plan"]["route"]) == ("approximate", "pair_tables")
    rest = frame[~is_abroad[frame.index]]
    design = np.c_[rest.x, np.eye(20)[rest.firm], np.eye(10)[rest.market]]
    family = sm.families.Poisson() if kind else sm.families.Binomial()
    assert model.coef_.flat[0] == pytest.approx(
        sm.GLM(rest.y.to_numpy(), design, family).fit().params[0], 1e-4
    )
    assert model.n_passes_ <= 14


@pytest.mark.parametrize("route", ["driver", "sampled", "expansion", "pair_tables"])
def test_powers_of_a_year_are_not_lost(route, tmp_path):
    frame, margin, rng = routes.table()
    t = rng.integers(-10, 11, len(margin)) * 1.0
    y = margin + 0.003 * t**3 + 0.0005 * t**4 + rng.normal(size=len(t))
    powers = frame.assign(**{f"year{k}": (2010 + t) ** k for k in range(1, 5)})
    model = routes.fitted(route, LSSRegressor, powers, y, tmp_path, alpha=0, tol=1e-6)
    X = np.c_[routes.design(frame), np.vander(t, 5)]
    least = np.mean((X @ np.linalg.lstsq(X, y)[0] - y) ** 2)
    assert model.status_ == "converged"
    assert np.mean((model.predict(powers) - y) ** 2) == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"alpha": 1e-4}, {"alpha": 1e-4, "l1_ratio": 1}])
@pytest.mark.parametrize("loss", ["squared", "poisson", "huber"])
def test_unix_time_beside_absorbed_visits(loss, options):
    rng, visit = np.random.default_rng(0), np.repeat(np.arange(200), 20)
    seconds, began = rng.integers(60, size=4000), rng.integers(14 * 10**8, 17 * 10**8, 200)[visit]
    y = rng.poisson(np.exp(0.01 * seconds + rng.normal(1, 0.3, 200)[visit]))
    options = {"alpha": 0, "absorb": "visit", "tol": 1e-9} | options
    options |= {"delta": 2} if loss == "huber" else {}
    frames = [pd.DataFrame({"visit": visit, "t": t, "y": y}) for t in (seconds, began + seconds)]
    right, found = (LSSRegressor(loss, **options).fit(frame, "y") for frame in frames)
    assert found.status_ == "converged" and found.coef_ == pytest.approx(right.coef_, rel=1e-3)
    if loss != "huber" and not options["alpha"]:
        errors = [
            coefficient_table(*each).std_error for each in zip((right, found), frames, strict=True)
        ]
        assert errors[1].item() == pytest.approx(errors[0].item(), rel=1e-4)


@pytest.mark.parametrize("alpha", [0, 1e-3])
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_a_function_of_the_only_absorbed_column_is_explained(loss, alpha):
    frame, y, _ = counts()
    plain = LSSRegressor(loss, alpha=alpha, absorb="id").fit(frame, y)
    with pytest.warns(UserWarning, match="no coefficient: of_id"):
        model = LSSRegressor(loss, alpha=alpha, absorb="id")
        model.fit(frame.assign(of_id=np.sin(1.0 * frame.id.cat.codes)), y)
    assert model.status_ == "converged" and np.isnan(model.coef_[2])
    assert model.coef_[:2] == pytest.approx(plain.coef_, rel=1e-5)


@pytest.mark.parametrize("size", [1e9, 1e30, -1e30])
@pytest.mark.parametrize("route", routes.OPTIONS)
def test_an_outlier_costs_nothing_or_pins_its_coefficient(route, size, tmp_path):
    frame, margin, rng = routes.table()
    y = 1 * (margin + rng.logistic(size=len(margin)) > 0)
    frame.loc[0, "a"], y[0] = size, 1
    others = frame.assign(a=frame.a * (size > 0))
    right = LSSClassifier().fit(others, y, np.arange(len(y)) > 0)
    found = routes.fitted(route, LSSClassifier, frame, y, tmp_path, max_passes=300)
    assert found.status_ == "converged" and found.coef_ == pytest.approx(right.coef_, abs=3e-3)


@pytest.mark.parametrize("route", routes.OPTIONS)
def test_a_warm_start_in_other_units_gives_way(route, tmp_path):
    frame, y, _ = counts()
    cold = routes.fitted(route, LSSRegressor, frame, y, tmp_path, "poisson")
    other = frame.assign(a=frame.a / 100)
    warm = routes.fitted(route, LSSRegressor, other, y, tmp_path, "poisson", warm_start=True)
    routes.refitted(route, warm, frame, y, tmp_path)
    assert (warm.n_passes_, warm.objective_) == (cold.n_passes_, pytest.approx(cold.objective_))
