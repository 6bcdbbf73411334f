import numpy as np
import pandas as pd
import pytest

from lss_dask.data.frames import encode_frame, merge_profiles, profile_frame, schema_from_profile
from lss_dask.errors import InputError

FRAME = pd.DataFrame(
    {
        "x": [1.5, 2, 3, 4],
        "n": pd.array([1, 2, 3, 4], "Int64"),
        "flag": [True, False, True, True],
        "word": ["b", "NA", "b", "c"],
        "code": pd.Categorical([10, 9, 9, 10], categories=[9, 10, 11]),
    }
)


def schema_of(frame):
    return schema_from_profile(profile_frame(frame))


def test_encoding_agrees_with_pandas():
    expected = pd.get_dummies(FRAME, prefix_sep="=").drop(columns="code=11")
    schema = schema_of(FRAME)
    assert schema.feature_names == list(expected.columns)
    shuffled = FRAME[FRAME.columns[::-1]].assign(extra=pd.Timestamp("2024-01-01"))
    np.testing.assert_array_equal(encode_frame(shuffled, schema).dense(), expected.to_numpy(float))


def test_partitions_merge_to_the_whole():
    empty = FRAME.iloc[:0].astype({"word": float})
    a, b, c = map(profile_frame, (FRAME.iloc[:1], empty, FRAME.iloc[1:]))
    schema = schema_from_profile(merge_profiles(merge_profiles(b, a), c))
    assert schema == schema_of(FRAME)
    assert encode_frame(empty, schema).shape == (0, 8)


def test_float32_stays_and_columns_may_be_numbered():
    X = np.arange(6, dtype="float32").reshape(3, 2)
    encoded = encode_frame(pd.DataFrame(X), schema_of(pd.DataFrame(X)))
    assert encoded.dtype == np.float32 and encoded.tolist() == X.tolist()


@pytest.mark.parametrize(
    ("column", "values", "problem"),
    [
        ("x", [1, np.nan, 3, 4], "NaN"),
        ("x", [1, np.inf, 3, 4], "infinite"),
        ("word", ["a", None, "b", "c"], "missing"),
        ("word", ["a", 1, "b", 2.5], "not all numbers or all text"),
        ("x", pd.date_range("2024-01-01", periods=4), "timestamp"),
    ],
)
def test_bad_values_name_their_column(column, values, problem):
    bad = FRAME.assign(**{column: values})
    for action in (profile_frame, lambda frame: encode_frame(frame, schema_of(FRAME))):
        with pytest.raises(InputError, match=f"column '{column}'.*{problem}"):
            action(bad)


def test_ids_need_the_category_dtype():
    ids = pd.DataFrame({"id": [f"u{i}" for i in range(500)]})
    with pytest.raises(InputError, match=r"'id'.*like an id"):
        schema_of(ids)
    assert encode_frame(ids, schema_of(ids.astype("category"))).shape == (500, 500)


def test_a_schema_from_a_file_fills(load, write):
    schema = load(write("x,c,e,y\n1,a,1,1\n3,?,1,2\n"), target="y", exposure="e").schema
    frame = pd.DataFrame({"C": [None, "a", "new"], "x": [np.nan, 5, 6]})
    assert encode_frame(frame, schema).dense().tolist() == [[2, 0, 1], [5, 1, 0], [6, 0, 0]]
