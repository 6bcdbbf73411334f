"""Stable names for the classes whose instances are stored.

A file names a class by its tag, so the class can be renamed or moved without breaking the file.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)

CLASSES: dict[str, type] = {}
TAGS: dict[type, str] = {}


def tagged(tag: str) -> Callable[[Class], Class]:
    """A decorator that lets `engine.codec` store a dataclass, under a tag that must never change.

    A field that is added later needs a default. If a field's meaning changes, use a new tag.
    """

    def register(cls: Class) -> Class:
        other = CLASSES.get(tag, cls)
        if other.__qualname__ != cls.__qualname__:  # a module that is reloaded registers again
            raise ValueError(f"{other.__qualname__} already has the tag {tag!r}")
        CLASSES[tag], TAGS[cls] = cls, tag
        return cls

    return register
