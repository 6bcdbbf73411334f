"""Negative binomial and probit fits, against published values, statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

from lss_dask import LSSClassifier, LSSRegressor, load_model, regularization_path
from lss_dask.model.model import Model
from tests.clusters import ROOT
from tests.days import run, write_job
from tests.engine.test_checkpoint import Training


def counts(n=6000, theta=2.0, level=1.0, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.normal(size=n), "zone": rng.choice(list("abc"), n)})
    frame["years"] = rng.uniform(0.2, 1, n)
    mean = frame.years * np.exp(level + 0.4 * frame.a - 0.5 * (frame.zone == "b"))
    return frame.assign(y=rng.negative_binomial(theta, theta / (theta + mean)))


def fitted(data, **options):
    model = LSSRegressor("negative_binomial", **{"alpha": 0, "random_state": 0} | options)
    return model.fit(data, "y", exposure="years")


def deficit(y, mean, theta):
    """The mean negative log-likelihood."""
    return -stats.nbinom.logpmf(y, theta, theta / (theta + mean)).mean()


def best_theta(y, mean):
    found = optimize.minimize_scalar(lambda t: deficit(y, mean, np.exp(t)), (0, 1), tol=1e-9)
    return np.exp(found.x)


def reference(frame):
    """The means and theta, by turns of statsmodels and SciPy."""
    design, theta = np.column_stack([frame.a, pd.get_dummies(frame.zone, dtype=float)]), 1.0
    for _ in range(4):
        family = sm.families.NegativeBinomial(alpha=1 / theta)
        mean = sm.GLM(frame.y, design, family, exposure=frame.years).fit(tol=1e-10).mu
        theta = best_theta(frame.y, mean)
    return mean, theta


def assert_optimal(model, frame):
    mean, theta = reference(frame)
    gap = deficit(frame.y, model.predict(frame), model.theta_) - deficit(frame.y, mean, theta)
    assert model.status_ == "converged" and gap <= model.tol * model.objective_


def test_quine(public_data):
    frame = pd.read_csv(public_data / "effects" / "quine.csv")
    model = LSSRegressor("negative_binomial", alpha=0, drop_first=True).fit(frame, "Days")
    assert model.theta_ == pytest.approx(1.274893, abs=1e-6)
    assert model.coef_[0] == pytest.approx(-0.5693717, abs=1e-7)
    total = len(frame) * deficit(frame.Days, model.predict(frame), model.theta_)
    assert total == pytest.approx(546.5755, abs=1e-4)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([0.1, 1, 5]), st.sampled_from([0, 2, 7]))
def test_a_converged_fit_is_within_tol_of_the_joint_maximum(seed, theta, level):
    frame = counts(4000, theta, level, seed)
    assert_optimal(fitted(frame, sample_size=800, random_state=seed), frame)


@pytest.mark.parametrize(
    "options", [{"absorb": "zone"}, {"sampling": "uniform", "sample_size": 900}]
)
def test_theta_by_other_routes(options):
    assert_optimal(fitted(frame := counts(), **options), frame)


def test_files_take_two_reads_and_one_is_not_called_converged(tmp_path):
    frame = counts(24_000)
    for part in range(8):
        frame[part::8].to_parquet(tmp_path / f"{part}.parquet", index=False)
    assert_optimal(model := fitted(str(tmp_path), sample_size=3000), frame)
    assert model.n_passes_ == 2
    with pytest.warns(ConvergenceWarning, match="max_passes=1"):
        assert fitted(str(tmp_path), sample_size=3000, max_passes=1).gap_ > 1e-6


def test_a_given_theta_is_kept_and_other_solvers_need_one():
    frame = counts(500)
    model = fitted(frame, theta=0.5, drop_first=True)
    design = np.column_stack([frame.a, frame.zone == "b", frame.zone == "c", np.ones(500)])
    peer = sm.GLM(frame.y, design, sm.families.NegativeBinomial(alpha=2), exposure=frame.years)
    np.testing.assert_allclose(model.coef_, peer.fit(tol=1e-12).params[:3], atol=1e-6)
    assert model.theta_ == 0.5
    with pytest.raises(ValueError, match="cannot estimate theta"):
        fitted(frame, solver="sgd")


@pytest.mark.parametrize("options", [{}, {"sample_size": 800}, {"absorb": "zone"}])
def test_counts_without_overdispersion_give_poisson_and_say_so(options):
    frame = counts(4000)
    frame["y"] = np.random.default_rng(0).binomial(4, frame.years * 0.7)
    with pytest.warns(ConvergenceWarning, match="no overdispersion"):
        model = fitted(frame, **options)
    poisson = LSSRegressor("poisson", alpha=0).fit(frame, "y", exposure="years")
    assert model.status_ == "approximate"
    np.testing.assert_allclose(model.predict(frame), poisson.predict(frame), rtol=1e-3)


@pytest.mark.parametrize("split", [{"cv": 3}, {"holdout": 0.3}])
def test_a_path_s_winner_has_its_own_theta(split):
    frame = counts()
    model = LSSRegressor("negative_binomial", sample_size=1500, random_state=0)
    path = regularization_path(model, frame, "y", exposure="years", alphas=[1, 0.3], **split)
    best = path.best_estimator
    assert best.status_ == "converged"
    assert best.theta_ == pytest.approx(best_theta(frame.y, best.predict(frame)), rel=1e-3)
    np.testing.assert_allclose(best.coef_, fitted(frame, alpha=best.alpha_).coef_, atol=2e-4)


def test_partial_fit_owns_up_to_a_sampled_theta():
    frame = counts(9000)
    model = LSSRegressor("negative_binomial", alpha=0, sample_size=1500, random_state=0)
    for part in range(3):
        model.partial_fit(frame[part::3], "y", exposure="years")
    gap = deficit(frame.y, model.predict(frame), model.theta_) - deficit(frame.y, *reference(frame))
    assert model.status_ == "approximate" and gap <= model.gap_ * model.objective_ < 0.02


@pytest.mark.parametrize("flags", ["--tol=1e-14", "--sampling=uniform", "--absorb=zone"])
def test_a_checkpoint_holds_theta_s_sums(tmp_path, monkeypatch, flags):
    training = Training(tmp_path, monkeypatch)
    counts().to_parquet(training.file)
    flags += "" if "absorb" in flags else " --sample-size=900"
    words = f"--target=y --exposure=years --loss=negative_binomial --workers=0 {flags}".split()

    def train():
        training.reads = 0
        return run("train", training.file, "--out", training.out, *words)

    def interrupt():
        raise KeyboardInterrupt

    assert train().code == 0
    expected, steps = Model.load(training.out), training.reads
    training.at_read[steps] = interrupt
    assert train().code == 130
    assert train().code == 0 and training.reads <= 2
    assert Model.load(training.out).theta == expected.theta


@pytest.mark.parametrize("theta", ["auto", 2])
def test_a_job_with_theta_and_penalty_weights(tmp_path, theta):
    model = {"loss": "negative_binomial", "theta": theta, "alpha": 1, "penalty_weights.a": 0}
    job = write_job(tmp_path, data={"target": "y", "exposure": "years"}, model=model)
    for day in (1, 2):
        (folder := tmp_path / "data" / f"day={day}").mkdir(parents=True)
        counts(3000, seed=day).to_parquet(folder / "part.parquet")
        assert (result := run("retrain", job)).code == 0, result.err
    found = load_model(tmp_path / "registry")
    assert found.theta_ == pytest.approx(2, abs=0.4) and (found.theta_ == 2) == (theta == 2)
    assert found.coef_[0] == pytest.approx(0.4, abs=0.05) and np.abs(found.coef_[1:]).max() < 0.15


def test_the_stored_version_2_model_opens():
    stored, frame = load_model(ROOT / "tests" / "fixtures" / "model-v2.lss"), counts(300)
    fresh = fitted(frame, alpha=0.1, penalty_weights={"a": 0})
    assert (stored.theta, stored.penalty_weights) == ("auto", {"a": 0})
    assert stored.evaluate(frame) == pytest.approx(fresh.evaluate(frame))
    assert stored.theta_ == pytest.approx(fresh.theta_)


@pytest.mark.parametrize(
    "options", [{}, {"sample_size": 900}, {"absorb": "zone"}, {"solver": "appm-paper"}]
)
def test_probit_equals_statsmodels(options):
    frame = counts()[["a", "zone", "y"]].assign(y=lambda rows: 1 * (rows.y > 1))
    design = np.column_stack([frame.a, pd.get_dummies(frame.zone, dtype=float)])
    peer = sm.Probit(frame.y, design).fit(disp=False, tol=1e-12)
    model = LSSClassifier("probit", alpha=0, tol=1e-13, random_state=0, **options).fit(frame, "y")
    np.testing.assert_allclose(model.predict_proba(frame)[:, 1], peer.predict(), atol=1e-6)
    assert model.objective_ == pytest.approx(-peer.llf / len(frame), rel=1e-10)
