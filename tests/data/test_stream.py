import io

import numpy as np
import pytest

from lss_dask.block import Block
from lss_dask.data.options import Columns
from lss_dask.data.request import Request
from lss_dask.data.text.stream import stream_blocks
from lss_dask.errors import InputError

ROWS = "".join(f"{i},{'ab'[i % 2]},{'pq'[i % 3 > 0]}\n" for i in range(5000))


def stream(text, target="y", say=print):
    file = io.BytesIO(text.encode())
    return file, stream_blocks(file, Request(Columns(target=target), classify=True), say)


@pytest.mark.parametrize("header", ["x,c,y\n", ""])
def test_a_stream_reads_like_a_file_a_little_at_a_time(header, load, write, small_blocks):
    file, blocks = stream(header + ROWS, "last")
    schema, first = next(blocks)
    assert file.tell() < len(ROWS) / 3
    whole = Block.stack([first, *(block for _, block in blocks)])
    expected = load(write(header + ROWS), target="last", classify=True)
    assert schema.feature_names == expected.names and schema.classes == ["p", "q"]
    np.testing.assert_array_equal(np.c_[whole.X.dense(), whole.y], np.c_[expected.X, expected.y])


def test_late_levels_and_classes_extend_the_schema(small_blocks):
    notes = []
    (first, _), *_, (last, block) = stream("x,c,y\n" + ROWS + "7,new,o\n", say=notes.append)[1]
    assert (list(first.feature_names), first.classes) == (["x", "c=a", "c=b"], ["p", "q"])
    assert (last.feature_names[-1], last.classes) == ("c=new", ["o", "p", "q"])
    assert (block.X.dense()[-1].tolist(), block.y[-1]) == ([7, 0, 0, 1], 0)
    assert any("new levels: c (1)" in note for note in notes)


def test_a_late_bad_cell_is_placed(small_blocks):
    with pytest.raises(InputError, match=r"standard input, row 5001 \(line 5002\)"):
        list(stream("x,c,y\n" + ROWS + "seven,a,p\n")[1])


def test_an_empty_stream():
    with pytest.raises(InputError, match="standard input is empty"):
        list(stream("")[1])
