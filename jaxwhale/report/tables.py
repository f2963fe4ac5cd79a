"""A scenario's tables, with the published figures beside ours."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxwhale.api.bounds import Bounds
from jaxwhale.api.fit import Fit
from jaxwhale.api.limit import CatchLimit
from jaxwhale.api.model import scenario_of
from jaxwhale.api.profile import Profile
from jaxwhale.api.project import CRASHES, Projection, catch_key
from jaxwhale.api.result import display_of
from jaxwhale.api.sample import Posterior
from jaxwhale.api.trial import Trial
from jaxwhale.io.export import number_key
from jaxwhale.io.study.fields import ALL
from jaxwhale.numerics.values import TINY
from jaxwhale.plots.style import percent
from jaxwhale.report import digits
from jaxwhale.report.blocks import Block, table
from jaxwhale.report.steps import Outcome
from jaxwhale.report.wording import STATISTICS, SharedWords, Words

_NO_VALUE = "no value"
_AGREEMENT_LIMIT = 4.5  # standard errors; many quantities are compared at once


def published_for(published: pd.DataFrame, scenario: str, step: str) -> pd.DataFrame:
    return published[(published["scenario"] == scenario) & (published["step"] == step)].set_index("name")


def beside(ours: pd.DataFrame, column: str, theirs: pd.DataFrame) -> pd.DataFrame:
    """Add the published value and interval, and how far our `column` is from it."""
    theirs = theirs.reindex(ours.index)
    if theirs["value"].isna().all():
        return ours
    added = {"published": theirs["value"]}
    added |= {f"published_{end}": theirs[end] for end in ("lower", "upper") if theirs[end].notna().any()}
    with np.errstate(divide="ignore", invalid="ignore"):
        added["difference_%"] = (100 * (ours[column] / theirs["value"].replace(0, np.nan) - 1)).round(1)
    return ours.assign(**added)


def likelihood(fit: Fit, published: pd.DataFrame) -> pd.DataFrame:
    values = {f"nll_{name}": part for name, part in fit.components.items()} | {
        "nll": fit.nll,
        "aic": fit.aic,
        "aicc": fit.aicc,
    }
    ours = beside(pd.DataFrame({"value": values}).rename_axis("name"), "value", published)
    return ours.assign(value=[digits.with_decimals(value, 2) for value in ours["value"]])


def profiles(made: list[Profile], published: pd.DataFrame) -> pd.DataFrame:
    ours = beside(pd.concat([display_of(profile).table for profile in made]), "estimate", published)
    return digits.rounded_to_interval(ours.drop(columns="level"), "estimate").rename(
        index=Words(made[0].model).quantity
    )


def statistics(posterior: Posterior, published: pd.DataFrame) -> pd.DataFrame:
    values = pd.Series(
        {
            name: f"{v:,}" if isinstance(v, int) else v
            for name, v in posterior.statistics.items()
            if v or name == "divergences"
        },
        dtype=object,
    )
    table = pd.DataFrame({"value": values}).rename_axis("statistic")
    return table.assign(published=published["value"]) if len(published) else table


def agreement(nuts: Posterior, sir: Posterior) -> pd.DataFrame:
    """The share of SIR's draws below the NUTS median should be a half, within the error of both."""
    rows = {}
    for name, ours in display_of(nuts).table.dropna(subset="ess").iterrows():
        theirs = display_of(sir).table.loc[name]
        error = 0.5 * np.sqrt(1 / ours["ess"] + 1 / theirs["ess"])
        gap = ((sir.draws[name] < ours["median"]).mean() - (nuts.draws[name] < ours["median"]).mean()) / error
        rows[name] = {
            "nuts_median": ours["median"],
            "sir_median": theirs["median"],
            "gap_in_standard_errors": round(gap, 1),
        }
    return pd.DataFrame.from_dict(
        rows, "index", columns=["nuts_median", "sir_median", "gap_in_standard_errors"]
    ).rename_axis("name")


def disagreement(outcome: Outcome) -> list[str]:
    if not (outcome.nuts and outcome.sir and outcome.nuts.trusted and outcome.sir.trusted):
        return []
    gaps = agreement(outcome.nuts, outcome.sir)["gap_in_standard_errors"].abs()
    names = ", ".join(gaps.index[gaps > _AGREEMENT_LIMIT])
    return [f"NUTS and SIR differ by more than Monte Carlo error in {names}."] if names else []


def estimates(fit: Fit, published: pd.DataFrame) -> pd.DataFrame:
    table = beside(display_of(fit).table, "estimate", published)
    table = digits.rounded(table, ["estimate", "standard_error"], table[["standard_error"]])
    table = table if table["remark"].any() else table.drop(columns="remark")
    return table.rename(index=Words(fit.model).quantity, columns={"standard_error": "standard error"})


def posterior_summary(posterior: Posterior, published: pd.DataFrame) -> pd.DataFrame:
    table = display_of(posterior).table
    table = table.drop(columns=["ess", "r_hat"]).assign(
        ess=table["ess"].round(-1), r_hat=[f"{value:.3f}".replace("nan", "") for value in table["r_hat"]]
    )
    table = table if posterior.method == "nuts" else table.drop(columns="r_hat")
    return digits.rounded_to_interval(beside(table, "median", published), "median").rename(
        index=Words(posterior.model).quantity
    )


def decisions(
    caption: str,
    chances: pd.DataFrame,
    words: Words | SharedWords,
    trusted: bool,
    published: pd.DataFrame | None = None,
) -> Block:
    """`chances` are by objective and catch, and end with that of a crash, which is shown if there is any."""
    chances = chances if (chances.iloc[-1] != 0).any() else chances[:-1]
    cells = chances.map(lambda share: digits.chance(share) or _NO_VALUE)
    for name, row in published.iterrows() if published is not None else ():
        if name in cells.index and (catch := number_key(row["catch"])) in cells:
            cells.loc[name, catch] += f"\n[{100 * row['value']:.3g}%]"
    cells = cells.rename(index=lambda name: "Stock crashes" if name == CRASHES else words.objective(name))
    return table(caption, cells.add_prefix("catch ").rename_axis("statement"), trusted, shades=chances)


def catches_in_words(projection: Projection) -> str:
    """What a projection's columns are. With other deaths, a catch of 0 is not a stock that is left alone."""
    years, unit = projection.abundance["year"], scenario_of(projection.model).settings.unit
    besides = f", besides {projection.other_deaths:,.4g} other deaths a year" if projection.other_deaths else ""
    return f"under each yearly catch ({unit}) from {years.min()} to {years.max() - 1}{besides}"


def _projected(projection: Projection) -> pd.DataFrame:
    """A crashed stock is held just above zero, which is no number of whales."""
    table, numbers = projection.quantities, projection.quantities.columns[2:]
    crashing = table["catch"].map(projection.crashed) > 0
    return table.assign(
        **{name: table[name].mask(crashing & (table[name].abs() < 100 * TINY), 0.0) for name in numbers}
    )


def projected(projection: Projection, published: pd.DataFrame) -> pd.DataFrame:
    keys = ["name", "catch"]
    ours = beside(_projected(projection).set_index(keys), "median", published.reset_index().set_index(keys))
    return digits.rounded_to_interval(ours, "median").rename(index=Words(projection.model).quantity, level="name")


def outcomes_by_catch(projection: Projection) -> pd.DataFrame:
    rows: dict[str, dict[str, str]] = {}
    for row in _projected(projection).to_dict("records"):
        cell = "\n".join(digits.interval(row["median"], row["lower"], row["upper"])).strip() or _NO_VALUE
        rows.setdefault(row["name"].removesuffix(f", {ALL}"), {})[f"catch {catch_key(row['catch'])}"] = cell
    return pd.DataFrame.from_dict(rows, "index").rename(index=Words(projection.model).quantity).rename_axis("quantity")


def limits(limit: CatchLimit, crashes: Mapping[str, Mapping[str, float]] | None = None) -> pd.DataFrame:
    """`crashes` are shares of a trial's replicates, by rule and scenario."""
    cells = display_of(limit).table.map(
        lambda whales: f"{whales:,.1f}" if whales >= 1 else digits.significant(whales, 2)
    )
    if worst := {rule: max(shares.values()) for rule, shares in (crashes or {}).items() if rule in cells.index}:
        cells["crashes in the worst trial"] = [digits.chance(worst.get(rule, np.nan)) for rule in cells.index]
    return cells.rename(index=Words(limit.model).rule)


def bounds(made: Bounds) -> pd.DataFrame:
    table = display_of(made).table
    spreads = table[["monte_carlo_lower", "monte_carlo_upper"]].sub(table["bound"], axis=0)
    table = digits.rounded(table, list(table), spreads)
    table = table.rename(index=Words(made.model).quantity, level="name").rename(index=percent, level="level")
    return table.rename(columns=lambda name: name.replace("monte_carlo_", "Monte Carlo ").replace("_", " "))


def performance(trial: Trial, *, main: bool = False) -> pd.DataFrame:
    def cell(value: float, error: float) -> str:
        if np.isnan(value):
            return _NO_VALUE
        decimals = int(np.clip(-np.floor(np.log10(error / 2)), 0, 4)) if error > 0 else 3
        return f"{value:,.{decimals}f}" + f" ± {error:,.{decimals}f}" * bool(error > 0)

    cells = {
        rule: {key: cell(v, trial.errors[rule][key]) for key, v in own.items()}
        for rule, own in trial.statistics.items()
    }
    shown = pd.DataFrame(cells).rename_axis("statistic")
    return (shown.loc[list(STATISTICS)] if main else shown).rename(index=Words(trial.model).statistic)
