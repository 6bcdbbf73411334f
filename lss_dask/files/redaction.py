"""Keeps credentials out of logs, records and reports."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

_MASK = "***"
_SHORTEST = 8  # masking every "true" or "data" would garble messages and hide nothing
_SECRET_NAME = r"secret|passw|token|credential|signature|connection_string|authorization"
_SECRET_OPTION = re.compile(rf"{_SECRET_NAME}|key", re.IGNORECASE)
_SECRET_VARIABLE = re.compile(rf"{_SECRET_NAME}|(access|account|api)_key", re.IGNORECASE)
_USER_INFO = re.compile(r"(://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*\?)[^\s=]+=[^\s'\"]*")
_known: set[str] = set()


def remember_secrets(options: Mapping[str, Any] | None) -> None:
    """Have `redact` mask the credentials among these storage options wherever they turn up."""
    for name, value in (options or {}).items():
        if isinstance(value, Mapping):
            remember_secrets(value)
        elif _SECRET_OPTION.search(name):
            _known.add(str(value))


def redact_url(text: str) -> str:
    """The text without the user, password and query string of any URL in it."""
    return _QUERY.sub(rf"\1{_MASK}", _USER_INFO.sub(rf"\1{_MASK}@", text))


def redact(text: str) -> str:
    """`redact_url`, and without remembered secrets or those that the environment holds."""
    secrets = _known | {v for name, v in os.environ.items() if _SECRET_VARIABLE.search(name)}
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST:
            text = text.replace(secret, _MASK)
    return redact_url(text)
