import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from lss_dask.data.schema import Schema
from lss_dask.errors import InputError


@pytest.mark.parametrize("zero_based", [False, True])
def test_what_scikit_learn_writes(zero_based, load, tmp_path, small_blocks):
    X = scipy.sparse.random(800, 40, 0.1, format="csr", random_state=0)
    y, path = np.arange(800.0), str(tmp_path / "data")
    dump_svmlight_file(X, y, path, zero_based=zero_based, comment="made up", query_id=y.astype(int))
    data = load(path)
    assert data.block.is_sparse and len(data.source.partitions) > 3
    np.testing.assert_allclose(data.X, X.toarray(), rtol=1e-15)
    np.testing.assert_array_equal(data.y, y)


def test_shards_that_lack_the_first_or_last_index(load, write, tmp_path):
    lacks_first, lacks_last = write("1 1:2 3:4\n", "in/a.txt"), write("-1 2:6 0:5\n", "in/b.txt")
    data = load(tmp_path / "in")
    assert data.columns == {"x0": [0, 5], "x1": [2, 0], "x2": [0, 6], "x3": [4, 0]}
    assert load(lacks_first, schema=data.schema).X.tolist() == [[0, 2, 0, 4]]
    assert load(lacks_last, schema=data.schema).X.tolist() == [[5, 0, 6, 0]]
    assert load(lacks_first, index_base=0).X.tolist() == [[0, 2, 0, 4]]


def test_scoring(load, write):
    schema = load(write("1 1:1 2:2\n", "train.svm")).schema
    data = load(write("2:3 9:1\n1 1:4\n", "new.svm"), schema=schema, need_target=False)
    assert data.X.tolist() == [[0, 3], [4, 0]] and "add nothing" in data.notes
    with pytest.raises(InputError, match="index_base"):
        load(write("1 0:1\n", "new.svm"), schema=schema)
    assert load(write("1 1:7\n", "new.svm"), schema=Schema.for_array(2)).X.tolist() == [[7, 0]]


def test_chosen_features(load, write):
    data = load(write("1 1:1 2:2 3:3\n", "train.svm"), drop=["x2"])
    assert data.columns == {"x1": [1], "x3": [3]}
    assert load(write("1 1:5 2:6\n", "new.svm"), schema=data.schema).X.tolist() == [[5, 0]]


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("1 3:x", "'x' is not a finite number"),
        ("1 3:nan", "'nan' is not a finite number"),
        ("1 3", "'3' is not an index:value pair"),
        ("1,2 3:1", "'1,2' is not a label"),
        ("1 3:1 3:2", "an index appears twice"),
        ("1 99999999999:1", ".* the limit"),
    ],
)
def test_bad_lines_are_named(line, problem, load, write, small_blocks):
    path = write("# note\n" + "1 1:1 2:2\n" * 1000 + line, "data.svm")
    with pytest.raises(InputError, match=r"data\.svm, row 1001 \(line 1002\): " + problem):
        load(path)
