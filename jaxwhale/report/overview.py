"""All scenarios side by side."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.advice.descriptions import judged_against, judged_stock
from jaxwhale.api.comparison_entries import Entry, criteria, data_sets_of
from jaxwhale.api.fit import Fit
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.api.result import display_of
from jaxwhale.api.sample import Posterior
from jaxwhale.api.status import COLUMNS
from jaxwhale.api.trial import design_of
from jaxwhale.io.export import readable
from jaxwhale.io.study.fields import ALL
from jaxwhale.plots import status as plots
from jaxwhale.plots.style import drawing, percent, stamp
from jaxwhale.report import digits, tables
from jaxwhale.report.blocks import Block, figure, table
from jaxwhale.report.entries import entries_of
from jaxwhale.report.page import by_message
from jaxwhale.report.statements import status_cells
from jaxwhale.report.steps import Outcome
from jaxwhale.report.wording import STATISTICS, SharedWords

_PLOTTED = ("lowest_5", "final_median", "catch_median")
_MOST_ACROSS = 6  # scenarios


def all_status(outcomes: list[Outcome], trusted: dict[str, bool]) -> pd.DataFrame:
    parts = {
        o.model.scenario: o.status.assign(trusted=trusted[o.model.scenario]) for o in outcomes if o.status is not None
    }
    if not parts:
        return pd.DataFrame(columns=["scenario", *COLUMNS, "trusted"])
    return pd.concat(parts, names=["scenario"]).reset_index(0).reset_index(drop=True)


def summary(outcomes: list[Outcome], trusted: dict[str, bool]) -> pd.DataFrame:
    """One row a scenario, for programs."""
    rows: dict[str, dict[str, Any]] = {}
    fits = _criteria(outcomes) if len(outcomes) > 1 else {}
    for outcome in outcomes:
        step, figures = _headline(outcome)
        if step == "fit":
            figures |= fits.get(outcome.model.scenario, {})
        if outcome.bounds is not None:
            shown, bounds = display_of(outcome.bounds).shown, outcome.bounds.bounds[0.05]
            figures |= {f"{key}, 5% bound": value for key, value in bounds.items() if key in shown}
        if outcome.limit is not None:
            figures |= {f"limit, {rule}": value for rule, value in outcome.limit.limits.items()}
        basis = {"sample": "median", "": "no result"}.get(step, step)
        rows[outcome.model.scenario] = {"trusted": trusted[outcome.model.scenario], "basis": basis} | figures
    table = _in_order(rows, outcomes, ["trusted", "basis", "data_set"])
    if "data_set" in table and table["data_set"].nunique() == 1:
        return table.drop(columns="data_set")
    return table


def _criteria(outcomes: list[Outcome]) -> dict[str, dict[str, float]]:
    """Each scenario's data set, NLL and AIC. Those in the run's comparison come first, and so have its figures."""
    compared = entries_of(outcomes)
    entries = compared | {o.model.scenario: Entry(o.model, o.fit, None) for o in outcomes}
    found: dict[str, dict[str, float]] = {}
    for number, names in enumerate(data_sets_of({name: entry.model for name, entry in entries.items()}), 1):
        table = criteria([entries[name].best_fit for name in names])
        for name, nll, aic in zip(names, table["nll"], table["aic"], strict=True):
            found[name] = {"data_set": number, "nll": nll, "aic": aic}
    return found


def overview_blocks(outcomes: list[Outcome], published: pd.DataFrame, trusted: dict[str, bool]) -> Iterator[Block]:
    status = all_status(outcomes, trusted)
    synthetic = any(scenario_of(o.model).settings.synthetic for o in outcomes)
    if len(status := status[status["area"] == ALL].reset_index(drop=True)):
        levels = " or ".join(map(percent, status["level"].unique()))
        status = _named(status, outcomes)
        with drawing():
            drawn = stamp(plots.scenarios(_for_plotting(status)), synthetic=synthetic)
        yield figure(f"The stock under each scenario, with {levels} intervals.", drawn)
        cells = status_cells(status, "scenario")
        by_name = status.groupby("scenario", sort=False).first()
        cells = cells.assign(basis=by_name["method"]).rename(index=by_name["name"].to_dict())
        yield table(
            "The same figures." + " A sign ≥ marks a 5% bootstrap bound." * bool(status["at_least"].notna().any()),
            _flagged(cells, by_name.set_index("name")["trusted"]),
        )
    if len(estimates := _estimates(outcomes, published)):
        caption = "A fit's estimates ± their standard errors, or posterior medians over their credible intervals."
        estimates = _flagged(estimates, pd.Series(trusted))
        words = SharedWords([outcome.model for outcome in outcomes]).quantity
        across = len(estimates) <= min(_MOST_ACROSS, estimates.shape[1])
        estimates = estimates.T.rename(index=words).rename_axis("quantity") if across else estimates
        yield table(caption + " Published figures are in brackets." * bool(len(published)), estimates)
    yield from _trials(outcomes, synthetic)
    for name, frame in _bounds(outcomes).items():
        yield table(
            f"Lower bounds on {name}, over their 95% Monte Carlo intervals.", _flagged(frame, pd.Series(trusted))
        )


def _flagged(cells: pd.DataFrame, trusted: pd.Series) -> pd.DataFrame:
    """With a first column that says which to trust, unless all are."""
    own = trusted[cells.index]
    return (
        cells
        if own.all()
        else pd.concat([own.map({True: "yes", False: "NO"}).rename("trusted"), cells], axis=1).rename_axis(
            cells.index.name
        )
    )


def _named(status: pd.DataFrame, outcomes: list[Outcome]) -> pd.DataFrame:
    """Scenarios need not count the same thing. A name says in what it differs from the others."""
    status = status.assign(
        unit=status["scenario"].map({o.model.scenario: scenario_of(o.model).settings.unit for o in outcomes})
    )
    apart = [key for key in ("year", "component", "unit") if status[key].nunique() > 1]
    suffixes = [f" ({', '.join(str(row[key]) for key in apart)})" * bool(apart) for row in status.to_dict("records")]
    return status.assign(name=status["scenario"] + pd.Series(suffixes, dtype=str))


def _for_plotting(status: pd.DataFrame) -> pd.DataFrame:
    year = f" in {status['year'].iloc[0]}" * (status["year"].nunique() == 1)
    unit = f" ({status['unit'].iloc[0]})" * (status["unit"].nunique() == 1)
    depletion, against = status["quantity"] == "depletion", status["against"].astype(object).fillna(0)
    # One axis holds one meaning: that against the unfished size, if any scenario has it.
    baseline = 0 if (against[depletion] == 0).any() else next(iter(against[depletion]), 0)
    titles = {
        "abundance": f"Abundance{year}{unit}",
        "depletion": f"Share of the size in {baseline}" if baseline else "Share of the unfished size",
        "trend": "Recent trend, a year",
    }
    status = status[~depletion | (against == baseline)]
    status = status.assign(
        panel=status["quantity"].map(titles),
        percent=status["quantity"] != "abundance",
        basis=np.where(status["method"] == "posterior", "posterior", "fit"),
    )
    order = status["quantity"].map(list(titles).index)
    return status.iloc[np.argsort(order.to_numpy(), kind="stable")].reset_index(drop=True)


def _headline(outcome: Outcome) -> tuple[str, dict[str, float]]:
    """A scenario's main step, and its figures."""
    if isinstance(posterior := outcome.main, Posterior):
        return "sample", display_of(posterior).table["median"][list(display_of(posterior).shown)].to_dict()
    if isinstance(fit := outcome.main, Fit):
        return "fit", {"nll": fit.nll, "aic": fit.aic} | {name: fit.estimates[name] for name in display_of(fit).shown}
    if (trial := outcome.trial) is not None:
        return "trial", {
            f"{key}, {rule}": own[key] for rule, own in trial.statistics.items() for key in ("final_median", "lowest_5")
        }
    return "limit" if outcome.limit else "", {}


def _in_order(rows: dict[str, dict[str, Any]], outcomes: list[Outcome], first: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="scenario"))
    order = [*first, "nll", "aic", *scenario_of(outcomes[0].model).settings.run.show, *frame]
    return frame[[name for name in dict.fromkeys(order) if name in frame]]


def _estimates(outcomes: list[Outcome], published: pd.DataFrame) -> pd.DataFrame:
    """The NLL and AIC stand here only if all the fits are to the same data."""
    rows: dict[str, dict[str, Any]] = {}
    fitted = {o.model.scenario for o in outcomes if isinstance(o.main, Fit)}
    fits = {name: figures for name, figures in _criteria(outcomes).items() if name in fitted}
    comparable = len({figures.pop("data_set") for figures in fits.values()}) == 1
    for outcome in outcomes:
        name, (step, figures) = outcome.model.scenario, _headline(outcome)
        if step == "fit":
            figures = {
                key: value for key, value in (figures | fits[name]).items() if comparable or key not in fits[name]
            }
        if outcome.main is None:
            rows |= {} if step else {name: {}}
            continue
        theirs, ours = tables.published_for(published, name, step)["value"], display_of(outcome.main).table
        rows[name] = {
            key: "\n".join(
                filter(None, (*_lines(value, ours, key), f"[{readable(theirs[key])}]" if key in theirs else ""))
            )
            for key, value in figures.items()
        }
    return _in_order(rows, outcomes, []).fillna("")


def _lines(value: float, ours: pd.DataFrame, key: str) -> tuple[str, str]:
    if key not in ours.index:
        return digits.with_decimals(value, 2), ""
    row = ours.loc[key].to_dict()
    if "median" in row:
        return digits.interval(value, row["lower"], row["upper"])
    decimals = digits.decimals_for(value, [row["standard_error"]])
    error = "" if decimals is None else f"± {digits.with_decimals(row['standard_error'], decimals)}"
    return digits.with_decimals(value, decimals), error or row["remark"]


def _trials(outcomes: list[Outcome], synthetic: bool) -> Iterator[Block]:
    made = {o.model.scenario: o.trial for o in outcomes if o.trial}
    trusted, keys = all(trial.trusted for trial in made.values()), ["scenario", "rule"]
    if len(made) > 1:
        numbers = pd.concat({name: pd.DataFrame(trial.statistics).T for name, trial in made.items()}, names=keys)
        titles = {key: STATISTICS[key].capitalize() for key in _PLOTTED}
        with drawing():
            drawn = plots.trials(numbers[list(_PLOTTED)].rename(columns=titles))
            stamp(drawn, synthetic=synthetic, trusted=trusted)
        yield figure("Each rule in each trial.", drawn)
    if made:
        cells = pd.concat({name: tables.performance(trial, main=True).T for name, trial in made.items()}, names=keys)
        caption = "Trials of the rules, with Monte Carlo errors. The yearly catch is in numbers; the rest are shares."
        caption += "".join(f" {text}" for text in by_message({name: [_judged(t.model)] for name, t in made.items()}))
        yield table(caption, cells.fillna(""), trusted)


def _judged(model: Model) -> str:
    assessment, design = scenario_of(model).assessment, design_of(model)
    return f"The {judged_stock(assessment, design)} is set against its {judged_against(assessment, design)}."


def _bounds(outcomes: list[Outcome]) -> dict[str, pd.DataFrame]:
    """For each quantity, the bounds of every scenario."""
    rows: dict[str, dict[str, dict[str, str]]] = {}
    for outcome in outcomes:
        if (made := outcome.bounds) is None:
            continue
        for name in (name for name in made.bounds[0.05] if name in (made.name, *display_of(made).shown)):
            row = {
                percent(level): "\n".join(digits.interval(found[name], *made.intervals[level][name])).strip()
                for level, found in made.bounds.items()
            }
            by_profile = made.profile_bounds[0.05][name] if made.profile_bounds else np.nan
            row["5% by profile"] = digits.significant(by_profile, 3)
            rows.setdefault(name, {})[outcome.model.scenario] = row
    return {name: pd.DataFrame.from_dict(own, "index").rename_axis("scenario") for name, own in rows.items()}
