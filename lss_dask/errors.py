"""The faults that users are told about without a traceback."""


class InputError(ValueError):
    """Bad data or options. The message names the file, column or option. Exit code 2."""


class RunError(RuntimeError):
    """A failure at run time, such as a lost cluster. Exit code 1."""
