"""The report's tables, with the published figures beside ours."""

from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.api.compare import Comparison
from jaxwhale.api.fit import Fit
from jaxwhale.api.model import scenario_of
from jaxwhale.api.profile import Profile
from jaxwhale.api.project import Projection
from jaxwhale.api.result import display_of
from jaxwhale.api.sample import Posterior
from jaxwhale.api.trial import Trial
from jaxwhale.io.export import number_key, readable
from jaxwhale.report.steps import Outcome

_MAIN_STATISTICS = ("catch_median", "yearly_catch", "final_median", "final_5", "lowest_5", "aav", "crashed")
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
    return beside(pd.DataFrame({"value": values}).rename_axis("name"), "value", published)


def profiles(made: list[Profile], published: pd.DataFrame) -> pd.DataFrame:
    return beside(pd.concat([display_of(profile).table for profile in made]), "estimate", published)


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


def decisions(projection: Projection, published: pd.DataFrame) -> pd.DataFrame:
    table = display_of(projection).table.map(lambda chance: f"{chance:.3f}")
    for name, row in published.iterrows():
        if name in table.index and (catch := number_key(row["catch"])) in table:
            table.loc[name, catch] += f"\n[{row['value']:.3g}]"
    return table.add_prefix("catch ")


def projected(projection: Projection, published: pd.DataFrame) -> pd.DataFrame:
    keys = ["name", "catch"]
    return beside(projection.quantities.set_index(keys), "median", published.reset_index().set_index(keys))


def performance(trial: Trial) -> pd.DataFrame:
    def cell(value: float, error: float) -> str:
        digits = int(np.clip(-np.floor(np.log10(error / 2)), 0, 4)) if error > 0 else 3
        return f"{value:,.{digits}f}" + f" ± {error:,.{digits}f}" * bool(error > 0)

    cells = {
        rule: {key: cell(v, trial.errors[rule][key]) for key, v in own.items()}
        for rule, own in trial.statistics.items()
    }
    return pd.DataFrame(cells).rename_axis("statistic")


def all_trials(outcomes: list[Outcome]) -> pd.DataFrame:
    """The main statistics of every rule in every scenario."""
    parts = {o.model.scenario: performance(o.trial).loc[list(_MAIN_STATISTICS)].T for o in outcomes if o.trial}
    return pd.concat(parts, names=["scenario", "rule"]) if parts else pd.DataFrame()


def comparison(made: Comparison, published: pd.DataFrame) -> pd.DataFrame:
    table = display_of(made).table
    for name, rows in published[published["step"] == "compare"].groupby("name"):
        if name in table:
            table.insert(list(table).index(name) + 1, f"published_{name}", rows.set_index("scenario")["value"])
    return table


def pairwise(group: pd.DataFrame, ratio: str) -> pd.DataFrame:
    """The support for each row's model over each column's, from their ratios to the best."""
    behind = group[ratio].to_numpy()
    with np.errstate(invalid="ignore"):
        return pd.DataFrame(
            behind[None, :] / behind[:, None], pd.Index(group["model"]), list(group["model"])
        ).add_prefix("over ")


def _headline(outcome: Outcome) -> tuple[str, dict[str, float]]:
    """A scenario's main step, and its figures."""
    if (posterior := outcome.posterior) is not None:
        return "sample", display_of(posterior).table["median"][list(display_of(posterior).shown)].to_dict()
    if (fit := outcome.fit) is not None and np.isfinite(fit.nll):
        return "fit", {"nll": fit.nll, "aic": fit.aic} | {name: fit.estimates[name] for name in display_of(fit).shown}
    if (trial := outcome.trial) is not None:
        return "trial", {
            f"{key}, {rule}": own[key] for rule, own in trial.statistics.items() for key in ("final_median", "lowest_5")
        }
    return "limit" if outcome.limit else "", {}


def overview(
    outcomes: list[Outcome], published: pd.DataFrame, trusted: dict[str, bool], *, for_people: bool
) -> pd.DataFrame:
    """One row a scenario. For people, a cell also holds the published figure in brackets."""
    rows: dict[str, dict[str, Any]] = {}
    for outcome in outcomes:
        name, (step, figures) = outcome.model.scenario, _headline(outcome)
        if outcome.bounds is not None:
            figures |= {
                f"{key}, 5% bound": value
                for key, value in outcome.bounds.bounds[0.05].items()
                if key in display_of(outcome.bounds).shown
            }
        if outcome.limit is not None:
            figures |= {f"limit, {rule}": value for rule, value in outcome.limit.limits.items()}
        theirs = published_for(published, name, step)["value"]
        cells = {
            key: readable(v) + (f"\n[{readable(theirs[key])}]" if key in theirs else "") for key, v in figures.items()
        }
        basis = {"sample": "median", "": "no result"}.get(step, step)
        rows[name] = {"trusted": trusted[name], "basis": basis} | (cells if for_people else figures)
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="scenario"))
    order = ["trusted", "basis", "nll", "aic", *scenario_of(outcomes[0].model).settings.run.show, *table]
    return table[[name for name in dict.fromkeys(order) if name in table]]


def all_bounds(outcomes: list[Outcome]) -> dict[str, pd.DataFrame]:
    """For each quantity, the bounds of every scenario."""
    rows: dict[str, dict[str, dict[str, float]]] = {}
    for outcome in outcomes:
        if (made := outcome.bounds) is not None:
            for name in (name for name in made.bounds[0.05] if name in (made.name, *display_of(made).shown)):
                row = {f"{100 * level:g}%": found[name] for level, found in made.bounds.items()}
                row |= dict(
                    zip(("5%, Monte Carlo low", "5%, Monte Carlo high"), made.intervals[0.05][name], strict=True)
                )
                row["5% by profile"] = made.profile_bounds[0.05][name] if made.profile_bounds else np.nan
                rows.setdefault(name, {})[outcome.model.scenario] = row
    return {name: pd.DataFrame.from_dict(table, "index").rename_axis("scenario") for name, table in rows.items()}
