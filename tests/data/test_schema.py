import json
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lss_dask.data.columns import profile
from lss_dask.data.features import Input
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError

FIXTURES = Path(__file__).parents[1] / "fixtures"
TRAIN = "id,zip,colour,ok,x,w,y\n1,10,red,true,1,1,no\n2,9,blue,FALSE,,2,yes\n3,10,,true,5,3,no\n"
TRAIN += "4,7,green,true,100,4,\n"
CHOICES = {"target": "y", "weight": "w", "drop": ["id"], "categorical": ["zip"], "classify": True}


@pytest.fixture
def trained(load, write):
    return load(write(TRAIN), **CHOICES)


def test_encoding_filling_and_dropping(trained):
    assert trained.columns == {
        "zip=9": [0, 1, 0],
        "zip=10": [1, 0, 1],
        "colour=blue": [0, 1, 0],
        "colour=red": [1, 0, 0],
        "colour=(missing)": [0, 0, 1],
        "ok": [1, 0, 1],
        "x": [1, 3, 5],
    }
    assert (trained.schema.classes, trained.y.tolist()) == (["no", "yes"], [0, 1, 0])
    assert trained.block.weight.tolist() == [1, 2, 3]
    assert trained.schema.feature_groups.tolist() == [0, 0, 1, 1, 1, 2, 3]
    assert trained.counts["filled"] == {"colour": 1, "x": 1}
    assert trained.counts["dropped_rows"] == 1
    assert "training mean: x (1)" in trained.notes


def test_the_stored_schema_of_version_1_opens(trained):
    stored = json.loads((FIXTURES / "schema-v1.json").read_text())
    assert Schema.from_json(stored) == replace(trained.schema, exact_text=False)
    assert Schema.from_json(json.loads(json.dumps(trained.schema.to_json()))) == trained.schema
    with pytest.raises(InputError, match="upgrade"):
        Schema.from_json(stored | {"version": 6})
    with pytest.raises(InputError, match="damaged"):
        Schema.from_json(stored | {"inputs": [{"name": "x", "kind": "novel"}]})


def test_a_wide_array_has_a_small_schema():
    schema = Schema.for_array(10**6)
    assert (schema.feature_names[-1], schema.feature_names[1:3]) == ("x999999", ["x1", "x2"])
    assert len(json.dumps(schema.to_json())) < 400


def test_scoring_matches_by_name_and_keeps_every_row(trained, load, write):
    path = write("X, COLOUR ,extra,ok,zip,id\n2,teal,a,true,9.0,007\n,,b,,,008\n", "new.csv")
    data = load(path, schema=trained.schema, need_target=False, keep=["id", "x"])
    np.testing.assert_allclose(data.X, [[1, 0, 0, 0, 0, 1, 2], [0, 0, 0, 0, 1, 2 / 3, 3]])
    assert data.y is None and data.block.weight is None
    assert data.counts["unseen"] == {"colour": 1}
    assert data.kept == {"id": ["007", "008"], "X": ["2", ""]}


def test_scoring_errors(trained, load, write):
    with pytest.raises(InputError, match="no column 'colour', which the model needs"):
        load(write("zip,color,ok,x\n9,red,true,1\n"), schema=trained.schema, need_target=False)
    with pytest.raises(InputError, match=r"row 2 .*'maybe' is not one of the model's classes"):
        load(write(TRAIN.replace("yes", "maybe")), schema=trained.schema)


def test_a_file_without_names_is_matched_by_position(trained, load, write):
    for rows in ("8,9,red,true,4,1,no\n" * 2, "8,9,red,true,4,1\n" * 2):
        data = load(write(rows), schema=trained.schema, need_target=False)
        assert data.X.tolist() == [[1, 0, 0, 1, 0, 1, 4]] * 2
    with pytest.raises(InputError, match="agree in number and order"):
        load(write("9,red,true,4\n" * 2), schema=trained.schema, need_target=False)


def test_missing_error_refuses_features_and_targets(load, write, small_blocks):
    rows = "x,y\n" + "1,2\n" * 2000
    with pytest.raises(InputError, match=r"data\.csv, row 2001, column 'x': the value is missing"):
        load(write(rows + ",2\n"), target="y", missing="error")
    with pytest.raises(InputError, match="row 2001, column 'y': the target is missing"):
        load(write(rows + "1,?\n"), target="y", missing="error")


def test_na_values_carry_over_to_scoring(load, write):
    schema = load(write("x,y\n-200,1\n2,1\n4,-200\n6,1\n"), target="y", na_values=[-200]).schema
    assert load(write("x\n-200.0\n1\n"), schema=schema, need_target=False).columns["x"] == [4, 1]


def test_exposure_is_a_log_offset_and_applies_without_a_target(load, write):
    data = load(write("x,e,y\n1,0.5,1\n2,2,0\n"), target="y", exposure="e")
    assert data.names == ["x"]
    scored = load(write("e,x\n3,1\n"), schema=data.schema, need_target=False)
    np.testing.assert_allclose(np.exp([*data.block.offset, *scored.block.offset]), [0.5, 2, 3])


@pytest.mark.parametrize(
    ("role", "value", "problem"),
    [
        ("exposure", "0", "must be positive"),
        ("weight", "-1", "negative"),
        ("offset", "", "missing"),
    ],
)
def test_bad_weights_offsets_and_exposures(role, value, problem, load, write):
    with pytest.raises(InputError, match=f"row 3 .*column 'e'.*{problem}"):
        load(write(f"x,e,y\n1,1,\n1,1,1\n2,{value},0\n"), target="y", **{role: "e"})


def test_drop_first_knows_its_baseline(load, write):
    path = write("c,y\na,1\nb,2\nc,3\n")
    data = load(path, target="y", drop_first=True)
    assert data.columns == {"c=b": [0, 1, 0], "c=c": [0, 0, 1]}
    assert load(path, schema=data.schema).counts["unseen"] == {}


@pytest.fixture
def events(write):
    rows = (f"u{i},2024-01-{i % 28 + 1:02},s{i % 50},{i},{i % 2}\n" for i in range(300))
    return write("user,day,shop,x,y\n" + "".join(rows))


def test_ids_and_dates_are_left_out_aloud(events, load):
    data = load(events, target="y")
    assert data.schema.input_names == ["shop", "x"]
    assert set(data.counts["left_out"]) == {"user", "day"}
    assert "like an id (see --categorical and --hash)" in data.notes
    with pytest.raises(InputError, match="'day' cannot be a feature: it holds dates"):
        load(events, target="y", features=["day", "x"])


def test_many_levels_stay_codes_and_hashing_is_stable(events, load):
    data = load(events, target="y", hashed=["user"], hash_buckets=64, categorical=["day"])
    assert data.block.X.nbytes == 300 * (3 * 2 + 8)
    assert data.X.shape == (300, 64 + 28 + 50 + 1)
    assert data.X[:, :64].argmax(axis=1).tolist() == [
        zlib.crc32(b"u%d" % i) % 64 for i in range(300)
    ]
    assert data.columns["shop=s7"] == [i % 50 == 7 for i in range(300)]
    assert data.columns["x"] == list(range(300))


def test_sparse_rows_with_unseen_levels(load, write):
    schema = Schema((Input("x"), Input.category("c", [f"l{i}" for i in range(40)]), Input("z")))
    data = load(write("c,x,z\nnew,2,3\nl0,0,4\n"), schema=schema, need_target=False)
    assert data.block.X.plain().nnz == 4
    assert data.X.tolist() == [[2, *[0] * 40, 3], [0, 1, *[0] * 39, 4]]


def test_limits_on_levels_and_classes(events, load, monkeypatch):
    monkeypatch.setattr(profile, "MAX_LEVELS", 200)
    monkeypatch.setattr(profile, "MAX_CLASSES", 40)
    with pytest.raises(InputError, match=r"more than 200 levels.*hashed"):
        load(events, target="y", categorical=["user"])
    with pytest.raises(InputError, match="more than 40 classes"):
        load(events, target="shop", classify=True)


def test_levels_that_look_alike_get_a_warning(load, write):
    assert "'Red' and 'red'" in load(write("c,y\nred,1\nRed,2\nred,3\n"), target="y").notes


def test_serial_dates_get_a_warning(load, write):
    notes = load(write("order_date,pay,y\n45304,45304,1\n45325,45325,2\n"), target="y").notes
    assert "'order_date' is used as a number, but may hold" in notes and "'pay'" not in notes


def test_boolean_and_numeric_labels(load, write):
    path = write("x,b,n\n1,True,-1\n2,false,+1\n")
    data = load(path, target="b", classify=True)
    assert (data.schema.classes, data.y.tolist()) == ([False, True], [1, 0])
    assert load(path, schema=data.schema).y.tolist() == [1, 0]
    data = load(path, target="n", classify=True)
    assert (data.schema.classes, data.y.tolist()) == (None, [-1, 1])


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({}, "name the target with `y`"),
        ({"target": "0"}, "numbered from 1 to 7"),
        ({"target": "x", "features": ["x"]}, "cannot be one of .*features"),
        ({"target": "x", "drop": ["colr"]}, "Did you mean 'colour'"),
        ({"target": "x", "drop": ["id"], "hashed": ["id"]}, "is not a feature"),
        ({"target": "x", "offset": "w", "exposure": "w"}, "not both"),
        ({"target": "x", "index_base": 0}, "index_base.* does not apply to csv"),
        ({"target": "x", "encoding": "klingon"}, "encoding"),
    ],
)
def test_bad_choices(choices, message, load, write):
    with pytest.raises(InputError, match=message):
        load(write(TRAIN), **choices)
