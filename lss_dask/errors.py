"""Errors and warnings for users, and how their messages name options.

One option has three spellings: a flag, an argument in Python and a key of the job file. The code
that finds a problem does not know which the user wrote, so it puts `option(name)` in its message,
and the front end that shows the message calls `spell`.
"""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

# Unicode reserves this character for a program's internal use, so it is in no user's text.
_MARK = "\ufdd0"
# Python takes these options as arguments of their own, and the next as keys of `read_options`.
COLUMN_ARGUMENTS = {"target": "y", "weight": "sample_weight"} | {
    name: name for name in ("offset", "exposure", "categorical", "drop_first", "formula")
}
READ_OPTIONS = (
    *("features", "drop", "hashed", "hash_buckets", "missing", "numeric", "merge_labels"),
    *("format", "sheet", "encoding", "delimiter", "quote", "decimal", "thousands", "index_base"),
    *("skip_rows", "header_rows", "skip_footer", "na_values", "default_na", "full_scan"),
    *("storage_options", "scratch", "table_version", "where", "separators"),
)


class Option(NamedTuple):
    """An option that a message names, by its field's name. `value` is None if it gives none."""

    name: str
    value: Any = None


# How a front end writes an option. None leaves it for another front end to spell.
Speller = Callable[[Option], str | None]


def option(name: str, value: Any = None) -> str:
    """A placeholder for an option in a message. It survives formatting and pickling."""
    return _MARK + json.dumps([name, value], default=str) + _MARK


def spell(message: str, speller: Speller) -> str:
    """The message with its options as a front end writes them. Other text is left as it is."""
    parts = message.split(_MARK)
    for index, named in _options_among(parts).items():
        parts[index] = speller(named) or option(*named)
    return "".join(parts)


def _options_among(parts: list[str]) -> dict[int, Option]:
    found = {}
    for index in range(1, len(parts) - 1):
        with suppress(TypeError, ValueError):  # this part is the text between two options
            if parts[index].startswith('["') and index - 1 not in found:
                found[index] = Option(*json.loads(parts[index]))
    return found


def as_argument(named: Option) -> str:
    """An option as a Python call writes it."""
    name, value = named
    if name == "classify":
        return "LSSClassifier" if value else "LSSRegressor"
    if name in COLUMN_ARGUMENTS and value is None:  # unquoted, these read as ordinary words
        return f"`{COLUMN_ARGUMENTS[name]}`"
    if name in READ_OPTIONS:
        name = f'read_options["{name}"]'
    name = (COLUMN_ARGUMENTS | {"seed": "random_state"}).get(name, name)
    return name if value is None else f"{name}={value!r}"


class _NamesOptions(Exception):
    """`message` has the placeholders of its options, and `str()` spells them for Python."""

    def __init__(self, message: str = "") -> None:
        super().__init__(spell(message, as_argument))
        self.message = message

    @property
    def options(self) -> list[Option]:
        return list(_options_among(self.message.split(_MARK)).values())


class InputError(_NamesOptions, ValueError):
    """Bad data or options. The message names the file, column or option. Exit code 2."""


class RunError(_NamesOptions, RuntimeError):
    """A failure at run time, such as a lost cluster. Exit code 1."""


class InputWarning(_NamesOptions, UserWarning):
    """Something about the data or options that the user should know."""


@contextmanager
def as_input_error(problem: str, *kinds: type[Exception]) -> Iterator[None]:
    """Report errors of these `kinds` as `problem`, with their text. Our own errors pass as is."""
    try:
        yield
    except (InputError, RunError):
        raise
    except kinds as error:
        raise InputError(f"{problem}: {error}") from error


def message_of(problem: BaseException | str) -> str:
    """The text of any error or warning, with its options not yet spelled."""
    return problem.message if isinstance(problem, _NamesOptions) else str(problem)


def warn_user(message: str) -> None:
    """A warning that reaches the user's process, even from a task on a worker."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # this is no worker
            distributed.get_worker()
            distributed.warn(InputWarning(message))
            return
    warnings.warn(InputWarning(message), stacklevel=2)
