"""The flags that say how to read data, shared by every command that reads any."""

from __future__ import annotations

import argparse
import csv
import json
from dataclasses import fields
from typing import Any

from lss_dask.data.options import FORMATS, MISSING_POLICIES, Columns, ReadOptions
from lss_dask.errors import InputError


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading (guessed and shown, unless given)")
    add = group.add_argument
    add("--format", choices=FORMATS, help="the files' format")
    add("--sheet", metavar="NAME", help="of a workbook, by name or by position from 1")
    add("--encoding", metavar="NAME", help="text encoding, such as utf-8, cp1251 or shift_jis")
    add("--delimiter", metavar="CHAR", help="field separator: one character, tab or space")
    add("--quote", metavar="CHAR", help="quote mark: \" (default), ' or none")
    add("--decimal", metavar="CHAR", help="decimal mark: point or comma")
    add("--thousands", metavar="CHAR", help="thousands mark: comma, point, space, ' or none")
    add("--skip-rows", type=int, metavar="N", help="lines above the table")
    add("--header-rows", type=int, metavar="N", help="rows of headings; the first names columns")
    add("--no-header", dest="header_rows", action="store_const", const=0, help="--header-rows 0")
    add("--skip-footer", type=int, metavar="N", help="lines below the table, such as totals")
    add("--na-values", **_LIST, help="more spellings of a missing value, as in --na-values=-200")
    add(
        "--no-default-na",
        dest="default_na",
        action="store_false",
        help="take NA, null, ? and the like as ordinary text",
    )
    add("--numeric", **_LIST, help="read these columns as numbers, even with leading zeros")
    add("--merge-labels", action="store_true", help="one class for Yes, yes., TRUE and the like")
    add("--index-base", type=int, choices=(0, 1), help="first feature index of LIBSVM files")
    add("--table-version", type=int, metavar="N", help="of a Delta table (default: the latest)")
    add("--full-scan", action="store_true", help="look for NaN in all of a Parquet data set")
    add_storage_argument(group)
    add("--scratch", metavar="FOLDER", help="keep parsed text here, and not on the workers")


def add_storage_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--storage-option",
        dest="storage_options",
        action="append",
        metavar="KEY=VALUE",
        help="passed to fsspec, such as endpoint_url=URL or anon=true; may be repeated",
    )


def add_column_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("columns (by name, by position from 1, or first or last)")
    add = group.add_argument
    add("--target", metavar="COL", help="the column to predict")
    add(
        "--formula",
        metavar="TEXT",
        help="the model, as in 'y ~ bs(age, df=5) + zone * log(size) | firm'",
    )
    add("--features", **_LIST, help="use only these columns (default: all the others)")
    add("--drop", **_LIST, help="leave these columns out")
    add("--weight", metavar="COL", help="row weights")
    add("--offset", metavar="COL", help="added to each row's linear prediction")
    add("--exposure", metavar="COL", help="its logarithm is the offset")
    add("--categorical", **_LIST, help="one-hot encode these, even if they hold numbers or dates")
    add("--hash", dest="hashed", **_LIST, help="hash these columns' values into buckets")
    add("--hash-buckets", type=int, metavar="N", help="buckets for each (default: 4096)")
    add("--drop-first", action="store_true", help="leave out each categorical's first level")
    add(
        "--missing",
        choices=MISSING_POLICIES,
        help="fill missing features and drop rows without a target (default), drop rows that lack "
        "either, or refuse both",
    )
    add(
        "--separator",
        dest="separators",
        action="append",
        metavar="COL=TEXT",
        help="read a text column as a set of levels, as in 'tags=|'; may be repeated",
    )
    add("--where", metavar="TEXT", help="use only such rows: \"country == 'DE' and price > 0\"")


def read_options(args: argparse.Namespace) -> ReadOptions:
    given = given_flags(args, ReadOptions)
    if "storage_options" in given:
        given["storage_options"] = dict(map(_storage_option, given["storage_options"]))
    return ReadOptions(**given)


def column_options(args: argparse.Namespace) -> Columns:
    """The column flags in `args`; a command may offer only some of them."""
    given = given_flags(args, Columns)
    if "hash_buckets" in given and "hashed" not in given:
        raise InputError("--hash-buckets needs --hash")
    if "separators" in given:
        given["separators"] = {k: v for k, _, v in (t.partition("=") for t in given["separators"])}
    return Columns(**given)


def name_list(text: str) -> list[str]:
    """Names between commas. One that holds a comma goes in double quotes."""
    return [name for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()]


_LIST: dict[str, Any] = {"type": name_list, "action": "extend", "metavar": "A,B"}


def given_flags(args: argparse.Namespace, options: type) -> dict[str, Any]:
    """The fields of the dataclass `options` whose flags were given."""
    values = {field.name: getattr(args, field.name, None) for field in fields(options)}
    return {name: value for name, value in values.items() if value is not None}


def _storage_option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError("--storage-option takes KEY=VALUE")
    if key in ("key", "secret", "password", "username"):  # text, even if all digits
        return key, value
    try:
        return key, json.loads(value.lower() if value in ("True", "False") else value)
    except ValueError:
        return key, value
