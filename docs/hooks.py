"""What MkDocs changes in a page, or in the docstrings, before it renders them."""

import argparse
import os
import re
from collections.abc import Iterator
from unittest import mock

import griffe

from lss_dask.cli.main import COMMANDS, build_parser


class WithoutDefaults(griffe.Extension):
    """Leaves out plain class attributes, whose docstring would be that of their value's type."""

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        if "property" not in attr.labels:
            attr.docstring = None


def on_page_markdown(markdown: str, **_: object) -> str:
    if "<!-- commands -->" in markdown:
        with mock.patch.dict(os.environ, COLUMNS="90", NO_COLOR="1"):
            texts = (text for name in COMMANDS for text in _help(build_parser(name), name))
            return markdown.replace("<!-- commands -->", "\n".join(texts))
    # GitHub needs a table's bars escaped even in code, and MkDocs would show the backslash.
    return re.sub(r"(?m)^\|.*", lambda row: re.sub(r"`[^`]*`", _unescaped, row[0]), markdown)


def _unescaped(code: re.Match[str]) -> str:
    return code[0].replace(r"\|", "|")


def _help(parser: argparse.ArgumentParser, only: str | None = None) -> Iterator[str]:
    """A section for each of the parser's commands, and for theirs."""
    for action in parser._actions:
        for name, own in action.choices.items() if isinstance(action.choices, dict) else ():
            if only in (None, name):
                yield f"## {own.prog}\n\n```text\n{own.format_help()}```\n"
                yield from _help(own)
