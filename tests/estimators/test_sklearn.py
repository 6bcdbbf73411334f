import pickle

import numpy as np
import pytest
from sklearn.datasets import make_classification, make_regression
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from lss_dask import LSSClassifier, LSSRegressor
from lss_dask.objective.losses import loss_names


@parametrize_with_checks(
    [*map(LSSClassifier, loss_names(True)), *map(LSSRegressor, loss_names(False))]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipeline_matches_scikit_learn():
    X, y = make_classification(500, random_state=0)
    ours = make_pipeline(StandardScaler(), LSSClassifier()).fit(X, y)
    theirs = make_pipeline(StandardScaler(), LogisticRegression(tol=1e-12)).fit(X, y)
    restored = pickle.loads(pickle.dumps(ours))
    np.testing.assert_allclose(restored.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


def test_grid_search_matches_scikit_learn():
    X, y = make_regression(60, 30, noise=100, random_state=0)
    alphas = np.array([1e-3, 0.3, 100])
    ours = GridSearchCV(LSSRegressor(), {"alpha": alphas}, cv=3).fit(X, y)
    theirs = GridSearchCV(Ridge(), {"alpha": 40 * alphas}, cv=3).fit(X, y)
    assert ours.cv_results_["mean_test_score"] == pytest.approx(
        theirs.cv_results_["mean_test_score"]
    )
