"""Every kind of input gives the same fit, and bad input one clear error."""

import threading

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from sklearn.linear_model import LogisticRegression

from lss_dask import LSSClassifier, LSSRegressor

N = 12_000
RNG = np.random.default_rng(0)
X = RNG.integers(-5, 6, (N, 4)).astype(float)
Y = (X @ [0.4, -0.3, 0.2, 0.0] + RNG.logistic(size=N) > 0).astype(int)
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(y=Y)
EXPECTED = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, Y)


def fit(X, y, **options):
    return LSSClassifier(sample_size=1500, tol=1e-13, random_state=0).fit(X, y, **options)


def frame(npartitions=5):
    return dd.from_pandas(FRAME, npartitions=npartitions)


def with_empty_partitions():
    parts = [FRAME[:0], FRAME[:5000], FRAME[:0], FRAME[5000:], FRAME[:0]]
    table = dd.from_delayed([dask.delayed(part) for part in parts], meta=FRAME)
    return table[list("abcd")], table["y"]


INPUTS = {
    "lists": lambda: (X.tolist(), Y.tolist()),
    "float32": lambda: (X.astype("f4"), Y),
    "int8": lambda: (X.astype("i1"), Y),
    "big-endian": lambda: (X.astype(">f8"), Y.astype(">i4")),
    "fortran": lambda: (np.asfortranarray(X), Y),
    "strided": lambda: (np.repeat(X, 2, axis=1)[:, ::2], Y),
    "coo": lambda: (scipy.sparse.coo_matrix(X), Y),
    "integer csr": lambda: (scipy.sparse.csr_array(X.astype(int)), Y),
    "pandas": lambda: (FRAME[list("abcd")], FRAME["y"]),
    "nullable pandas": lambda: (FRAME[list("abcd")].astype("Int64"), FRAME["y"].astype("Int64")),
    "zarr": lambda: (zarr.array(X, chunks=(700, 3)), zarr.array(Y, chunks=999)),
    "dask": lambda: (da.from_array(X, (1000, -1)), da.from_array(Y, 1000)),
    "many chunks": lambda: (da.from_array(X, (50, -1)), da.from_array(Y, 50)),
    "column chunks": lambda: (da.from_array(X, (5000, 3)), da.from_array(Y, 5000)),
    "unlike chunks": lambda: (da.from_array(X, (5000, -1)), da.from_array(Y, 777)),
    "empty chunks": lambda: (da.from_array(X, ((0, 5000, 0, 7000, 0), -1)), da.from_array(Y, 777)),
    "dask and numpy": lambda: (da.from_array(X, (5000, -1)), Y),
    "numpy and dask": lambda: (X, da.from_array(Y, 777)),
    "sparse blocks": lambda: (da.from_array(X, (5000, 3)).map_blocks(scipy.sparse.csr_matrix), Y),
    "dask frame": lambda: (frame()[list("abcd")], frame()["y"]),
    "unknown chunks": lambda: (frame()[list("abcd")].values, frame()["y"].values),
    "unknown and numpy": lambda: (frame()[list("abcd")].values, Y),
    "unknown and unlike": lambda: (frame()[list("abcd")].values, frame(3)["y"].values),
    "known and unknown": lambda: (da.from_array(X, (5000, -1)), frame()["y"]),
    "empty partitions": with_empty_partitions,
}


@pytest.mark.parametrize("kind", INPUTS)
def test_inputs(kind):
    rows, labels = INPUTS[kind]()
    fitted = fit(rows, labels)
    np.testing.assert_allclose(fitted.coef_, EXPECTED.coef_, atol=2e-6)
    predicted = fitted.predict_proba(rows)
    assert dask.is_dask_collection(predicted) == (dask.is_dask_collection(rows) or kind == "zarr")
    np.testing.assert_allclose(np.asarray(predicted), EXPECTED.predict_proba(X), atol=1e-5)
    assert fitted.score(rows, labels) == pytest.approx(EXPECTED.score(X, Y), abs=1e-3)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("labels", [["no", "yes"], [False, True], [-1, 1], [2.0, 7.0]])
def test_labels(labels, lazy):
    y = np.array(labels)[Y]
    rows = da.from_array(X, (5000, -1)) if lazy else X
    fitted = fit(rows, da.from_array(y, 3000) if lazy else y)
    assert fitted.classes_.tolist() == labels
    np.testing.assert_allclose(fitted.coef_, EXPECTED.coef_, atol=2e-6)
    np.testing.assert_array_equal(fitted.predict(rows), np.array(labels)[EXPECTED.predict(X)])


@pytest.mark.parametrize("classes", [2, 3])
def test_a_class_seen_only_in_the_last_block(classes):
    y = Y * (classes == 3)
    y[-7:] = 2
    fitted = fit(da.from_array(X, (1000, -1)), y)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(fitted.coef_, peer.coef_, atol=1e-4)


@pytest.mark.parametrize("lazy", [False, True])
def test_text_columns_are_one_hot_encoded(lazy):
    table = FRAME.assign(a=FRAME["a"].map("level {:+.0f}".format)).sort_values(
        "a", ignore_index=True
    )
    rows = dd.from_pandas(table, npartitions=4) if lazy else table
    fitted = fit(rows[list("abcd")], rows["y"])
    dummies = pd.get_dummies(table[list("abcd")], prefix_sep="=")
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(dummies, table["y"])
    found = pd.Series(fitted.coef_[0], list(fitted.feature_names_))
    np.testing.assert_allclose(found[dummies.columns], peer.coef_[0], atol=1e-4)
    np.testing.assert_allclose(
        fitted.predict_proba(rows[list("dcba")]), peer.predict_proba(dummies), atol=1e-5
    )


def test_a_path_overwritten_and_fitted_again(tmp_path):
    for slope in (2.0, -3.0):
        zarr.save_group(tmp_path / "data.zarr", X=X, y=slope * X[:, 0])
        rows, y = (da.from_zarr(tmp_path / "data.zarr", name) for name in "Xy")
        assert LSSRegressor(alpha=0, sample_size=999).fit(rows, y).coef_[0] == pytest.approx(slope)


@pytest.mark.parametrize("sizes_known", [True, False])
@pytest.mark.parametrize("sample_size", [1500, 50_000])
def test_passes_are_the_reads_counted_at_the_source(sample_size, sizes_known):
    reads, lock = [], threading.Lock()

    def read(start):
        with lock:
            reads.append(start)
        return np.column_stack([X, Y])[start : start + 3000]

    shape = (3000 if sizes_known else np.nan, 5)
    both = da.concatenate(
        [da.from_delayed(dask.delayed(read)(s), shape, float) for s in range(0, N, 3000)]
    )
    y = both[:, 4] if sizes_known else Y
    fitted = LSSClassifier(sample_size=sample_size, random_state=0).fit(both[:, :4], y)
    assert len(reads) == 4 * fitted.n_passes_
    assert fitted.n_passes_ <= (1 if sample_size > N else 2) + (not sizes_known)


def test_fitting_changes_no_input():
    rows, y, weight = X.copy(), Y.astype(float), np.ones(N)
    for sample_size in (1500, 50_000):
        LSSRegressor(sample_size=sample_size).fit(rows, y, weight, weight)
    assert (rows == X).all() and (y == Y).all() and (weight == 1).all()


def spoiled(array, value):
    array = array.astype(float)
    array[(9000, 2)[: array.ndim]] = value
    return array


BAD = {
    "NaN in column 'x2', row 9000": (spoiled(X, np.nan), Y, {}),
    "infinity in column 'x2', row 9000": (spoiled(X, -np.inf), Y, {}),
    "too large": (spoiled(X, 1e200), Y, {}),
    "y contains NaN in row 9000": (X, spoiled(Y, np.nan), {}),
    "one class": (X, 0 * Y, {}),
    "only one class": (X, Y, {"sample_weight": Y}),
    "0 sample": (X[:0], Y[:0], {}),
    "y has length 11,999": (X, Y[1:], {}),
    "offset has length 5": (X, Y, {"offset": np.ones(5)}),
    "sample_weight is negative .* row 9000": (X, Y, {"sample_weight": spoiled(Y, -1)}),
    "offset contains infinity": (X, Y, {"offset": spoiled(Y, np.inf)}),
    "weight is zero": (X, Y, {"sample_weight": 0 * Y}),
    "continuous": (X, Y + 0.5, {}),
}


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array, lambda X: da.from_array(X, (5000, -1))]
)
@pytest.mark.parametrize("message", BAD)
def test_bad_data(message, form):
    rows, y, extra = BAD[message]
    with pytest.raises(ValueError, match=message):
        fit(form(rows), y, **extra)


def test_a_bad_value_is_named_by_its_column():
    with pytest.raises(ValueError, match="row 9001, column 'c': the value is infinite"):
        fit(pd.DataFrame(spoiled(X, np.inf), columns=list("abcd")), Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "poisson"}, "poisson loss cannot take negative"),
        ({"loss": "tweedie"}, "tweedie loss cannot take negative"),
        ({"loss": "logistic"}, "loss must be one of"),
        ({"alpha": -1}, "alpha must be"),
        ({"alpha": np.nan}, "alpha must be"),
        ({"l1_ratio": 2}, "l1_ratio must be"),
        ({"loss": "quantile", "quantile": 1}, "quantile must be"),
        ({"quantile": 0.9}, "quantile belongs to the quantile loss"),
        ({"delta": 2.0}, "delta belongs to the huber loss"),
        ({"sample_size": 1.5}, "sample_size must be"),
        ({"solver": "newton"}, "solver must be one of"),
        ({"steps": 10}, "does not take the option steps"),
        ({"groups": [0, 0, 1, 1]}, "l1_ratio above 0"),
        ({"groups": [0, 1], "l1_ratio": 1}, "each of the 4 columns"),
        ({"groups": [0, 0, 1, 1], "l1_ratio": 1, "bounds": (-1, 1)}, "only fix signs"),
        ({"bounds": (1, 0)}, "lower <= upper"),
        ({"bounds": ([0, 0], None)}, "4 numbers"),
        ({"bounds": {"x9": (0, 1)}}, "'x9', which is not a feature"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        LSSRegressor(**options).fit(X, Y - 0.5)


def test_gamma_refuses_zero():
    with pytest.raises(ValueError, match="gamma loss needs positive targets, but one is 0"):
        LSSRegressor("gamma").fit(X, Y)
