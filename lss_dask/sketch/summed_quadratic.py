"""How sums of the rows' quadratic approximations add and scale, be their Hessian dense or not."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Self


class SummedQuadratic:
    """For a dataclass with `anchor` and `centre`, which its methods `at` and `centred` move.

    SUMS names its fields that are weighted sums over the rows.
    """

    SUMS: ClassVar[tuple[str, ...]] = ("value", "gradient", "hessian")

    def __add__(self: Any, other: Any) -> Any:
        """The sum at the other's anchor, which is later and so nearer to the minimum."""
        mine = self.at(other.anchor).centred(other.centre)
        return replace(other, **{k: getattr(mine, k) + getattr(other, k) for k in self.SUMS})

    def scaled(self, factor: float) -> Self:
        return replace(self, **{k: factor * getattr(self, k) for k in self.SUMS})  # type: ignore[type-var]
