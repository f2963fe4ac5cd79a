"""The [observations.NAME] sections for surveys, indices and a user's own distribution."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.fields import for_each, label_key
from jaxwhale.io.study.sources import Context, TableSection, positions, refuse_rows
from jaxwhale.io.tables import Column, Table, TableOptions, read_matrix
from jaxwhale.observations.abundance import Abundance, correlation_by_year
from jaxwhale.observations.base import Observation
from jaxwhale.observations.custom import Custom

YEAR = Column("year", "year")
SERIES = Column("series", "label", required=False)


class ObservationSection(TableSection):
    weight: Annotated[float, Field(gt=0, strict=True)] = 1.0

    def build(self, name: str, context: Context) -> Observation:
        raise NotImplementedError

    def rows(self, name: str, labels: np.ndarray, years: np.ndarray, observed: np.ndarray) -> dict[str, Any]:
        """The fields that every observation has."""
        order = tuple(dict.fromkeys(labels.tolist()))
        return {
            "name": name,
            "labels": order,
            "series": positions(labels, order),
            "years": years,
            "observed": observed.astype(float),
            "used": np.ones(len(years)),
            "weight": np.float64(self.weight),
        }


class AbundanceSection(ObservationSection):
    area: str | None = None
    component: str | None = None
    variance: Literal["cv^2", "ln(1+cv^2)"] = "cv^2"
    sigma: fields.PositiveByLabel | None = None
    additional_variance: fields.NonNegativeByLabel | None = None

    def read(self, context: Context, value: Column) -> Table:
        cv = Column("cv", "cv", required=False, allow_missing=True, sign="positive")
        columns = [YEAR, SERIES, context.area_column(), value, *([cv] if self.sigma is None else [])]
        table = context.without_missing(context.read(self, columns, ("series", "area", "year"), value.name), value.name)
        if "cv" in table:
            refuse_rows(table, np.isnan(table["cv"]), "the CV is empty. Fill it in, or remove the row.")
        return table

    def abundance(
        self, rows: dict[str, Any], areas: np.ndarray, table: Table, q: Any, context: Context
    ) -> dict[str, Any]:
        place = f"observations.{rows['name']}"

        def by_series(key: str, setting: Any) -> tuple | None:
            return None if setting is None else for_each(setting, rows["labels"], context.reading, f"{place}.{key}")

        variance = None
        if "cv" in table:
            variance = table["cv"] ** 2 if self.variance == "cv^2" else np.log1p(table["cv"] ** 2)
        sigma = by_series("sigma", self.sigma)
        if sigma is not None and not any(isinstance(entry, str) for entry in sigma):
            variance, sigma = np.array(sigma)[rows["series"]] ** 2, None
        return rows | {
            "component": context.component(self.component, place),
            "areas": context.weights_by_row(areas, place),
            "q": by_series("q", q),
            "variance": variance,
            "sigma": sigma,
            "additional_variance": by_series("additional_variance", self.additional_variance),
            "correlation": None,
        }


class SurveySection(AbundanceSection):
    q: fields.PositiveByLabel = 1.0

    def build(self, name: str, context: Context) -> Observation:
        place = f"observations.{name}"
        value = Column("estimate", "number", allow_missing=True, sign="positive", aliases=("abundance", "n"))
        table = self.read(context, value)
        if "cv" not in table and self.sigma is None:
            raise context.reading.error(
                place, f"{table.name} has no cv column. Add one, map it in 'columns', or set sigma."
            )
        areas = context.row_areas(table, self.area, place)
        labels = areas if "area" in table else np.full(len(table), name, object)
        if "series" in table:
            labels = table["series"] + ", " + areas if len(set(areas)) > 1 else table["series"]
        rows = self.rows(name, labels, table["year"], table["estimate"])
        return Abundance(**self.abundance(rows, areas, table, self.q, context))


class IndexSection(AbundanceSection):
    q: fields.PositiveByLabel | None = None
    covariance: TableOptions | None = None

    def build(self, name: str, context: Context) -> Observation:
        place = f"observations.{name}"
        value = Column("value", "number", allow_missing=True, sign="positive", aliases=("cpue", "index", "estimate"))
        table = self.read(context, value)
        areas = context.row_areas(table, self.area, place)
        labels = (
            table["series"]
            if "series" in table
            else areas
            if len(set(areas)) > 1
            else np.full(len(table), name, object)
        )
        rows = self.rows(name, labels, table["year"], table["value"])
        settings = self.abundance(rows, areas, table, self.q, context)
        if self.covariance is not None:
            if self.sigma is not None or self.additional_variance is not None or "cv" in table:
                raise context.reading.error(
                    place, "with a covariance, give no cv column, sigma or additional_variance."
                )
            repeats = np.unique(np.c_[rows["series"], rows["years"]], axis=0, return_inverse=True)[1].ravel()
            refuse_rows(table, np.bincount(repeats)[repeats] > 1, "with a covariance, a series has one value a year.")
            covariance = _read_covariance(self.covariance, rows["labels"], context)
            correlation = correlation_by_year(covariance, rows["years"], rows["series"])
            settings |= {"variance": np.diag(covariance)[rows["series"]], "correlation": correlation}
        index = Abundance(**settings)
        if index.estimated_variances and self.additional_variance is not None:
            raise context.reading.error(place, "additional_variance needs a cv column or a sigma to add to.")
        least = 1 + (self.q is None) + bool(index.estimated_variances)
        for label, count in zip(index.labels, np.bincount(rows["series"]), strict=True):
            if count < least:
                cause = f"series '{label}' has {count} values, and needs {least} for what is estimated from it."
                raise InputError(f"{table.name}: {cause} Leave it out with 'where', or set q and sigma.")
        return index


def _read_covariance(options: TableOptions, labels: tuple[str, ...], context: Context) -> np.ndarray:
    name = str(options.table)
    names, matrix = read_matrix(context.files.get(name), name, options)
    keys = list(map(label_key, names))
    for label in labels:
        if label_key(label) not in keys:
            raise InputError(f"{name}: there is no row for the series '{label}'. {suggestion(label, names)}")
    picks = [keys.index(label_key(label)) for label in labels]
    covariance = matrix[np.ix_(picks, picks)]
    for i, j in np.argwhere(~np.isclose(covariance, covariance.T, rtol=1e-6, atol=0)):
        cause = f"({labels[i]}, {labels[j]}) is {covariance[i, j]:g}, but its mirror image is {covariance[j, i]:g}"
        raise InputError(f"{name}: {cause}. A covariance matrix is symmetric.")
    if np.linalg.eigvalsh(covariance)[0] <= 0:
        raise InputError(
            f"{name}: the matrix is not positive definite, so it cannot be a covariance. Check its values."
        )
    context.understood.append(f"{name}: covariance of {', '.join(labels)}")
    return covariance


class CustomSection(ObservationSection):
    """Only from Python: a study file holds no code."""

    distribution: Callable[..., Any]
    area: str | None = None
    covariates: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _takes_its_arguments(self) -> Self:
        fields.require_arguments("distribution", self.distribution, ["abundance", "row", "p"])
        return self

    def build(self, name: str, context: Context) -> Observation:
        place = f"observations.{name}"
        columns = [YEAR, SERIES, context.area_column(), Column("value", "number", allow_missing=True)]
        columns += [Column(covariate, "number") for covariate in self.covariates]
        table = context.without_missing(context.read(self, columns, ("series", "area", "year")), "value")
        areas = context.row_areas(table, self.area, place)
        labels = (
            table["series"] if "series" in table else areas if "area" in table else np.full(len(table), name, object)
        )
        arrays: dict[str, Any] = {
            "areas": context.weights_by_row(areas, place),
            "columns": {covariate: table[covariate] for covariate in self.covariates},
        }
        return Custom(
            distribution=self.distribution, **arrays, **self.rows(name, labels, table["year"], table["value"])
        )
