"""What every kind of summary can do: be built, merged, stored and solved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

from lss_dask.block import Array
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError, option
from lss_dask.sampling.survey import SurveyPass
from lss_dask.sketch.coverage import Coverage
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit, Solution
from lss_dask.statistics.fingerprinted import MakeSketch, SketchPass
from lss_dask.statistics.statistics import Statistics

Store = TypeVar("Store")
Packed = tuple[dict[str, Any], dict[str, Array]]  # plain values, and arrays


class Kind(ABC, Generic[Store]):
    """A `Store` is what is kept of some rows. Stores of the same columns and size merge by `+`."""

    name: ClassVar[str]
    solvers: ClassVar[tuple[str, ...]]
    store_type: ClassVar[type]
    version: ClassVar[int] = 1  # of the first format that holds it

    @abstractmethod
    def read(self, fit: Fit, like: Statistics | None) -> Statistics:
        """One read of the fit's data. The result will add to `like`."""

    @abstractmethod
    def with_columns(self, store: Store, positions: Array, d: int) -> Store:
        """The same rows, with their columns moved to `positions` among d."""

    @abstractmethod
    def describe(self, store: Store) -> dict[str, Any]: ...

    @abstractmethod
    def pack(self, store: Store) -> Packed: ...

    @abstractmethod
    def unpack(self, settings: dict[str, Any], arrays: dict[str, Array]) -> Store: ...

    @abstractmethod
    def solve(self, digest: Statistics, fit: Fit) -> Solution: ...

    def holds_labels(self, digest: Statistics) -> bool:
        """Whether it was built for a classifier."""
        return False

    def no_larger_than(self, store: Store, other: Store) -> Store:
        """The store at a size that will add to the other."""
        return store

    def with_classes(self, store: Store, codes: list[int]) -> Store:
        """With class k renumbered `codes[k]`."""
        return store


class BlockKind(Kind[Store]):
    """Each block is summarised by itself."""

    @abstractmethod
    def keeper(self, options: FitOptions, data: Dataset, like: Store | None) -> MakeSketch:
        """What makes a block's store, which will add to `like`."""

    def digest_pass(self, fit: Fit, like: Statistics | None) -> SketchPass:
        survey = SurveyPass(fit.options.classify, feature_names=fit.feature_names)
        return SketchPass(survey, self.keeper(fit.options, fit.data, like.sketch if like else None))

    def read(self, fit: Fit, like: Statistics | None) -> Statistics:
        return fit.data.reduce(self.digest_pass(fit, like), large=True)


class LinearKind(BlockKind[Store]):
    """Its stores also subtract, and fold to smaller sizes."""

    @abstractmethod
    def size(self, store: Store) -> int: ...

    @abstractmethod
    def folded(self, store: Store, factor: int) -> Store: ...

    @abstractmethod
    def coverage(self, store: Store) -> Coverage: ...

    def no_larger_than(self, store: Store, other: Store) -> Store:
        """Default sizes depend on the columns, so a day with a new level may have another."""
        mine, theirs = self.size(store), self.size(other)
        if mine <= theirs:
            return store
        if mine % theirs:
            raise InputError(
                f"the sketches' sizes are {mine:,} and {theirs:,}, and neither divides the other: "
                f"build one of them again with {option('like', 'OTHER_SKETCH')}"
            )
        return self.folded(store, mine // theirs)
