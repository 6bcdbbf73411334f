"""The manual's examples run and print what it shows, and its links lead somewhere.

In a `console` block, the lines under a `$ command` are its standard output. A `text` block straight
after a `python` block is that block's. `...` matches anything, and all white space is alike.
"""

import doctest
import io
import os
import re
import shlex
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pandas as pd
import pytest

from lss_dask.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```\n(?:\s*^```text\n(.*?)^```)?", re.S | re.M)
COMMAND = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.M)
NEEDS_A_SHELL = re.compile(r"[|&;<>$`*?~#(){}\[\]]")


def examples(text):
    """The language, source and shown output of each Python block and each command."""
    for language, source, shown in BLOCK.findall(text + "\n"):
        if language == "python":
            yield language, source, shown
            continue
        assert source.startswith("$ "), source
        for command, lines in COMMAND.findall(source.replace("\\\n", "")):
            yield language, command, lines


def output_of(language, source, names):
    with redirect_stdout(io.StringIO()) as printed:
        if language == "python":
            exec(compile(source, "example", "exec"), names)
        elif source.startswith("lss-dask ") and not NEEDS_A_SHELL.search(source):
            assert main(shlex.split(source)[1:]) == 0, source
        else:
            shell = ["bash", "-o", "pipefail", "-c", source]
            run = subprocess.run(shell, capture_output=True, text=True)
            assert run.returncode == 0, (source, run.stderr)
            return run.stdout
    return printed.getvalue()


def check_examples(text):
    names, flags = {"__name__": "__main__"}, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for language, source, shown in examples(text):
        printed = output_of(language, source, names)
        assert shown.strip() != "...", f"{source}\nshows nothing that could be wrong"
        assert doctest.OutputChecker().check_output(shown, printed, flags), (
            f"{source}\nprinted:\n{printed}\nand the page shows:\n{shown}"
        )


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    check_examples(page.read_text())


def test_the_commands_of_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = pd.DataFrame({"id": range(60), "clicked": [0, 1, 1] * 20})
    (tmp_path / "events").mkdir()
    rows.to_parquet("events/part.parquet")
    rows.to_csv("new.csv", index=False)
    for command in re.findall(r"^lss-dask (.*)", PAGES[0].read_text(), re.M):
        assert main(shlex.split(command)) == 0
    assert len(pd.read_csv("scores.csv")) == len(rows)


@pytest.mark.parametrize(
    "template",
    ["```python\nprint(1.25, 'a')\n```\n\n```text\n{}```", "```console\n$ echo 1.25 a\n{}```"],
)
def test_wrong_or_missing_output_fails(template):
    check_examples(template.format("1.2...\n  a\n"))
    for shown in ("", "...\n", "1.25\n", "1.3... a\n"):
        with pytest.raises(AssertionError, match="shows"):
            check_examples(template.format(shown))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
