import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_svmlight_file


@pytest.mark.parametrize(
    ("name", "target", "rows", "layout"),
    [
        ("paper/letter-recognition.data", "first", 20_000, {"header": None}),
        ("paper/magic04.data.gz", "last", 19_020, {"header": None}),
        ("csv/adult.data.gz", "last", 32_561, {"header": None}),
        ("csv/adult.test.gz", "last", 16_281, {}),
        ("csv/bank-additional-full.csv.gz", "y", 41_188, {"sep": ";"}),
        ("csv/winequality-red.csv", "quality", 1_599, {"sep": ";"}),
        ("csv/AirQualityUCI.csv", "C6H6(GT)", 9_357, {"sep": ";", "decimal": ","}),
    ],
)
def test_tables_agree_with_pandas(name, target, rows, layout, public_data, load):
    data = load(public_data / name, target=target, classify=True)
    frame = pd.read_csv(public_data / name, skipinitialspace=True, **layout).dropna(how="all")
    if "header" in layout:
        frame.columns = [f"c{i + 1}" for i in frame.columns]
    frame = pd.get_dummies(frame[data.schema.input_names].replace("?", "(missing)"), prefix_sep="=")
    assert data.X.shape == (rows, frame.shape[1])
    np.testing.assert_allclose(data.X, frame[data.names].to_numpy(float), rtol=1e-14)


@pytest.mark.parametrize("name", ["a9a.t.gz", "heart_scale", "svmlight_classification.txt"])
def test_libsvm_agrees_with_scikit_learn(name, public_data, load):
    data = load(public_data / "libsvm" / name)
    X, y = load_svmlight_file(str(public_data / "libsvm" / name))
    np.testing.assert_array_equal(np.c_[data.X, data.y], np.c_[X.toarray(), y])


def test_the_adult_test_file_against_the_training_files_schema(public_data, load):
    schema = load(public_data / "csv/adult.data.gz", target="last", classify=True).schema
    scored = load(public_data / "csv/adult.test.gz", schema=schema, need_target=False)
    assert scored.X.shape == (16_281, 108) and scored.counts["unseen"] == {}
    labelled = load(public_data / "csv/adult.test.gz", schema=schema)
    assert labelled.y.sum() == 3846 and "such as '<=50K.' to '<=50K'" in labelled.notes


@pytest.mark.parametrize(
    "name",
    [
        "int32_decimal",
        "float16_nonzeros_and_nans",
        "int32_with_null_pages",
        "byte_stream_split.zstd",
    ],
)
def test_parquet_encodings_agree_with_pandas(name, public_data, load):
    path = public_data / f"parquet/{name}.parquet"
    frame = pd.read_parquet(path).astype(float)
    np.testing.assert_allclose(
        load(path, need_target=False).X, frame.fillna(frame.mean()), rtol=1e-6
    )
