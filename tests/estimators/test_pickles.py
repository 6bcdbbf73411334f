import copy
import datetime
import pickle
import pickletools
import zipfile

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from lss_dask import Loss, LSSClassifier, LSSRegressor
from lss_dask.files.fingerprint import fingerprint
from tests.estimators.pickled import CASES, FOLDER, NUMBERS, answers, day, learn

# scikit-learn warns when its own version has changed since a pickle was made.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle")
STORED = [("2b5ae93", name) for name in list(CASES)[:3]] + [("3976a25", name) for name in CASES]
STORED += [("tagged", name) for name in CASES]


def stored(release, name):
    with zipfile.ZipFile(FOLDER / f"{release}.zip") as archive:
        pickled, now, later = pickle.loads(archive.read(name))
    return pickle.loads(pickled), now, later


def modules_named(pickled):
    texts = (argument for _, argument, _ in pickletools.genops(pickled))
    return {text for text in texts if isinstance(text, str) and "lss_dask" in text}


@pytest.mark.parametrize(("release", "name"), STORED)
def test_a_stored_estimator_predicts_and_goes_on_learning(release, name):
    if name == "absorbed" and pd.__version__ < "3":
        pytest.skip("it holds a Series that pandas 3 pickled")
    loaded, now, later = stored(release, name)
    again = pickle.dumps(loaded)
    assert modules_named(again) == {"lss_dask.estimators.linear"}
    for estimator in loaded, pickle.loads(again):
        np.testing.assert_allclose(answers(estimator, name), now, rtol=1e-12)
        assert len(list(estimator.feature_names_)) == estimator.coef_.shape[-1]
        assert clone(estimator).get_params() == estimator.get_params()
        assert name != "absorbed" or len(estimator.effects_["shop"]) == 12
        learn(estimator, name, day(1))
        assert estimator._model.n_rows == (800 if CASES[name][3] == "partial_fit" else 400)
        np.testing.assert_allclose(answers(estimator, name), later, atol=0.05)


@pytest.mark.parametrize("name", ["expansion", "reservoir", "linear"])
def test_a_copy_goes_on_exactly_as_the_original(name, tmp_path):
    original = learn(CASES[name][0]().set_params(random_state=0), name, day(0))
    original.note = "the user's own"
    joblib.dump(original, tmp_path / "model")
    copies = copy.copy(original), copy.deepcopy(original), joblib.load(tmp_path / "model")
    expected = answers(learn(original, name, day(1)), name)
    for each in copies:
        assert each.note == original.note
        np.testing.assert_array_equal(answers(learn(each, name, day(1)), name), expected)


def test_labels_that_json_lacks_are_kept():
    rows, labels = day(0), [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)]
    X, y = rows[NUMBERS].to_numpy(), np.array(labels)[1 * (rows.amount > 0)]
    loaded = pickle.loads(pickle.dumps(LSSClassifier().partial_fit(X, y)))
    assert set(loaded.partial_fit(X, y).predict(X)) == set(labels)


class Halved(Loss):
    def value(self, z, y):
        return (z - y) ** 2 / 4

    def slope(self, z, y):
        return (z - y) / 2

    def curvature(self, z, y):
        return np.full_like(z, 0.5)


def test_a_loss_of_the_users_own_is_kept():
    rows = day(0)
    fitted = LSSRegressor(Halved()).fit(rows[NUMBERS], rows.amount)
    loaded = pickle.loads(pickled := pickle.dumps(fitted))
    assert modules_named(pickled) == {"lss_dask.estimators.linear"}
    np.testing.assert_allclose(loaded.fit(rows[NUMBERS], rows.amount).coef_, fitted.coef_)


def test_the_fingerprint_that_names_a_registrys_sketches_stays_the_same():
    schema = stored("3976a25", "splines")[0]._model.schema
    assert fingerprint(schema.encoding) == "23618bfdfcedc0f17f20d680ad6a1961"
