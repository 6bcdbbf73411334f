"""Public data sets, against published values and other libraries."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from benchmarks import real_data
from benchmarks.reference import Objective
from lss_dask import LSSClassifier, LSSRegressor, coefficient_table


def test_claims_with_exposure(public_data):
    X, y, exposure = real_data.claims(public_data)
    offset = np.log(exposure)
    fitted = LSSRegressor("poisson", alpha=0, tol=1e-12, random_state=0).fit(X, y, offset=offset)
    peer = GeneralizedLinearRegressor(family="poisson", alpha=0, gradient_tol=1e-8).fit(
        X, y, offset=offset
    )
    objective = Objective(X, y, "poisson", 0.0, offset=offset)
    assert fitted.objective_ == pytest.approx(objective(peer.coef_, peer.intercept_), rel=1e-8)
    assert fitted.n_passes_ <= 8
    model = sm.GLM(y, sm.add_constant(X, prepend=False), sm.families.Poisson(), offset=offset)
    expected = np.sqrt(
        np.diag(np.linalg.inv(-model.hessian(np.append(peer.coef_, peer.intercept_))))
    )
    table = coefficient_table(fitted, X, y, offset=offset)
    np.testing.assert_allclose(table["std_error"], expected, rtol=1e-4)


def test_stackloss(public_data):
    table = pd.read_csv(public_data / "certified" / "stackloss.csv")
    fitted = LSSRegressor("absolute", alpha=0).fit(table.iloc[:, 1:], table["STACKLOSS"])
    published = [-39.68985507, 0.83188406, 0.57391304, -0.06086957]
    np.testing.assert_allclose([fitted.intercept_, *fitted.coef_], published, atol=5e-6)


def read_classes(folder, name):
    if name != "letter":
        return load_svmlight_file(folder / "libsvm" / f"{name}.gz")
    table = pd.read_csv(folder / "paper" / "letter-recognition.data", header=None)
    return table.iloc[:, 1:].to_numpy(float), table[0].to_numpy(str)


@pytest.mark.parametrize(
    ("name", "solver", "sample_size"),
    [
        ("letter", "newton-cholesky", "auto"),
        ("letter", "newton-cholesky", 8000),
        ("a9a", "newton-cg", "auto"),
        ("a9a", "newton-cg", 3000),
        ("news20-multiclass", "newton-cg", "auto"),
    ],
)
def test_logistic_matches_scikit_learn(public_data, name, solver, sample_size):
    X, y = read_classes(public_data, name)

    def objective(model):
        return log_loss(y, model.predict_proba(X)) + np.sum(model.coef_**2) / (2 * len(y))

    fitted = LSSClassifier(sample_size=sample_size, random_state=0).fit(X, y)
    assert fitted.status_ == "converged"
    peer = LogisticRegression(solver=solver, tol=1e-8, max_iter=500).fit(X, y)
    assert objective(fitted) == pytest.approx(objective(peer), rel=1e-7)
