import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.sensitivity import coreset_gaps
from lss_dask import LSSRegressor, coreset
from lss_dask.block import Block, Place
from lss_dask.errors import InputError
from lss_dask.sampling.top_k import PriorityDraw

RNG = np.random.default_rng(0)
X = np.c_[RNG.standard_normal((5000, 3)), np.arange(5000) == 77]
Y = X @ [1, 2, 3, 40] + RNG.standard_normal(5000)


def own_value(block, place):
    return block.y


@given(st.integers(0, 50), st.integers(1, 60))
def test_a_priority_sample_does_not_depend_on_the_split(cut, size):
    block, draw = Block(X[:50], np.abs(Y[:50])), PriorityDraw(own_value, size, np.inf, 0, 0)
    parts = draw(block.take(slice(cut)), Place()) + draw(block.take(slice(cut, 50)), Place(1, cut))
    whole = draw(block, Place())
    np.testing.assert_array_equal(parts.numbers, whole.numbers)
    np.testing.assert_array_equal(parts.rows.X, X[whole.numbers])
    assert len(draw.sample(parts)[0]) == min(size, 50)


@pytest.mark.parametrize("ceiling", [np.inf, 0.05])
def test_a_priority_samples_sums_are_unbiased(ceiling):
    block, counts = Block(X[:50], np.abs(Y[:50]) + 1), []
    for seed in range(1500):
        draw = PriorityDraw(own_value, 10, ceiling, seed, 0)
        counts.append(np.sum(1 / draw.sample(draw(block, Place()))[1]))
    assert abs(np.mean(counts) - 50) < 3 * np.std(counts) / np.sqrt(1500) < 1.5


def test_on_rare_events_a_coreset_beats_a_uniform_sample():
    chosen, uniform = np.median(coreset_gaps(100_000, 1), axis=1)
    assert 0 < 5 * chosen < uniform


@pytest.mark.parametrize(
    "convert", [np.asarray, scipy.sparse.csr_array, lambda X: da.from_array(X, chunks=(700, 4))]
)
def test_keeps_the_only_row_of_a_rare_column(convert):
    rows, y, weight = coreset(convert(X), Y, 200, random_state=0)
    assert rows.shape == (200, 4) and len(set(y)) == 200 and set(y) < set(Y)
    assert weight.sum() == pytest.approx(5000) and weight[y == Y[77]] == [1.0]
    fitted = LinearRegression().fit(rows, y, weight).coef_
    np.testing.assert_allclose(fitted, LinearRegression().fit(X, Y).coef_, atol=0.3)


def test_frames_and_text_labels():
    frame = pd.DataFrame({"a": X[:, 0], "town": np.where(X[:, 1] > 0, "Ely", "Rye")})
    labels = pd.Series(np.where(Y > 6, "rare", "common"))
    rows, y, weight = coreset(frame, labels, 300, random_state=0)
    assert list(rows.columns) == ["a", "town=Ely", "town=Rye"]
    assert np.mean(y == "rare") > 3 * np.mean(labels == "rare")
    assert weight[y == "rare"].sum() == pytest.approx(np.sum(labels == "rare"), rel=0.25)
    assert list(LogisticRegression().fit(rows, y, weight).classes_) == ["common", "rare"]


def test_weights_and_a_given_model():
    given_weight = np.where(np.arange(5000) % 50, 0.0, 2.0)
    model = LSSRegressor("huber").fit(X, Y)
    for size, kept in ((40, 40), (100, 100), (9999, 100)):
        _, y, weight = coreset(X, Y, size, model=model, sample_weight=given_weight)
        assert len(y) == kept and set(y) <= set(Y[::50]) and weight.sum() == pytest.approx(200)


def test_small_data_comes_back_whole():
    rows, y, weight = coreset(X[:30], Y[:30], 100)
    assert (rows == X[:30]).all() and (y == Y[:30]).all() and (weight == 1).all()


@pytest.mark.parametrize("option", [{"size": 0}, {"size": 0.01}, {"loss": "l7"}, {"model": [1]}])
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        coreset(X, Y, **{"size": 10, **option})
