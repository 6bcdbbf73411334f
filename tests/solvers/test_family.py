"""Every loss with every penalty, against a conic solver, with the sample a tenth of the rows."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit, softmax, xlogy
from sklearn.linear_model import LogisticRegression, QuantileRegressor, Ridge

from lss_dask import Loss, LSSClassifier, LSSRegressor

N, D, ALPHA = 8000, 6, 0.03
GROUPS = np.array([0, 0, 1, 2, 2, 2])
LOSSES = {
    "squared": {},
    "huber": {"delta": 0.8},
    "absolute": {},
    "quantile": {"quantile": 0.8},
    "poisson": {},
    "gamma": {},
    "tweedie": {"power": 1.4},
    "logistic": {},
    "multinomial": {},
    "squared_hinge": {},
    "multiclass_hinge": {},
}
PENALTIES = {
    "ridge": {},
    "lasso": {"l1_ratio": 1.0},
    "elastic net": {"l1_ratio": 0.6},
    "group lasso": {"l1_ratio": 1.0, "groups": GROUPS},
    "box": {"l1_ratio": 0.3, "bounds": ([-0.2, None, 0, 0, 0.05, None], 0.4)},
}


def data(loss):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N, D)) @ (np.eye(D) + 0.3 * np.eye(D, k=1)) + 0.5
    z = X @ [0.6, -0.5, 0.3, 0, 0, 0]
    if loss in ("multinomial", "multiclass_hinge"):
        chances = softmax(np.column_stack([z, -z, X[:, 1]]), axis=1)
        return X, (rng.random((N, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    targets = {
        "logistic": (rng.random(N) < expit(2 * z)) * 1,
        "poisson": rng.poisson(np.exp(z)),
        "gamma": rng.gamma(3, np.exp(z) / 3),
        "tweedie": rng.gamma(rng.poisson(np.exp(z)), 1.0),
    }
    return X, targets.get(loss.replace("squared_hinge", "logistic"), z + rng.standard_t(4, N))


def total_loss(loss, z, y):
    if loss in ("multinomial", "multiclass_hinge"):
        onehot = np.eye(3)[y]
        if loss == "multinomial":
            return cp.sum(cp.log_sum_exp(z, axis=1)) - cp.sum(cp.multiply(onehot, z))
        return cp.sum_squares(cp.pos(1 - cp.multiply(2 * onehot - 1, z)))
    z = z[:, 0]
    rows = {
        "squared": lambda: cp.square(z - y) / 2,
        "huber": lambda: cp.huber(z - y, 0.8) / 1.6,
        "absolute": lambda: cp.abs(z - y),
        "quantile": lambda: cp.maximum(0.8 * (y - z), 0.2 * (z - y)),
        "poisson": lambda: cp.exp(z) - cp.multiply(y, z) + xlogy(y, y) - y,
        "gamma": lambda: cp.multiply(y, cp.exp(-z)) + z - np.log(y) - 1,
        "tweedie": lambda: (
            cp.exp(0.6 * z) / 0.6 + cp.multiply(y, cp.exp(-0.4 * z)) / 0.4 - y**0.6 / 0.24
        ),
        "logistic": lambda: cp.logistic(z) - cp.multiply(y, z),
        "squared_hinge": lambda: cp.square(cp.pos(1 - cp.multiply(2 * y - 1, z))),
    }
    return cp.sum(rows[loss]())


def fit(loss, X, y, **options):
    name = {"multinomial": "logistic", "multiclass_hinge": "squared_hinge"}.get(loss, loss)
    kind = LSSClassifier if name in ("logistic", "squared_hinge") else LSSRegressor
    options = {"alpha": ALPHA, "sample_size": N // 10, "random_state": 0, **LOSSES[loss], **options}
    return kind(name, **options).fit(X, y)


def compare(loss, l1_ratio=0.0, groups=None, bounds=None):
    """Our fit, and its objective beside the conic solver's, both by the conic model's formula."""
    X, y = data(loss)
    fitted = fit(loss, X, y, l1_ratio=l1_ratio, groups=groups, bounds=bounds)
    ours = np.atleast_2d(fitted.coef_).T
    x, b = cp.Variable(ours.shape), cp.Variable((1, ours.shape[1]))
    sharp = cp.sum(cp.abs(x))
    if groups is not None:
        sharp = sum(np.sqrt(sum(groups == g)) * cp.norm(x[groups == g], "fro") for g in set(groups))
    penalty = ALPHA * (l1_ratio * sharp + (1 - l1_ratio) / 2 * cp.sum_squares(x))
    objective = total_loss(loss, X @ x + np.ones((N, 1)) @ b, y) + N * penalty
    limits = []
    if bounds is not None:
        lower, upper = (np.broadcast_to(np.array(side, dtype=float), D) for side in bounds)
        limits = [x[j] >= lower[j] for j in range(D) if np.isfinite(lower[j])]
        limits += [x[j] <= upper[j] for j in range(D) if np.isfinite(upper[j])]
    cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL, canon_backend="SCIPY")
    least, reference = objective.value / N, x.value.copy()
    x.value, b.value = ours, np.atleast_2d(fitted.intercept_)
    assert all(limit.value(0) for limit in limits)
    assert fitted.objective_ == pytest.approx(objective.value / N, rel=1e-10)
    assert fitted.objective_ == pytest.approx(least, rel=1e-6)
    assert fitted.status_ == "converged"
    assert fitted.n_passes_ <= (12 if loss in ("absolute", "quantile") else 8)
    return ours, reference


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_loss_with_penalty(loss, penalty):
    ours, reference = compare(loss, **PENALTIES[penalty])
    np.testing.assert_allclose(ours, reference, atol=2e-3)
    if "lasso" in penalty:
        assert (ours[np.abs(reference) < 1e-8] == 0).all()


def test_non_negative_group_lasso():
    ours, _ = compare("squared", 0.9, GROUPS, (0, None))
    assert ours[1] == 0
    assert ours[0] > 0


def test_a_group_leaves_as_a_whole():
    fitted = fit("logistic", *data("logistic"), l1_ratio=1.0, groups=list("aabccc"))
    assert (fitted.coef_[0] == 0).tolist() == [False] * 3 + [True] * 3


@pytest.mark.parametrize("quantile", [0.02, 0.5])
def test_quantile_against_a_linear_programme(quantile):
    X, y = data("quantile")
    peer = QuantileRegressor(quantile=quantile, alpha=0, solver="highs-ipm").fit(X, y)
    fitted = fit("quantile", X, y, alpha=0, quantile=quantile)
    error = y - peer.predict(X)
    assert fitted.objective_ == pytest.approx(
        np.maximum(quantile * error, (quantile - 1) * error).mean(), rel=1e-7
    )
    assert fitted.n_passes_ <= 12


def test_standardize_penalises_standardised_columns():
    X, y = data("squared")
    X = X * np.logspace(-3, 3, D)
    fitted = fit("squared", X, y, alpha=1.0, standardize=True, tol=1e-14)
    peer = Ridge(N).fit(X / X.std(axis=0), y)
    np.testing.assert_allclose(fitted.coef_ * X.std(axis=0), peer.coef_, atol=1e-6)
    assert fitted.intercept_ == pytest.approx(peer.intercept_, abs=1e-6)


@pytest.mark.parametrize("class_weight", ["balanced", {"a": 5.0, "c": 0.5}])
def test_class_weight(class_weight):
    X, y = data("multinomial")
    labels, weight = np.array(list("abc"))[y], np.random.default_rng(0).random(N)
    fitted = LSSClassifier(class_weight=class_weight, sample_size=1500, tol=1e-13, random_state=0)
    peer = LogisticRegression(class_weight=class_weight, solver="newton-cholesky", tol=1e-12)
    for model in (fitted, peer):
        model.fit(X, labels, sample_weight=weight)
    np.testing.assert_allclose(fitted.predict_proba(X), peer.predict_proba(X), atol=1e-6)


class LogCosh(Loss):
    def value(self, prediction, y):
        return np.logaddexp(prediction - y, y - prediction) - np.log(2)

    def slope(self, prediction, y):
        return np.tanh(prediction - y)

    def curvature(self, prediction, y):
        return 1 - np.tanh(prediction - y) ** 2


def test_a_loss_of_ones_own():
    X, y = data("squared")
    fitted = LSSRegressor(LogCosh(), alpha=0, sample_size=800, tol=1e-13, random_state=0).fit(X, y)
    slope = np.tanh(fitted.predict(X) - y)
    assert np.abs([*(X.T @ slope / N), slope.mean()]).max() < 1e-6
    assert fitted.n_passes_ > 1


@pytest.mark.parametrize("loss", LOSSES)
def test_sparse_input_gives_the_dense_fit(loss):
    X, y = data(loss)
    X = X * (X > 0.5)
    dense, sparse = (fit(loss, rows, y, l1_ratio=0.5) for rows in (X, scipy.sparse.csr_array(X)))
    assert sparse.objective_ == pytest.approx(dense.objective_, rel=1e-7)
