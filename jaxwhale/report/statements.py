"""The state of the stock in plain words, and in tables."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxwhale.api.model import scenario_of
from jaxwhale.io.study.fields import ALL
from jaxwhale.model import descriptions
from jaxwhale.plots.style import percent
from jaxwhale.report import digits
from jaxwhale.report.steps import Outcome

_STEADY = 0.002  # a year
_PROFILES_OF_A_MODE = "Intervals come from profiles of the likelihood times the priors."
_SOURCES = {
    "posterior": "Figures are posterior medians, with equal-tailed credible intervals.",
    "no upper limit": "The data set no upper limit on the stock's size, so there is no estimate of it.",
    "profile": "Figures are the best fit's, with confidence intervals from profiles of the likelihood.",
    "several optima": "Another optimum fits nearly as well, so standard errors would be too small.",
    "standard errors": "Intervals come from standard errors, and so are approximate.",
    "not determined": "The data hardly determine these figures.",
    "fixed values": "Every parameter is fixed, so there are no intervals.",
}


class Statement(NamedTuple):
    topic: str
    figure: str
    meaning: str
    doubt: str  # the interval, or why there is none

    def __str__(self) -> str:
        return f"{self.topic}: {self.figure} {self.meaning}. {self.doubt}".strip()


def whole_stock(status: pd.DataFrame) -> dict[str, Any]:
    """Its rows, by quantity."""
    return {row.quantity: row for row in status[status["area"] == ALL].itertuples()}


def topic_of(row: Any) -> str:
    """Only a share of the unfished size is a depletion."""
    return "change" if row.quantity == "depletion" and not pd.isna(row.against) else row.quantity


def scale_of(quantity: str) -> tuple[int, str]:
    """The factor and the sign that it is shown with."""
    return (1, "") if quantity == "abundance" else (100, "%")


def figures_of(row: Any) -> tuple[str, str]:
    """The estimate and its interval."""
    scale, suffix = scale_of(row.quantity)
    most = {"trend": 2, "depletion": 1 if row.estimate > 0.01 else None}.get(row.quantity)
    return digits.interval(scale * row.estimate, scale * row.lower, scale * row.upper, suffix, most)


def least_of(row: Any) -> str:
    """Two digits: a bootstrap bound has no more."""
    scale, suffix = scale_of(row.quantity)
    return "" if np.isnan(row.at_least) else digits.significant(scale * row.at_least, 2) + suffix


def statements(outcome: Outcome) -> Iterator[Statement]:
    scenario = scenario_of(outcome.model)
    model, unit = scenario.assessment, scenario.settings.unit
    for quantity, row in whole_stock(outcome.status).items() if outcome.status is not None else ():
        (figure, span), least = figures_of(row), least_of(row)
        doubt = f"{percent(row.level)} interval: {span}." if span else "No interval could be computed."
        doubt = "" if row.method == "fixed values" else doubt
        if not figure:
            figure, doubt = (f"at least {least}", "A 5% bootstrap bound.") if least else ("", "")
        elif least:
            doubt += f" At least {least}, by a 5% bootstrap bound."
        if not figure:
            yield Statement(topic_of(row).capitalize(), "not known", "from these data", "")
        elif quantity == "abundance":
            counted = "" if row.component == "total" else f"in the {descriptions.stock(row.component)}, "
            yield Statement("Abundance", f"{figure} {unit}", f"{counted}at the start of {row.year}", doubt)
        elif quantity == "depletion":
            year = None if pd.isna(row.against) else int(row.against)
            whose = "its" if row.component == "total" else f"the {descriptions.stock(row.component)}'s"
            conditions = descriptions.reference_conditions(model) if year is None else ""
            meaning = f"of {whose} {descriptions.baseline(model, year)}{conditions}"
            yield Statement(topic_of(row).capitalize(), figure, meaning, doubt)
        else:
            sign = "+" * (figure[0] in "123456789" or (figure[0] == "0" and bool(figure.strip("0.%"))))
            yield Statement(
                "Trend", f"{sign}{figure} a year", f"in the model, from {row.against} to {row.year}{_way(row)}", doubt
            )


def _way(row: Any) -> str:
    if np.isnan(row.lower) or np.isnan(row.upper):
        return ""
    if max(-row.lower, row.upper) < _STEADY:
        return ": steady"
    if row.lower > -_STEADY:
        return ": growing" if row.lower > _STEADY else ": steady or growing"
    if row.upper < _STEADY:
        return ": declining" if row.upper < -_STEADY else ": steady or declining"
    return ": no clear direction"


def source_of(outcome: Outcome) -> str:
    methods = set() if outcome.status is None else set(outcome.status["method"])
    source = next((text for method, text in _SOURCES.items() if method in methods), "")
    if outcome.main is outcome.fit and outcome.fit and outcome.fit.posterior_mode:
        intervals = _PROFILES_OF_A_MODE if source == _SOURCES["profile"] else source
        source = f"Figures are those of the posterior mode. {intervals}"
    if {"profile", "standard errors"} <= methods:
        source += " Those of single areas, and any whose profile failed, come from standard errors."
    if "standard errors" in methods and outcome.fit and outcome.fit.at_bound:
        source += f" These take {', '.join(outcome.fit.at_bound)}, on a bound, as known, and may be far too narrow."
    return source + _without_unfished_size(outcome)


def _without_unfished_size(outcome: Outcome) -> str:
    """Where the dynamics should have one, the reader must know why there is no depletion."""
    if outcome.status is None or not scenario_of(outcome.model).assessment.dynamics.has_unfished_size:
        return ""
    row = whole_stock(outcome.status).get("depletion")
    if row is not None and pd.isna(row.against):
        return ""
    where = "at the estimate" if outcome.posterior is None else "in some or all of the draws"
    return f" No depletion is given, since no unfished size was found {where}."


def by_area_in_words(status: pd.DataFrame) -> str:
    row = status.iloc[0]
    whales = descriptions.stock(row["component"])
    return f"The {whales} by area at the start of {row['year']}, with {percent(row['level'])} intervals."


def cell(row: Any) -> str:
    """For a table: the figure over its interval."""
    (figure, span), least = figures_of(row), least_of(row)
    lines = [figure or (f"≥ {least}" if least else "not known"), span, f"≥ {least}" * bool(figure and least)]
    lines += [f"of its size in {row.against}"] * (row.quantity == "depletion" and not pd.isna(row.against))
    return "\n".join(filter(None, lines))


def status_cells(status: pd.DataFrame, key: str) -> pd.DataFrame:
    """A row for each `key`."""
    rows: dict[str, dict[str, str]] = {}
    for row in status.itertuples():
        rows.setdefault(getattr(row, key), {})[{"trend": "trend, a year"}.get(str(row.quantity), str(row.quantity))] = (
            cell(row)
        )
    columns = [
        name for name in ("abundance", "depletion", "trend, a year") if any(name in row for row in rows.values())
    ]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=key), columns).fillna("")
