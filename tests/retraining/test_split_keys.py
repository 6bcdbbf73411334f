import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from lss_dask.data.options import Columns
from lss_dask.data.request import Request
from lss_dask.engine.opening import open_rows
from lss_dask.sampling.holdout import SplitKeys


def keys_of(rows, **columns):
    with open_rows(rows.assign(y=0.0), Request(Columns(target="y", **columns))) as opened:
        split_keys = SplitKeys.lasting(opened.schema, opened.source.imputed)
        return np.concatenate(opened.data.map_here(lambda block, _: split_keys.of(block)))


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_neither_an_encoding_nor_a_duplicate_moves_a_row(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=60), "zone": rng.integers(-1, 4, 60)})
    rows["shop"] = rng.choice(["a", "b", "c", None], 60)
    rows["gappy"] = np.where(rng.random(60) < 0.3, np.nan, rng.normal(size=60))
    plain = keys_of(rows)
    assert len(set(plain)) == 60
    np.testing.assert_array_equal(keys_of(rows, categorical=["zone"], drop_first=True), plain)
    others = rows.assign(shop="A", gappy=9.0)  # another baseline, and another fill
    more = keys_of(pd.concat([others, rows, rows]), drop_first=True)
    np.testing.assert_array_equal(more[60:], np.tile(plain, 2))


def test_no_cell_of_a_table_is_held_out_whole():
    shops = np.arange(30_000) % 3
    held = keys_of(pd.DataFrame({"shop": np.array(list("abc"))[shops]})) < 0.1
    np.testing.assert_allclose(np.bincount(shops, held) / 10_000, 0.1, atol=0.03)
