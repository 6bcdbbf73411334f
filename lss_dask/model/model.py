"""A fitted model and its file."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, log_softmax, ndtr

from lss_dask.block import Array, Block, Place
from lss_dask.data.schema import Schema
from lss_dask.data.variance_terms import VarianceTerm, precision, variance_terms
from lss_dask.errors import InputError
from lss_dask.files.atomic import (
    Location,
    StorageOptions,
    check_format,
    read_archive,
    write_archive,
)
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.matrix.forms import affine
from lss_dask.matrix.validation import check_features, check_vectors
from lss_dask.model.penalty_weights import weights_by_feature
from lss_dask.objective.labels import class_numbers
from lss_dask.objective.loss import Loss, Traits
from lss_dask.objective.losses import Multinomial, named_loss, traits_of
from lss_dask.tags import tagged

FORMAT, VERSION = "lss-dask-model", 3
_LOSSES_OF_VERSION_2 = ("probit", "negative_binomial")
_ARRAY_FIELDS = ("coefficients", "means", "deviations")
_OPTIONAL = "effect_errors"


@tagged("model")
@dataclass(frozen=True, eq=False)
class Model:
    """`coefficients` has shape (d + 1, K) in the user's units, with the intercept last.

    `means` and `deviations` describe the training columns. `options` and `details` hold plain
    JSON values. With estimated variances, `effect_errors` has the standard error of each feature
    that is drawn with one of them, and NaN for the others.
    """

    schema: Schema
    coefficients: Array
    means: Array
    deviations: Array
    link: str
    classes: list[Any] | None
    options: dict[str, Any]
    alpha: float
    delta: float | None
    n_rows: int
    objective: float
    status: str
    warning: str | None
    n_passes: int
    history: list[dict[str, Any]]
    details: dict[str, Any] = field(default_factory=dict)
    effect_errors: Array | None = None

    @property
    def loss(self) -> Loss | None:
        """None for a loss of the user's own, whose code a model does not hold."""
        options = self.options
        if options["loss"].startswith("custom:"):
            return None
        found = {"delta": self.delta, "theta": self.theta}
        return named_loss(options["loss"], len(self.classes or ()), **options | found)

    @property
    def theta(self) -> float | None:
        """The negative binomial's, given or estimated."""
        return self.details.get("theta")

    @cached_property
    def penalty_weights(self) -> Array | None:
        """What each feature's penalty was multiplied by, (d,); None stands for ones."""
        if covariances := list(self.covariances.values()):
            return precision(self.variance_terms, covariances, len(self.means))[0]
        given, absorbed = self.options.get("penalty_weights"), self.options.get("absorb")
        return weights_by_feature(given, self.schema, absorbed or ())

    @cached_property
    def variance_terms(self) -> list[VarianceTerm]:
        """The terms whose variances were estimated, if any."""
        is_estimated = "variances" in self.details
        return variance_terms(self.schema, self.absorbed) if is_estimated else []

    @property
    def has_random_effects(self) -> bool:
        """Whether the levels of a random term or a category have an estimated variance."""
        return any(term.group for term in self.variance_terms)

    @property
    def covariances(self) -> dict[tuple[str, ...], Array]:
        """Each such term's covariance over the dispersion, by the names of its effects."""
        records = self.details.get("variances", {}).get("terms", ())
        return {tuple(record["names"]): np.array(record["covariance"]) for record in records}

    @property
    def gap(self) -> float:
        """The estimated (F - F*) / F that `tol` was compared with; NaN if there is none."""
        return self._last("gap", math.nan)

    @property
    def objective_error(self) -> float:
        """The standard error of `objective`; 0 where a pass measured it."""
        return self._last("objective_error", 0.0)

    def _last(self, key: str, absent: float) -> float:
        value = self.history[-1].get(key, absent) if self.history else math.nan
        return math.nan if value is None else float(value)

    @property
    def traits(self) -> Traits:
        return traits_of(self.options["loss"])

    @property
    def absorbed(self) -> Collection[str]:
        """The names of the columns whose levels have absorbed effects."""
        return self.details.get("absorbed", {}).get("levels", ())

    @property
    def separated_features(self) -> list[str]:
        """The features whose coefficients have no finite optimum."""
        return self.details.get("separated", {}).get("features", [])

    @property
    def is_settled(self) -> bool:
        """Whether every coefficient that has an optimum has reached it."""
        is_done = self.status == "converged" or "theta_unbounded" in self.details
        return self.details.get("separated", {}).get("rest_settled", is_done)

    @cached_property
    def reading_schema(self) -> Schema:
        """What rows are opened with for this model. Labels that are no numbers come as codes."""
        is_plain = all(type(label) in (int, float) for label in self.classes or ())
        if is_plain or self.schema.classes is not None:
            return self.schema
        return replace(self.schema, classes=self.classes)

    @property
    def coordinates(self) -> Coordinates:
        """Centred coordinates, in which sums of products over the rows keep their digits."""
        intercept, n_outputs = self.options["fit_intercept"], self.coefficients.shape[1]
        plain = Coordinates.for_columns(self.means, self.deviations, intercept, False, n_outputs)
        if extreme := self.details.get("extreme_columns"):
            return plain.around(np.array(extreme["positions"]), np.array(extreme["medians"]), 0.0)
        return plain

    @property
    def is_indicator(self) -> Array:
        """Which features have the moments of a column of zeros and ones, as a level has; (d,)."""
        means = self.means
        return np.isclose(self.deviations**2, means * (1 - means), atol=1e-12 * np.abs(means))

    def with_source(self, counts: Mapping[str, Any], scans: int) -> Model:
        """The model with the counts from opening its data, such as dropped rows, in `details`."""
        found = {"data": {**counts, "scans": scans}} if counts else {}
        return replace(self, details=self.details | found)

    def with_reading(self, **reading: Any) -> Model:
        """The model with its table's reading options, except those that may hold a secret."""
        options = dict(reading.pop("read_options", None) or {})
        kept = {k: v for k, v in options.items() if k not in ("storage_options", "scratch")}
        stored = json.loads(json.dumps(reading | {"read_options": kept}, default=_plain))
        given = {name: value for name, value in stored.items() if value or type(value) is int}
        return replace(self, options=self.options | given)

    def labels(self, y: Array) -> Array:
        """The labels or numbers that a block's y stands for."""
        classes = self.reading_schema.classes
        return y if classes is None else np.array(classes)[y.astype(np.intp)]

    def targets(self, block: Block, place: Place) -> Array:
        """y as the loss takes it."""
        if self.classes is None or self.reading_schema.classes == self.classes:
            return block.target.astype(float)
        labels = self.labels(block.target)
        numbers = class_numbers(labels, np.array(self.classes))
        if block.weight is not None:
            numbers = np.where(block.weight == 0, 0, numbers)
        if len(numbers) and numbers.min() < 0:
            row = int(numbers.argmin())
            raise InputError(
                f"the label {labels[row : row + 1].tolist()[0]!r} in {place.describe(row)} is not "
                f"one of the model's classes, {self.classes[:10]}"
            )
        return numbers.astype(float)

    def margins(self, block: Block, place: Place) -> Array:
        """a.x + b + offset, of shape (n, K)."""
        check_vectors(Block(block.X, offset=block.offset), place)
        with np.errstate(all="ignore"):
            margins = affine(block.X, self.coefficients)
        if not np.isfinite(margins).all():
            check_features(block, place, self.schema.feature_names)
        return margins if block.offset is None else margins + block.offset[:, None]

    def predictions(self, margins: Array) -> Array:
        """Class labels, or the target's expected values; shape (n,)."""
        if self.classes is not None:
            return np.array(self.classes)[self.class_numbers(margins)]
        return np.exp(margins[:, 0]) if self.link == "log" else margins[:, 0]

    def class_numbers(self, margins: Array) -> Array:
        return margins.argmax(axis=1) if margins.shape[1] > 1 else (margins[:, 0] > 0).astype(int)

    @property
    def has_probabilities(self) -> bool:
        return self.link in ("logit", "probit", "softmax")

    def probabilities(self, margins: Array) -> Array:
        """Shape (n, classes)."""
        if self.link == "softmax":
            return Multinomial.probabilities(margins)
        return (ndtr if self.link == "probit" else expit)(margins * [-1.0, 1.0])

    def log_probabilities(self, margins: Array) -> Array:
        """Finite where the probabilities underflow."""
        if self.link == "softmax":
            return log_softmax(margins, axis=1)
        return (log_ndtr if self.link == "probit" else log_expit)(margins * [-1.0, 1.0])

    def save(self, location: Location, storage_options: StorageOptions = None) -> None:
        if odd := [c for c in self.classes or () if not isinstance(c, str | int | float)]:
            warnings.warn(f"labels such as {odd[0]!r} are stored as their text", stacklevel=3)
            texts = [c.decode() if isinstance(c, bytes) else str(c) for c in self.classes or ()]
            weights = self.options["class_weight"]
            if isinstance(weights, list):
                weights = [[str(label), factor] for label, factor in weights]
            as_text = replace(self, classes=texts, options=self.options | {"class_weight": weights})
            return as_text.save(location, storage_options)
        write_archive(location, *self.pack(), storage_options)

    def pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The header and the arrays of its file."""
        # A file that a reader of version 1 understands in full keeps that version.
        is_new = self.options["loss"] in _LOSSES_OF_VERSION_2 or "penalty_weights" in self.options
        version = 3 if "variances" in self.details else 1 + is_new
        header = {"format": FORMAT, "version": version, "schema": self.schema.to_json()}
        header |= {name: getattr(self, name) for name in _HEADER_FIELDS}
        arrays = {name: getattr(self, name) for name in (*_ARRAY_FIELDS, _OPTIONAL)}
        return header, {name: array for name, array in arrays.items() if array is not None}

    @classmethod
    def unpack(cls, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Model:
        check_format(header, FORMAT, VERSION, "the stored model")
        values = {name: header[name] for name in _HEADER_FIELDS}
        values |= {name: arrays[name] for name in _ARRAY_FIELDS}
        values[_OPTIONAL] = arrays.get(_OPTIONAL)
        return cls(Schema.from_json(header["schema"]), **values)

    @classmethod
    def load(cls, location: Location, storage_options: StorageOptions = None) -> Model:
        try:
            return cls.unpack(*read_archive(location, FORMAT, VERSION, storage_options))
        except KeyError as error:
            raise InputError(f"{location} is damaged: it lacks {error}") from error


_HEADER_FIELDS = [
    f.name for f in fields(Model) if f.name not in ("schema", *_ARRAY_FIELDS, _OPTIONAL)
]


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, Iterable) else str(value)
