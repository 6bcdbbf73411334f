import json
import pickle
from dataclasses import replace
from functools import reduce
from operator import or_
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lss_dask.data.columns import inference
from lss_dask.data.features import MOST_LISTED_LEVELS, Input
from lss_dask.data.levels import gathering, search
from lss_dask.data.levels.gathering import LevelSet
from lss_dask.data.levels.order import sorted_levels
from lss_dask.data.levels.packing import pack_levels, unpack_levels
from lss_dask.data.schema import Schema
from lss_dask.engine import codec
from lss_dask.errors import InputError
from lss_dask.files.fingerprint import fingerprint
from lss_dask.model.change import feature_positions

FIXTURES = Path(__file__).parents[1] / "fixtures"
NUMBERS = st.integers(-9, 30) | st.integers(-(2**63), 2**63 - 1)
WHOLE = NUMBERS.map(str) | st.just("")
ODD = st.sampled_from(["007", "-0", "+5", "0x10", "3.0", "9" * 25, "9" * 40, "\u0663", "-"])
LEVELS = st.one_of(
    st.lists(texts, unique=True, max_size=12)
    for texts in (
        st.integers(-9, 30).map(str),
        WHOLE,
        WHOLE | ODD,
        WHOLE | st.text("aB\xe9\U0001f600"),
    )
)
quick = settings(max_examples=150, derandomize=True, deadline=None)


def texts(values):
    return pa.array(values, pa.string())


def many(name="id", count=MOST_LISTED_LEVELS + 1, form="{}"):
    return Input.category(name, [form.format(7 * k - 50) for k in range(count - 1)] + [""])


@quick
@given(LEVELS)
def test_levels_are_sorted_as_python_sorts_them(levels):
    expected = sorted(filter(None, levels))
    if all(text.removeprefix("-").isdecimal() and len(text) < 40 for text in expected):
        expected.sort(key=int)
    assert sorted_levels(texts(levels)).to_pylist() == expected + [""] * ("" in levels)


@quick
@given(LEVELS, LEVELS, st.lists(NUMBERS | st.none()), st.sampled_from([0, 512]))
def test_every_search_finds_what_a_dictionary_finds(levels, others, numbers, hashed_bytes):
    homes, array, words = {text: k for k, text in enumerate(levels)}, texts(levels), others + levels
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_FEW_LEVELS", 0)
        patch.setattr(search, "_HASHED_BYTES", hashed_bytes)  # with 0, most hashes collide
        assert search.positions(texts(words), array).tolist() == [homes.get(w, -1) for w in words]
        expected = [homes.get("" if number is None else str(number), -1) for number in numbers]
        assert search.positions(pa.array(numbers, pa.int64()), array).tolist() == expected


@pytest.mark.parametrize("form", ["{}", "user {}", "a long name, {}, of a user"])
def test_a_small_block_hashes_no_vocabulary_and_an_index_goes_with_its_levels(form, monkeypatch):
    levels, before = many(form=form).levels[:], len(search._indexes)
    monkeypatch.setattr(search, "_by_arrow", None)
    words = texts([form.format(-43), "", form.format(0)])
    assert search.positions(words, levels).tolist() == [1, MOST_LISTED_LEVELS, -1]
    assert search._index(levels) is search._index(levels)
    del levels
    assert len(search._indexes) <= before


@quick
@given(LEVELS)
def test_packed_levels_come_back(levels):
    assert unpack_levels(pack_levels(texts(["x", *levels])[1:])).to_pylist() == levels


@quick
@given(st.lists(NUMBERS) | st.lists(st.integers(-9, 30)))
def test_distinct_numbers(values):
    assert gathering.distinct_numbers(np.array(values, np.int64)).to_pylist() == sorted(set(values))


def test_gathering_levels_takes_linear_work(monkeypatch):
    joined, work = LevelSet._joined, []
    monkeypatch.setattr(gathering, "_FEW", 0)
    monkeypatch.setattr(LevelSet, "_joined", lambda s: work.append(s.at_most) or joined(s))
    runs = [pa.array(np.arange(50 * k, 50 * k + 100)) for k in range(300)] + [texts(["7", "x"])]
    found = reduce(or_, (LevelSet((run,)) for run in runs)).texts.to_pylist()
    assert sorted(found) == sorted([*map(str, range(15_050)), "x"])
    assert sum(work) < 3 * sum(map(len, runs))


@pytest.mark.parametrize("dtype", ["Int32", "UInt64", "float64"])
@pytest.mark.parametrize("drop_first", [False, True])
def test_integer_ids_are_encoded_as_their_texts_are(
    tmp_path, load, small_blocks, dtype, drop_first
):
    ids = pd.Series(np.random.default_rng(0).integers(0, 300, 1500)).astype("Int64")
    frame = pd.DataFrame({"id": ids.mask(ids == 17), "y": 1.0})
    for name, kind in {"numbers": dtype, "texts": "string"}.items():
        frame.astype({"id": kind}).to_parquet(tmp_path / f"{name}.parquet", row_group_size=400)
    asked = {"target": "y", "categorical": ["id"], "drop_first": drop_first}
    found, expected = (load(tmp_path / f"{n}.parquet", **asked) for n in ("numbers", "texts"))
    assert found.schema == expected.schema and found.counts == expected.counts
    np.testing.assert_array_equal(found.X, expected.X)
    pd.DataFrame({"id": [0, 5, 999, None]}, dtype=dtype).to_parquet(tmp_path / "new.parquet")
    scored = load(tmp_path / "new.parquet", schema=expected.schema, need_target=False)
    names = [scored.names[j] for j in scored.X.nonzero()[1]]
    assert names == ["id=0", "id=5", "id=(missing)"][drop_first:]
    assert scored.counts["unseen"] == {"id": 1}


def test_a_named_id_is_kept_though_each_row_has_its_own(load, write):
    path = write("id,y\n" + "".join(f"u{k},{k % 7}\n" for k in range(500)))
    assert load(path, target="y", categorical=["id"]).schema.n_features == 500


def test_levels_have_a_limit_of_their_own(load, write, monkeypatch):
    path = write("a,b,y\n" + "".join(f"u{k},v{k},{k % 7}\n" for k in range(30)))
    monkeypatch.setattr(inference, "MAX_FEATURES", 10)
    assert load(path, target="y", categorical=["a", "b"]).schema.n_features == 60
    monkeypatch.setattr(inference, "MAX_LEVELS", 59)
    with pytest.raises(InputError, match="60 levels; the limit is 59"):
        load(path, target="y", categorical=["a", "b"])


def test_the_stored_schema_of_version_3_opens():
    schema = Schema((many(), many("user", form="u{}"), Input.category("few", ["a"])), "y")
    stored = json.loads((FIXTURES / "schema-v3.json").read_text())
    assert Schema.from_json(stored) == schema == Schema.from_json(schema.to_json())
    assert schema.to_json()["version"] == 3
    assert replace(schema, inputs=(many(count=MOST_LISTED_LEVELS),)).to_json()["version"] == 2
    first = stored["inputs"][0]
    for damage in {"packed_levels": first["packed_levels"][:300]}, {"width": 5}:
        with pytest.raises(InputError, match="damaged"):
            Schema.from_json(stored | {"inputs": [first | damage]})


def test_many_levels_are_fingerprinted_and_checkpointed_by_their_content():
    column = many(count=MOST_LISTED_LEVELS + 5)
    rest = column.without_first_level()
    same = replace(rest, levels=texts(rest.levels.to_pylist()))
    assert fingerprint(rest) == fingerprint(same) == fingerprint(pickle.loads(pickle.dumps(rest)))
    assert fingerprint(rest.levels) != fingerprint(column.levels[:-1])
    arrays, summary = {}, (rest, LevelSet((pa.array([3, 5]), texts(["a"]))))
    back = codec.decode(json.loads(json.dumps(codec.encode(summary, arrays))), arrays)
    assert back[0] == rest and sorted(back[1].texts.to_pylist()) == ["3", "5", "a"]


def test_features_are_matched_between_schemas_by_name():
    old = Schema((Input("x"), Input.category("c", ["a", "b", ""]), Input("d=1")))
    new = Schema((Input.category("c", ["", "z", "a"]), Input.category("d", ["1"]), Input("x")))
    assert feature_positions(new, old).tolist() == [3, -1, 1, 4, 0]
