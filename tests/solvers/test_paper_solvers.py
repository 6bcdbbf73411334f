import json
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import expit, xlogy

from benchmarks import figure2
from benchmarks.reference import Objective, gap_of
from benchmarks.sensitivity import Passes
from lss_dask import LSSClassifier, LSSRegressor
from lss_dask.block import Block
from lss_dask.cli.main import main
from lss_dask.errors import InputError
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.objective.losses import Logistic
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.sensitivity import Ball
from lss_dask.solvers.inner.newton import Newton
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.published.balls import minimise_within

SOLVERS = ("appm-paper", "trust-region")
# A last step has only what max_passes leaves for them.
pytestmark = pytest.mark.filterwarnings("ignore:conjugate gradients")
RNG = np.random.default_rng(0)
X = RNG.standard_normal((6000, 5))
SIGNAL = X @ [1, -0.5, 0.3, 0, 0] + 0.3
TARGETS = {
    "logistic": (RNG.random(6000) < expit(SIGNAL)).astype(float),
    "squared": SIGNAL + RNG.standard_normal(6000),
    "huber": SIGNAL + RNG.standard_t(2, 6000),
    "poisson": RNG.poisson(np.exp(SIGNAL / 2)).astype(float),
}


def estimator(solver, loss="logistic", **options):
    kind = LSSClassifier if loss in ("logistic", "squared_hinge") else LSSRegressor
    return kind(loss, solver=solver, **{"sample_size": 500, "random_state": 0, **options})


def started_far_away(solver, loss, data=None, **options):
    """At x = 0. A cold fit starts from a sample's minimum, which is as good as any step's."""
    model = estimator("appm", loss, alpha=1e12, fit_intercept=options.get("fit_intercept", True))
    model.fit(*(data or (X, TARGETS[loss])))
    return model.set_params(**{"solver": solver, "warm_start": True, "alpha": 0.01, **options})


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("loss", TARGETS)
def test_descends_to_the_sampling_floor(solver, loss):
    model, y = started_far_away(solver, loss, max_passes=90), TARGETS[loss]
    with Passes() as passes:
        model.fit(X, y)
    assert model.status_ == "approximate"
    assert passes.count == model.n_passes_ == len(model.history_) <= 90
    assert model.details_["steps"][0]["objective"] > 1.1 * model.objective_
    assert 0 < gap_of(model, X, y) < 0.02
    objective = Objective(X, y, loss, 0.01, delta=getattr(model, "delta_", 1.0))
    assert model.objective_ == pytest.approx(objective(model.coef_, model.intercept_))


@pytest.mark.parametrize("solver", SOLVERS)
def test_lambda_and_the_radius_follow_the_paper(solver):
    y, mu = TARGETS["logistic"], 0.01
    model = started_far_away(solver, "logistic", fit_intercept=False)
    model.set_params(alpha=mu, max_passes=5, sample_size=6000).fit(X, y)
    step, steepness = model.details_["steps"][0], np.linalg.norm(X.T @ (0.5 - y)) / len(y)
    assert step["radius"] == pytest.approx(steepness / (2 * step["lambda"] + mu))
    assert np.linalg.norm(model.coef_) <= step["radius"]
    assert Objective(X, y, alpha=mu)(model.coef_, 0.0) < 0.97 * np.log(2)
    # At x = 0 the logistic loss has its greatest curvature, so Lemma 23's C is 0.
    assert step["lambda"] == pytest.approx(np.sqrt(steepness) if solver == "appm-paper" else mu / 2)


def test_lemma_23_with_a_cubic_term():
    y, mu = TARGETS["poisson"], 0.01
    model = started_far_away("trust-region", "poisson", fit_intercept=False)
    model.set_params(alpha=mu, max_passes=5, sample_size=6000).fit(X, y)
    step, steepness = model.details_["steps"][0], np.linalg.norm(X.T @ (1 - y)) / len(y)
    lengths = np.linalg.norm(X, axis=1)
    reach = lengths * step["radius"]
    # Where the curvature floor has raised a row's parabola, less of the cubic term is needed.
    floor = (1 - y) ** 2 / np.maximum(2 * (xlogy(y, y) - y + 1), 1e-9)
    excess = np.maximum(np.exp(reach) * reach / 3 - np.maximum(floor - 1, 0), 0)
    cubic = np.mean(excess * lengths**2) / (2 * step["radius"])
    room = steepness**2 / (4 * 1.25**2) + mu * step["objective"] / 3
    assert 2 * step["lambda"] + mu == pytest.approx(np.sqrt(4 * cubic * steepness**3 / room), 0.1)
    tolerance = 0.25 * mu / np.sqrt(4 * cubic * steepness**3 / room)
    assert step["tolerance"] == pytest.approx(tolerance, 0.1)
    assert model.objective_ < 0.99 * step["objective"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_steps_on_all_the_rows_are_proximal_steps(solver):
    y, mu, x = TARGETS["squared"], 0.1, np.zeros(5)
    options = {"leverage": "exact", "sample_size": 6000, "max_passes": 8, "fit_intercept": False}
    model = started_far_away(solver, "squared", alpha=mu, **options).fit(X, y)
    hessian = X.T @ X / len(y) + mu * np.eye(5)
    for _ in range(3):
        gradient = hessian @ x - X.T @ y / len(y)
        lam = np.sqrt(np.linalg.norm(gradient)) if solver == "appm-paper" else mu / 2
        x -= np.linalg.solve(hessian + 2 * lam * np.eye(5), gradient)
    np.testing.assert_allclose(model.coef_, x, atol=1e-6)


def test_the_tolerance_sets_the_sample_and_theorem_16_holds():
    rng, mu = np.random.default_rng(1), 0.5
    A = rng.standard_normal((100_000, 20))
    y = A.sum(axis=1) + rng.standard_normal(len(A))
    options = {"leverage": "exact", "sample_size": "auto", "max_passes": 6, "fit_intercept": False}
    model = started_far_away("trust-region", "squared", (A, y), alpha=mu, **options).fit(A, y)
    steps = model.details_["steps"]
    assert len(steps) == 2
    for step in steps:
        total = step["sensitivity"]
        assert step["tolerance"] == pytest.approx(1 / 8)  # lambda is mu / 2, and delta 1 / 4
        assert step["rows_needed"] == np.ceil(64 * total * (21 * np.log(total) + np.log(2)))
        assert 20_000 < step["sample_rows"] == min(step["rows_needed"], 80_000)
    # Theorem 9 at x = 0: the ridge leverage scores of [A, y], which sum to a trace, plus F / eta.
    gram = np.c_[A, y].T @ np.c_[A, y] / len(y)
    inverse = np.linalg.inv(gram + np.diag([mu] * 20 + [0]))
    total = np.trace(inverse @ gram) + gram[-1, -1] * inverse[-1, -1]
    assert steps[0]["sensitivity"] == pytest.approx(total, rel=0.02)
    x = np.linalg.solve(A.T @ A / len(y) + mu * np.eye(20), A.T @ y / len(y))
    best = np.mean((A @ x - y) ** 2) / 2 + mu * x @ x / 2
    values = np.array([*(step["objective"] for step in steps), model.objective_])
    # Without the terms in the tolerance, which only loosen it, equation 35 halves the gap.
    assert (np.diff(np.log(values - best)) < np.log(0.5)).all()


def test_a_given_sample_size_stands_and_no_ridge_leaves_no_tolerance():
    model = started_far_away("trust-region", "squared", alpha=0, max_passes=5)
    (step,) = model.fit(X, TARGETS["squared"]).details_["steps"]
    assert (step["tolerance"], step["rows_needed"], step["sample_rows"]) == (0, None, 500)
    assert gap_of(model, X, TARGETS["squared"]) < 0.05


@pytest.mark.parametrize(
    ("solver", "dependent"), [("appm-paper", True), ("trust-region", True), ("trust-region", False)]
)
def test_conjugate_gradients_that_stop_short_are_reported(solver, dependent):
    """Past 2,048 columns the diagonal preconditions: perfectly if no two columns share a row."""
    n, rng = 2100, np.random.default_rng(0)
    A = scipy.sparse.eye_array(n, format="csr")
    if dependent:  # second differences, whose condition number is near n^4
        A = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    A, y = 1e4 * A, rng.standard_normal(n)
    options = {"max_passes": 12 if dependent else 6, "fit_intercept": False}
    model = started_far_away(solver, "squared", (A, y), **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(A, y)
    told = [w for w in caught if "conjugate gradients had not converged in 1 of" in str(w.message)]
    assert len(model.details_["steps"]) == 1
    assert model.details_["unconverged_cg"] == len(told) == dependent


def test_the_command_warns_of_conjugate_gradients_and_still_succeeds(tmp_path, capsys):
    table = pd.DataFrame(X, columns=list("abcde")).assign(y=TARGETS["squared"])
    table.to_parquet(tmp_path / "rows.parquet")
    flags = "--target y --loss squared --solver trust-region --sample-size 500 --workers 0 --json"
    words = ["train", str(tmp_path / "rows.parquet"), "--out", str(tmp_path / "m.lss")]
    warnings.simplefilter("always")
    assert main([*words, *flags.split(), "--max-passes", "4"]) == 0  # none is left for them
    printed = capsys.readouterr()
    assert json.loads(printed.out)["details"]["unconverged_cg"] == 1
    assert "warning: conjugate gradients had not converged in 1 of 1 steps" in printed.err


@pytest.mark.parametrize("radius", [0.05, 0.5, 50.0])
def test_the_solve_within_the_ball_matches_scipy(radius):
    A, y, centre = X[:200], TARGETS["logistic"][:200], np.full(6, 0.4)
    coordinates = Coordinates(np.zeros(5), np.ones(5), np.ones(6, bool))
    newton = Newton(Rows(Block(A, y), coordinates, 200), Logistic(), Penalty(5, ridge=0.01))
    found = minimise_within(newton, centre, Ball(coordinates, radius, 0.02), 1e-14)
    objective = Objective(A, y, alpha=0.01)
    peer = scipy.optimize.minimize(
        lambda x: objective(x[:5], x[5]) + 0.02 * np.sum((x - centre) ** 2),
        centre,
        constraints={"type": "ineq", "fun": lambda x: radius**2 - np.sum((x - centre) ** 2)},
        tol=1e-12,
    )
    assert np.linalg.norm(found - centre) <= radius * (1 + 1e-12)
    np.testing.assert_allclose(found, peer.x, atol=2e-3 * min(radius, 1))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "options",
    [
        {"leverage": "exact", "l1_ratio": 0.5},
        {"leverage": "sketch", "standardize": True, "class_weight": "balanced"},
        {"sampling": "leverage", "fit_intercept": False},
        {"sampling": "uniform", "alpha": 0},
        {"loss": "squared_hinge"},
    ],
)
def test_options_change_the_objective_as_in_the_exact_solver(solver, options):
    rows = scipy.sparse.csr_array(X * [1, 2, 0.5, 1, 1]), TARGETS["logistic"]
    extra = {"sample_weight": 0.5 + np.arange(6000) % 3, "offset": X[:, 4] / 2}
    options = {"loss": "logistic", "alpha": 0.02, **options}
    model = started_far_away(solver, data=rows, max_passes=60, **options).fit(*rows, **extra)
    exact = estimator("appm", **options).fit(*rows, **extra)
    assert model.details_["steps"][0]["objective"] > 1.1 * exact.objective_
    assert 1 - 1e-8 <= model.objective_ / exact.objective_ < 1.02


@pytest.mark.parametrize("max_passes", range(1, 8))
def test_max_passes_is_kept(max_passes):
    y = TARGETS["logistic"]
    cold = estimator("appm-paper", max_passes=max_passes).fit(X, y)
    assert cold.n_passes_ <= max_passes and gap_of(cold, X, y) < 0.05
    model = started_far_away("appm-paper", "logistic", max_passes=max_passes)
    objective = Objective(X, y, alpha=0.01)
    before = objective(model.coef_, model.intercept_)
    assert model.fit(X, y).n_passes_ <= max_passes
    # The survey, a measurement, a draw and a measurement of where it led make the first step.
    assert (objective(model.coef_, model.intercept_) < 0.97 * before) == (max_passes >= 4)


def test_tol_stops_early():
    y = TARGETS["logistic"]
    model = started_far_away("appm-paper", "logistic", tol=0.03, max_passes=200).fit(X, y)
    assert 5 < model.n_passes_ < 100 and gap_of(model, X, y) < 0.05


@pytest.mark.parametrize("solver", SOLVERS)
def test_wide_sparse_data_goes_through_matrix_free_cg(solver):
    noise = scipy.sparse.random_array((3000, 5000), density=1e-3, rng=np.random.default_rng(0))
    A, y = scipy.sparse.hstack([X[:3000], noise], format="csr"), TARGETS["logistic"][:3000]
    model = started_far_away(solver, "logistic", (A, y), max_passes=40)
    assert gap_of(model, A, y) > 0.1
    model.fit(A, y)
    assert len(model.details_["steps"]) >= 2 and gap_of(model, A, y) < 0.05


def test_what_the_paper_does_not_cover_is_refused():
    with pytest.raises(InputError, match="smooth built-in loss"):
        estimator("appm-paper", "absolute").fit(X, SIGNAL)
    with pytest.raises(InputError, match="two classes"):
        estimator("trust-region").fit(X, np.digitize(SIGNAL, [0, 1]))


@pytest.mark.parametrize("route", ["cg", "sketch", "exact"])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_default_solver_takes_scores_from_each_route(route, n_classes):
    A = np.c_[X, np.arange(6000) % 400 == 0]
    y = np.digitize(TARGETS["squared"], [0, 1][: n_classes - 1])
    with Passes() as passes:
        model = estimator("appm", leverage=route).fit(A, y)
    plain = estimator("appm").fit(A, y)
    assert model.status_ == "converged" and passes.count == model.n_passes_ == len(model.history_)
    assert model.objective_ == pytest.approx(plain.objective_, rel=1e-7)
    assert sum(entry["objective"] is None for entry in model.history_) >= 2 + (route == "cg")


def test_local_sampling_ends_lowest_on_magic04(public_data):
    data = figure2.magic(public_data / "paper")
    best = figure2.minimum(*data)
    ends = {
        sampling: np.mean(figure2.objectives(data, sampling, 100, 130, 0)[40:]) - best
        for sampling in ("local", "leverage", "uniform")
    }
    assert ends["local"] < 0.02 * (np.log(2) - best)
    assert 0 < ends["local"] < min(ends["leverage"], ends["uniform"])
