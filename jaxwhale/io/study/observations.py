"""The [observations.NAME] sections for surveys, indices and a user's own distribution."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from jaxwhale.errors import InputError
from jaxwhale.io.study import fields
from jaxwhale.io.study.cvs import names_a_cv
from jaxwhale.io.study.fields import for_each
from jaxwhale.io.study.sources import Context, TableSection, positions, refuse_rows, year_ranges
from jaxwhale.io.study.uncertainty import ERROR_COLUMNS, ErrorsTable, Uncertainty, survey_errors, with_errors
from jaxwhale.io.study.year_links import YearLinkKeys, read_covariance
from jaxwhale.io.tables import Column, Table, TableOptions
from jaxwhale.io.tables.header import says_percent
from jaxwhale.observations.abundance import Abundance, correlation_by_year
from jaxwhale.observations.base import Observation
from jaxwhale.observations.custom import Custom

YEAR = Column("year", "year", aliases=("season",))
SERIES = Column("series", "label", required=False)
_SURVEY = Column(
    "survey",
    "label",
    required=False,
    tells_apart=True,
    aliases=("platform", "vessel", "cruise", "month", "date", "replicate"),
    advice="If a year is mistyped, correct it. If each is an independent estimate of the whole area, set "
    "`several_a_year = true`. Estimates of parts of the area need an `area` each, or adding up into one; of two "
    "analyses of one survey, choose one.",
)
_PLAIN_CV = Column("cv", "cv", required=False, allow_missing=True, sign="positive")
# In capitals, SE is as likely the south-east.
_ERROR_LABEL = re.compile(r"s[ed]|(?i:cv|s\.e\.|[lu]c[il]|st(andar)?d\W*err(or)?)")
_AKIN = r"\b(est|estimat\w*|abund\w*|n ?hat|pop\w*|whales|animals|individuals|density|(un)?corrected|revised|{})\b"
_positive = partial(Column, kind="number", allow_missing=True, sign="positive")
_ESTIMATE = _positive(
    "estimate",
    aliases=("abundance", "nhat"),
    weak_aliases=("n",),
    absolute=True,
    akin=_AKIN.format(r"total|best|mean|median|n \w+|n(est|tot|corr)\w*"),
)
_INDEX = _positive(
    "value", aliases=("cpue", "estimate"), weak_aliases=("index",), akin=_AKIN.format(r"[cs]pue|rate|standardi[sz]ed")
)


class UnclearErrors(InputError):
    """The values can be read, but not their standard errors or limits."""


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


class AbundanceSection(ObservationSection, YearLinkKeys):
    area: str | None = None
    component: str | None = None
    variance: Literal["cv^2", "ln(1+cv^2)"] = "cv^2"
    sigma: fields.PositiveByLabel | None = None
    additional_variance: fields.NonNegativeByLabel | None = None
    errors: ErrorsTable | None = None
    ci_level: Annotated[float, Field(ge=0.5, lt=1, strict=True)] | None = None
    ci_shape: Literal["lognormal", "symmetric"] | None = None
    several_a_year: Annotated[bool, Field(strict=True)] = False

    def read(self, context: Context, value: Column, place: str, measures: Sequence[Column] = ERROR_COLUMNS) -> Table:
        """With the column `log_variance` if the rows have errors of their own."""
        if self.sigma is not None and self.errors is not None:
            raise context.reading.error(place, "give `sigma` or `errors`, not both.")
        own = self.sigma is None and self.errors is None
        columns = [YEAR, SERIES, context.area_column(), _SURVEY, value, *(measures if own else ())]
        # With the value in the key, only a row that was pasted twice is a duplicate.
        key = ("series", "area", "year", *[value.name] * self.several_a_year)
        table = context.without_missing(context.read(self, columns, key, value.name), value.name)
        if "series" in table and "series" not in table.picked:
            cause = "the series '{}' looks like the errors of another. Put errors in a column; or list it in `where`."
            errors = [bool(_ERROR_LABEL.fullmatch(label)) for label in table["series"]]
            refuse_rows(table, np.array(errors), cause, table["series"])
        if not self.several_a_year and (years := _repeated_years(table, ("series", "area"))):
            context.warnings.append(
                f"{table.name}: the rows of {years} are each taken as an independent estimate of the whole area, "
                "and are not added up. To confirm that, set `several_a_year = true`."
            )
        chosen = set(self.columns)
        if self.errors is not None:
            table = with_errors(table, self.errors, self, columns[:3], value.name, context)
            chosen = {self.errors.measure}
        if self.sigma is not None:
            return table
        uncertainty = Uncertainty(table, value.name, chosen, self.ci_level, self.ci_shape, context)
        try:
            return uncertainty.with_log_variance(self.variance)
        except InputError as error:
            raise (error if "cv" in table else UnclearErrors(*error.problems)) from None

    def abundance(
        self, rows: dict[str, Any], areas: np.ndarray, table: Table, q: Any, context: Context
    ) -> dict[str, Any]:
        place = f"observations.{rows['name']}"

        def by_series(key: str, setting: Any) -> tuple | None:
            return None if setting is None else for_each(setting, rows["labels"], context.reading, f"{place}.{key}")

        variance = table.columns.get("log_variance")
        sigma = by_series("sigma", self.sigma)
        if sigma is not None and all(isinstance(entry, float) for entry in sigma):
            variance, sigma = np.array(sigma)[rows["series"]] ** 2, None
        if (links := self.year_links(rows, context)) is not None and links.covariance is not None:
            if self.sigma is not None:
                raise context.reading.error(place, "give `sigma` or `year_covariance`, not both.")
            stated, variance = variance, np.diag(links.covariance)
            if stated is not None and not np.allclose(stated, variance, rtol=0.2):
                context.warnings.append(
                    f"{place}: the variances of year_covariance are used, and those of {table.name} differ from them. "
                    "It must be the covariance of the logarithms, and not a matrix of correlations."
                )
        if links is not None and variance is None and sigma is None:
            raise context.reading.error(place, "with year_correlation, give CVs or a `sigma`: there is no closed form.")
        return rows | {
            "component": context.component(self.component, place),
            **context.coverage(areas, place),
            "year_links": links,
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
        table = self.read(context, _ESTIMATE, place)
        if "log_variance" not in table and self.sigma is None and self.year_covariance is None:
            raise context.reading.error(
                place,
                f"{table.name} has no cv column. Add one, or say in `columns` what another column holds: `cv`, `se` "
                "(a standard error in the unit of the estimate), `log_se`, or the limits `lower` and `upper`, each in "
                "a column of its own. If the errors are not known, set `sigma`.",
            )
        areas = context.row_areas(table, self.area, place)
        if self.area is not None and "area" in table and not self.several_a_year:
            cause = (
                "{} has estimates for several areas, and `area` would make each an estimate of the whole. If they are "
                "parts, add them up into one row; if each covers the whole, set `several_a_year = true`."
            )
            mixed = [len(set(table["area"][table["year"] == year])) > 1 for year in table["year"]]
            refuse_rows(table, np.array(mixed), cause, table["year"])
        labels = areas if "area" in table else np.full(len(table), name, object)
        if "series" in table:
            labels = table["series"] + ", " + areas if len(set(areas)) > 1 else table["series"]
        rows = self.rows(name, labels, table["year"], table["estimate"])
        survey = Abundance(**self.abundance(rows, areas, table, self.q, context))
        stated = table.columns.get("stated_cv") if self.year_covariance is None else None
        variance = survey.variance
        context.survey_cvs[name] = None if variance is None else survey_errors(np.asarray(variance), stated)
        return survey


class IndexSection(AbundanceSection):
    q: fields.PositiveByLabel | None = None
    covariance: TableOptions | None = None

    def build(self, name: str, context: Context) -> Observation:
        place = f"observations.{name}"
        table = self._table(context, place)
        areas = context.row_areas(table, self.area, place)
        # The table's own areas keep a q each, also where `area` overrides them.
        places = table.columns.get("area", areas)
        labels = table.columns.get("series", places if len(set(places)) > 1 else np.full(len(table), name, object))
        if self.q is None and (spanning := sorted({s for s in labels if len(set(places[labels == s])) > 1})):
            context.warnings.append(
                f"{table.name}: the series {', '.join(spanning)} lies in several areas, which therefore share one q. "
                "For a q each, give each area a series of its own."
            )
        rows = self.rows(name, labels, table["year"], table["value"])
        settings = self.abundance(rows, areas, table, self.q, context)
        if self.covariance is not None:
            if settings["year_links"] is not None:
                raise context.reading.error(place, "errors can be linked between series or between years, not both.")
            if self.sigma is not None or self.additional_variance is not None or "log_variance" in table:
                raise context.reading.error(
                    place, "with a covariance, give no cv column, errors, sigma or additional_variance."
                )
            repeats = np.unique(np.c_[rows["series"], rows["years"]], axis=0, return_inverse=True)[1].ravel()
            refuse_rows(table, np.bincount(repeats)[repeats] > 1, "with a covariance, a series has one value a year.")
            covariance = read_covariance(self.covariance, rows["labels"], "series", context)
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

    def _table(self, context: Context, place: str) -> Table:
        """An index needs no errors, so a study that does not ask for unclear ones still opens, without them."""
        # A covariance holds the errors, so only a CV, which would contradict it, is looked for.
        if self.covariance is not None or context.indices_by_cv_alone:
            return self.read(context, _INDEX, place, [_PLAIN_CV])
        if self.errors or self.ci_level or self.ci_shape or {c.name for c in ERROR_COLUMNS} & set(self.columns):
            return self.read(context, _INDEX, place)
        said = len(context.warnings), len(context.understood)
        try:
            table = self.read(context, _INDEX, place)
        except UnclearErrors as unclear:
            del context.warnings[said[0] :], context.understood[said[1] :]
            table = self.read(context, _INDEX, place, [_PLAIN_CV])
            del context.warnings[said[0] :]
            context.warnings.append(f"{unclear.problems[0]} Until then they are not used, and sigma is estimated.")
            return table
        if "log_variance" in table and "cv" not in table:
            used = " and ".join(f"'{table.headers[c.name]}'" for c in ERROR_COLUMNS if c.name in table)
            context.warnings.append(
                f"{table.name}: the errors in {used} take the place of an estimated sigma. Confirm that in `columns`, "
                "or list them in `skip_columns` to have sigma estimated."
            )
        return table


def _repeated_years(table: Table, within: Sequence[str]) -> str:
    counts = Counter(zip(*(table[name] for name in ("year", *within) if name in table), strict=True))
    years = sorted({key[0] for key, count in counts.items() if count > 1})
    return year_ranges(years) if years else ""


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
        for covariate in self.covariates:
            # Under a header that says percent, the user's function is the one to convert it.
            is_cv = names_a_cv(covariate) and not says_percent(f"{covariate} {self.columns.get(covariate, '')}")
            columns.append(Column(covariate, "cv" if is_cv else "number"))
        table = context.without_missing(context.read(self, columns, ("series", "area", "year")), "value")
        areas = context.row_areas(table, self.area, place)
        labels = (
            table["series"] if "series" in table else areas if "area" in table else np.full(len(table), name, object)
        )
        arrays: dict[str, Any] = {
            **context.coverage(areas, place),
            "columns": {covariate: table[covariate] for covariate in self.covariates},
        }
        return Custom(
            distribution=self.distribution, **arrays, **self.rows(name, labels, table["year"], table["value"])
        )
