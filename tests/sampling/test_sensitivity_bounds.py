"""The bounds against a direct search of the ball, with losses written from their definitions."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, xlogy

from lss_dask import LSSClassifier, LSSRegressor, local_sensitivities
from lss_dask.errors import InputError

LOSSES = {
    "squared": lambda p, y: (p - y) ** 2 / 2,
    "huber": lambda p, y: np.where(abs(p - y) < 1, (p - y) ** 2 / 2, abs(p - y) - 0.5),
    "logistic": lambda p, y: np.logaddexp(0, (1 - 2 * y) * p),
    "squared_hinge": lambda p, y: np.maximum(1 - (2 * y - 1) * p, 0) ** 2,
    "poisson": lambda p, y: xlogy(y, y) - y * p - y + np.exp(p),
    "gamma": lambda p, y: y * np.exp(-p) - 1 + p - np.log(y),
    "tweedie": lambda p, y: 2 * np.exp(p / 2) + 2 * y * np.exp(-p / 2) - 4 * np.sqrt(y),
}


def small_problem(loss, seed, n=60, d=2):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) * rng.uniform(0.2, 2, (n, 1))
    truth = rng.standard_normal(d) / 2
    signal = X @ truth
    if loss in ("logistic", "squared_hinge"):
        return X, (rng.random(n) < expit(3 * signal)).astype(float), truth
    if loss in ("squared", "huber"):
        return X, signal + rng.standard_t(3, n), truth
    return (
        X,
        rng.gamma(2, np.exp(signal) / 2) if loss == "gamma" else rng.poisson(np.exp(signal)),
        truth,
    )


def searched(A, y, loss, centre, radius, lam, penalty, weight=1.0, offset=0.0):
    """Each row's largest share: a cloud over the ball, then a climb from each row's best point."""
    rng, d = np.random.default_rng(0), len(centre)
    weight = np.broadcast_to(weight, len(y))

    def shares(moves):
        values = LOSSES[loss]((centre + moves) @ A.T + offset, y) * weight / weight.sum()
        total = values.sum(axis=1) + penalty(centre + moves) + lam * (moves**2).sum(axis=1)
        return values / total[:, None]

    def inside(moves):
        return moves / np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1)

    moves = inside(rng.standard_normal((2000, d)) * rng.random((2000, 1)) * 2)
    for spread in 0.3 * 0.7 ** np.arange(12):
        best = moves[shares(radius * moves).argmax(axis=0)]
        nearby = np.repeat(best, 6, axis=0) + spread * rng.standard_normal((6 * len(best), d))
        moves = np.vstack([best, inside(nearby)])
    return shares(radius * moves).max(axis=0)


@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    radius=st.sampled_from([0.01, 0.1, 0.3, 1.0, 5.0]),
    lam=st.sampled_from([0.0, 0.05, 1.0, 30.0]),
    alpha=st.sampled_from([0.0, 0.01, 2.0]),
    away=st.sampled_from([0.0, 1.0]),
)
@pytest.mark.parametrize("loss", LOSSES)
def test_bounds_hold_at_any_point(loss, seed, radius, lam, alpha, away):
    X, y, truth = small_problem(loss, seed)
    rng = np.random.default_rng(seed + 1)
    centre, weight, offset = (
        truth + away * rng.standard_normal(2),
        rng.random(60),
        rng.random(60) / 4,
    )
    bounds = local_sensitivities(
        centre, X, y, radius, lam, loss=loss, alpha=alpha, sample_weight=weight, offset=offset
    ).compute()

    def ridge(points):
        return alpha / 2 * (points**2).sum(axis=1)

    found = searched(X, y, loss, centre, radius, lam, ridge, weight, offset)
    assert (bounds >= found * (1 - 1e-9)).all() and bounds.max() <= 1


@pytest.mark.parametrize("method", ["exact", "sketch", "cg"])
@pytest.mark.parametrize("sparse", [False, True])
def test_bounds_at_a_fitted_estimator_hold_and_are_useful(method, sparse):
    X, labels, _ = small_problem("logistic", 5, n=300)
    y, X_in = np.where(labels, "yes", "no"), scipy.sparse.csr_array(X) if sparse else X
    model = LSSClassifier(alpha=0.02, l1_ratio=0.5, class_weight={"yes": 3}).fit(X_in, y)
    bounds = local_sensitivities(model, X_in, y, 0.3, 0.1, method=method, random_state=0).compute()

    def elastic_net(points):
        return 0.01 * np.abs(points[:, :2]).sum(axis=1) + 0.005 * (points[:, :2] ** 2).sum(axis=1)

    A, centre = np.c_[X, np.ones(300)], np.append(model.coef_, model.intercept_)
    found = searched(A, labels, "logistic", centre, 0.3, 0.1, elastic_net, 1 + 2 * labels)
    assert (bounds >= found).all()
    assert bounds.sum() < (3 if method == "exact" else 5) * found.sum()
    assert np.corrcoef(bounds, found)[0, 1] > 0.8


def test_least_squares_gives_the_leverage_with_the_residuals_plus_each_rows_share():
    X, y, _ = small_problem("squared", 1)
    model = LSSRegressor(alpha=0).fit(X, y)
    residual = model.predict(X) - y
    leverage = np.square(np.linalg.qr(np.c_[X, np.ones(60), residual])[0]).sum(axis=1)
    expected = np.minimum(leverage + residual**2 / (residual @ residual), 1)
    np.testing.assert_allclose(local_sensitivities(model, X, y, 100.0).compute(), expected, 1e-6)


def test_the_printed_theorem_9_is_too_low_where_ours_holds():
    """Its proof takes lambda delta^2 for delta, which hides the gradient column if that is more."""
    n, centre, radius, lam, alpha = 300, np.array([10.0]), 1.0, 100.0, 2.5
    X, y = np.full((n, 1), 100.0), np.full(n, 900.0)
    y[0] = 1000.0  # this row fits the centre exactly, and the others fit the edge of the ball

    def ridge(points):
        return alpha / 2 * points[:, 0] ** 2

    ball, slopes = np.linspace(centre - radius, centre + radius, 2001), X @ centre - y
    proximal = ridge(ball) + lam * (ball[:, 0] - centre) ** 2
    eta = np.min(LOSSES["squared"](ball @ X.T, y).mean(axis=1) + proximal)
    objective = np.mean(slopes**2) / 2 + ridge(centre[None])[0]
    beta = max(1, 1 - (objective - np.mean(slopes**2) / 4) / eta)
    C = np.c_[X, slopes / ridge(ball).min()] / np.sqrt(n)
    printed = beta * C[0] @ np.linalg.solve(C.T @ C + lam * np.eye(2), C[0])  # + 0 / eta

    found = searched(X, y, "squared", centre, radius, lam, ridge)
    ours = local_sensitivities(centre, X, y, radius, lam, loss="squared", alpha=alpha).compute()
    assert 10 * printed < found[0] and (found <= ours).all() and ours[0] < 2 * found[0]


def test_coefficients_agree_with_their_estimator_and_take_signed_labels():
    X, y, _ = small_problem("logistic", 2)
    model = LSSClassifier(alpha=0.1).fit(X, y)
    point = np.append(model.coef_, model.intercept_)
    direct = local_sensitivities(point, X, 2 * y - 1, 0.2, 0.5, loss="logistic", alpha=0.1)
    np.testing.assert_allclose(direct.compute(), local_sensitivities(model, X, y, 0.2, 0.5))


def test_a_perfect_fit_gives_finite_bounds():
    X = np.random.default_rng(0).integers(-5, 5, (30, 2)).astype(float)
    bounds = local_sensitivities([1, 2], X, X @ [1, 2], 1.0, loss="squared").compute()
    assert (bounds >= np.square(np.linalg.qr(X)[0]).sum(axis=1) - 1e-12).all() and bounds.max() <= 1


@pytest.mark.parametrize("model", [LSSClassifier(), LSSRegressor("quantile", quantile=0.8)])
def test_without_a_remainder_bound_only_radius_0_is_allowed(model):
    X, y, _ = small_problem("squared", 3, n=200)
    y = np.digitize(y, [-0.5, 0.5]) if isinstance(model, LSSClassifier) else y
    X[7] *= 40
    model.fit(X, y)
    assert local_sensitivities(model, X, y).compute().sum() < 20
    with pytest.raises(InputError, match="radius"):
        local_sensitivities(model, X, y, radius=0.1)


@pytest.mark.parametrize(
    ("model", "options", "named"),
    [
        ([0, 0], {}, "loss"),
        ([0], {"loss": "squared"}, "2 finite coefficients"),
        ([0, 0], {"loss": "squared", "radius": -1}, "radius"),
        ([0, 0], {"loss": "squared", "lam": np.nan}, "lam"),
        ([0, 0], {"loss": "logistic"}, "1 against 0 or -1"),
        ([0, 0], {"loss": "poisson"}, "negative targets"),
        (LSSRegressor(), {"loss": "squared"}, "its own loss"),
    ],
)
def test_bad_input_is_named(model, options, named):
    with pytest.raises(InputError, match=named):
        local_sensitivities(model, *small_problem("squared", 0)[:2], **options)
