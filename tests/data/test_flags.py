import argparse
import shlex

import pytest

from lss_dask.cli.flags import data_options
from lss_dask.cli.flags.spelling import as_flag
from lss_dask.data.options import Columns, ReadOptions
from lss_dask.errors import InputError, spell


def parse(line):
    parser = argparse.ArgumentParser()
    data_options.add_column_arguments(parser)
    data_options.add_read_arguments(parser)
    args = parser.parse_args(shlex.split(line))
    return data_options.column_options(args), data_options.read_options(args)


def test_no_flags_give_the_defaults():
    assert parse("") == (Columns(), ReadOptions())


def test_flags_reach_their_options():
    columns, options = parse(
        """--drop 'a, "b,c"' --drop d --hash u --hash-buckets 8 --no-header --delimiter tab
        --na-values=-200,none --storage-option anon=true --storage-option secret=1234"""
    )
    assert columns == Columns(drop=("a", "b,c", "d"), hashed=("u",), hash_buckets=8)
    storage = {"anon": True, "secret": "1234"}
    assert options == ReadOptions(
        header_rows=0, delimiter="\t", na_values=("-200", "none"), storage_options=storage
    )
    assert "1234" not in repr(options)


@pytest.mark.parametrize(
    "line",
    ["--hash-buckets 8", "--delimiter ab", "--decimal x", "--skip-rows -1", "--storage-option x"],
)
def test_bad_flags_are_named(line):
    with pytest.raises(InputError) as caught:
        parse(line)
    assert line.split()[0] in spell(caught.value.message, as_flag)
