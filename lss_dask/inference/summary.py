"""All that one pass tells of a fit's uncertainty, which then answers questions without the data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from lss_dask.block import Array
from lss_dask.data.features import MISSING_NAME
from lss_dask.data.request import Vetted
from lss_dask.engine import codec
from lss_dask.engine.opening import OpenRows
from lss_dask.errors import InputError
from lss_dask.files.atomic import (
    Location,
    StorageOptions,
    read_archive,
    write_archive,
)
from lss_dask.inference.cells import CellSums
from lss_dask.inference.clusters import Clustering
from lss_dask.inference.conventions import Conventions
from lss_dask.inference.covariance import Covariance
from lss_dask.inference.extra_columns import OnFirstFeatures
from lss_dask.inference.likelihood import SumLikelihood, has_likelihood
from lss_dask.inference.means import PredictIntervals
from lss_dask.inference.relativities import (
    CountCells,
    Relativities,
    label_text,
    why_no_relativities,
)
from lss_dask.inference.residuals import SumResiduals
from lss_dask.inference.restrictions import parse_restrictions
from lss_dask.inference.standard_errors import checked_loss, covariance
from lss_dask.inference.table import INTERCEPT, LEVEL, REASONS, checked_level, coefficient_frame
from lss_dask.inference.wald import wald_frame, wald_test
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss

FORMAT, VERSION = "lss-dask-fit-summary", 1
_OF_LIKELIHOOD = ("log_likelihood", "aic", "bic")


@dataclass(frozen=True, eq=False)
class Inference:
    """A `model`, its coefficients' `covariance` and its fit's `statistics`.

    `cells` has the rows and the exposure by level for each term, if the model has relativities.
    """

    model: Model
    covariance: Covariance
    conventions: Conventions
    level: float = LEVEL
    statistics: Mapping[str, float] | None = None
    cells: tuple[CellSums, ...] = ()

    @staticmethod
    def of(
        model: Model,
        open_rows: OpenRows,
        conventions: Conventions,
        level: float | None = None,
        cluster: object = None,
        own_loss: Loss | None = None,
        cluster_correction: str | None = None,
    ) -> Inference:
        """From one read of the training rows; two with absorbed or random effects.

        Conventions that show all kinds of errors get the covariance alone, but polished.
        """
        level, is_whole = checked_level(level), conventions.errors is not None
        loss = checked_loss(model, own_loss, any_ridge=is_whole)
        conventions.check(model)
        schema, clustering, counter = model.reading_schema, None, None
        if cluster is not None:
            correction = cluster_correction or conventions.cluster_correction(loss)
            schema = (clustering := Clustering.of(schema, cluster, correction)).schema
        if is_whole and not why_no_relativities(model):
            schema = (counter := CountCells.of(model, schema)).schema
        copies, is_likelihood = conventions.weights_are_copies, has_likelihood(model)
        residuals = OnFirstFeatures(SumResiduals(model, loss, copies=copies), len(model.means))
        beside: list[Any] = [SumLikelihood(model, copies) if is_likelihood else residuals]
        request = {"schema": schema, "extend": bool(clustering and clustering.needs_levels)}
        with open_rows(**request, as_fitted=True, vetted=Vetted() if is_whole else None) as rows:
            reader = clustering.reader(rows.schema) if clustering else None
            beside = [*beside, *([counter.for_opened(rows.schema)] if counter else [])] * is_whole
            found, sums = covariance(
                model, rows.data, loss, reader, beside, is_whole, conventions, not is_whole
            )
        if not is_whole:
            return Inference(model, found, conventions, level)
        count = found.n_coefficients
        if is_likelihood:
            statistics = sums[0].statistics(model, count, found.marginal)
        else:
            statistics = {"dispersion": sums[0].dispersion(loss, count), "df": float(count)}
            statistics |= {"df_residual": sums[0].size - count, "n": sums[0].size}
        if conventions.weight_type == "survey":  # a weighted sum of log densities is no likelihood
            statistics |= {name: math.nan for name in _OF_LIKELIHOOD if name in statistics}
        return Inference(
            model, found, conventions, level, statistics, sums[1].parts if counter else ()
        )

    def table(self) -> pd.DataFrame:
        return coefficient_frame(self.model, self.covariance, self.level, self._only)

    def terms(self) -> pd.DataFrame:
        return wald_frame(self.model, self.covariance, self._only)

    def covariance_frame(self) -> pd.DataFrame:
        """With NaN in the row and the column of a coefficient that has no error."""
        found, index = self.covariance, self.table().index
        places = np.arange(len(index))
        known = np.where(np.isnan(found.errors(found.kind))[places], np.nan, 1.0)
        return pd.DataFrame(found.among(found.kind, places) * np.outer(known, known), index, index)

    def test(self, restrictions: Sequence[str]) -> tuple[dict[str, Any], str | None]:
        """The Wald test's figures; and a warning, if the data cannot support it."""
        found = self.covariance
        contrasts, targets = parse_restrictions(restrictions, self._places(), len(found.values))
        figures, reason = wald_test(found, contrasts, targets)
        if not reason:
            return figures, None
        warning = f"there is no test of {', '.join(restrictions)}: {REASONS[reason]}"
        return figures | {"note": REASONS[reason]}, warning

    def intervals(self, interval: str) -> PredictIntervals:
        dispersion = (self.statistics or {})["dispersion"]
        return PredictIntervals.of(self.model, self.covariance, self.level, interval, dispersion)

    def relativities(self, most_values: int = 100, complete: bool = False) -> Relativities:
        return Relativities(
            self.model, self.covariance, self.cells, self.level, most_values, complete
        )

    def pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The header and the arrays of its file."""
        model, own = self.model.pack()
        arrays: dict[str, Array] = {}
        content = codec.encode((self.covariance, dict(self.statistics or {}), self.cells), arrays)
        header = {"format": FORMAT, "version": VERSION, "model": model, "content": content}
        header |= {"conventions": asdict(self.conventions), "level": self.level}
        return header, arrays | {f"model_{name}": array for name, array in own.items()}

    @staticmethod
    def unpack(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Inference:
        own = {k.removeprefix("model_"): v for k, v in arrays.items() if k.startswith("model_")}
        found, statistics, cells = codec.decode(header["content"], arrays)
        model, conventions = (
            Model.unpack(header["model"], own),
            Conventions(**header["conventions"]),
        )
        return Inference(model, found, conventions, header["level"], statistics, cells)

    def save(self, location: Location, storage_options: StorageOptions = None) -> None:
        write_archive(location, *self.pack(), storage_options)

    @staticmethod
    def load(location: Location, storage_options: StorageOptions = None) -> Inference:
        header, arrays = read_archive(location, FORMAT, VERSION, storage_options)
        try:
            return Inference.unpack(header, arrays)
        except (KeyError, TypeError) as error:
            raise InputError(f"{location} is damaged: {error!r}") from error

    @property
    def _only(self) -> str | None:
        return None if self.conventions.errors is None else self.covariance.kind

    def _places(self) -> dict[str, Sequence[int]]:
        """The names that a restriction may use: terms, base levels and coefficients."""
        model, found, places = self.model, self.covariance, dict[str, Sequence[int]]()
        for term in model.schema.terms:
            if len(own := found.places(np.r_[term.features])):
                places[term.name] = own.tolist()
                for factor in term.inputs[0].factors or term.inputs[:1]:
                    if factor.baseline is not None:
                        places[f"{factor.name}={factor.baseline or MISSING_NAME}"] = []
        by_name: dict[str, list[int]] = {}
        for place, key in enumerate(self.table().index):
            by_name.setdefault(key if isinstance(key, str) else key[0], []).append(place)
            if not isinstance(key, str):
                for label in {str(key[1]), label_text(key[1])}:
                    by_name[f"{key[0]}[{label}]"] = [place]
        aliases = {"Intercept": by_name[INTERCEPT]} if INTERCEPT in by_name else {}
        return aliases | places | by_name
