"""The faults that users are told about without a traceback."""

import sys
import warnings
from contextlib import suppress


class InputError(ValueError):
    """Bad data or options. The message names the file, column or option. Exit code 2."""


class RunError(RuntimeError):
    """A failure at run time, such as a lost cluster. Exit code 1."""


def warn_user(text: str) -> None:
    """A warning that reaches the user's process, even from a task on a worker."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # this is no worker
            distributed.get_worker()
            distributed.warn(text)
            return
    warnings.warn(text, stacklevel=2)
