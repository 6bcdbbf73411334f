"""How the command line writes the options that messages name."""

from lss_dask.errors import Option

# The flags that are not their option's name with hyphens.
_FLAGS = {
    "alphas": "--path",
    "bounds": "--bound",
    "default_na": "--no-default-na",
    "fit_intercept": "--no-intercept",
    "groups": "--group-levels",
    "hashed": "--hash",
    "penalty_weights": "--penalty-weight",
    "separators": "--separator",
    "storage_options": "--storage-option",
}


def as_flag(named: Option) -> str:
    name, value = named
    if name == "classify":
        return "--loss logistic" if value else "--loss squared"
    flag = _FLAGS.get(name, "--" + name.replace("_", "-"))
    if value is None:
        return flag
    if isinstance(value, bool):  # a switch takes no value
        return flag if value != flag.startswith("--no-") else f"no {flag}"
    return f"{flag} {','.join(map(str, value)) if isinstance(value, list) else value}"
