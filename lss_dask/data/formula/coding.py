"""Which factors of a term keep all their levels, so that no feature repeats those before it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import compress, product

ABSENT, REDUCED, FULL = range(3)


class Coder:
    """A factor that spans the constant, as a category does, is that constant and a reduced part.

    A term is then a sum of products of reduced parts, and gets those that no earlier term has.
    `taken` has those so far, so two coders span the same features if it is the same.
    """

    def __init__(self, has_constant: bool, absorbed: Sequence[Hashable] = ()) -> None:
        self.taken = {frozenset([key]) for key in absorbed}
        if has_constant:
            self.taken.add(frozenset())

    def __call__(self, keys: Sequence[Hashable], spanning: Sequence[bool]) -> list[tuple[int, ...]]:
        """The term's products, each with ABSENT, REDUCED or FULL for each of its factors."""
        choices = product(*((ABSENT, REDUCED) if spans else (FULL,) for spans in spanning))
        parts = {part for part in choices if frozenset(compress(keys, part)) not in self.taken}
        self.taken.update(frozenset(compress(keys, part)) for part in parts)
        for place in reversed(range(len(keys))):
            for part in [part for part in parts if part[place] == ABSENT]:
                reduced, full = ((*part[:place], k, *part[place + 1 :]) for k in (REDUCED, FULL))
                if reduced in parts:
                    parts ^= {part, reduced, full}
        return sorted(parts, key=lambda part: (sum(map(bool, part)), part[::-1]))
