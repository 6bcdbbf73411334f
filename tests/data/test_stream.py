import io

import numpy as np
import pytest

from lss_dask.block import Block
from lss_dask.data.options import Columns
from lss_dask.data.stream import stream_blocks
from lss_dask.errors import InputError

ROWS = "".join(f"{i},{'ab'[i % 2]},{'pq'[i % 3 > 0]}\n" for i in range(5000))


def stream(text, target="y", **keywords):
    file = io.BytesIO(text.encode())
    return file, *stream_blocks(file, columns=Columns(target=target), classify=True, **keywords)


@pytest.mark.parametrize("header", ["x,c,y\n", ""])
def test_a_stream_reads_like_a_file_a_little_at_a_time(header, load, write, small_blocks):
    file, schema, blocks = stream(header + ROWS, "last")
    first = next(blocks)
    assert file.tell() < len(ROWS) / 3
    whole = Block.stack([first, *blocks])
    expected = load(write(header + ROWS), target="last", classify=True)
    assert schema.feature_names == expected.names and schema.classes == ["p", "q"]
    np.testing.assert_array_equal(np.c_[whole.X, whole.y], np.c_[expected.X, expected.y])


def test_late_levels_are_reported_and_late_classes_refused(small_blocks):
    _, schema, blocks = stream("x,c,y\n" + ROWS + "7,new,p\n")
    with pytest.warns(UserWarning, match=r"level that the model lacks.*c \(1\)"):
        assert list(blocks)[-1].X[-1].tolist() == [7, 0, 0]
    with pytest.raises(InputError, match=r"standard input, row 5001 \(line 5002\).*'r' is not one"):
        list(stream("x,c,y\n" + ROWS + "7,a,r\n", schema=schema)[2])


def test_an_empty_stream():
    with pytest.raises(InputError, match="standard input is empty"):
        stream("")
