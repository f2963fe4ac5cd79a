"""Put the report together as one HTML file."""

import warnings
from collections.abc import Iterator
from typing import Any

import jinja2
import pandas as pd

from jaxwhale.api.compare import Comparison
from jaxwhale.api.model import scenario_of
from jaxwhale.api.project import Projection
from jaxwhale.api.result import display_of
from jaxwhale.errors import InputError, UntrustedWarning
from jaxwhale.report import tables
from jaxwhale.report.sections import Block, table
from jaxwhale.report.steps import Outcome


def summary_blocks(
    outcomes: list[Outcome], comparison: Comparison | None, published: pd.DataFrame, trusted: dict[str, bool]
) -> Iterator[Block]:
    brackets = " Published figures are in brackets." * bool(len(published))
    overview = tables.overview(outcomes, published, trusted, for_people=True)
    if set(overview["basis"]) != {"trial"}:
        yield table(f"Estimates of a fit, or posterior medians.{brackets}", overview)
    if len(trials := tables.all_trials(outcomes)):
        caption = "Trials of the rules, with Monte Carlo errors. The yearly catch is in numbers; the rest are shares."
        yield table(caption, trials, all(outcome.trial.trusted for outcome in outcomes if outcome.trial))
    for name, frame in tables.all_bounds(outcomes).items():
        yield table(f"Lower bounds on {name}.", frame)
    if comparison is None:
        return
    yield Block("heading", "Model comparison")
    caption = (
        "Ratios and weights hold within a data set. The Bayes factor and the ratio of maximum likelihoods are "
        "those of the best model over each one."
    )
    yield table(caption, tables.comparison(comparison, published), comparison.trusted)
    own = {text for outcome in outcomes for text in scenario_of(outcome.model).warnings}
    yield from (Block("text", text) for text in comparison.warnings if text not in own)
    if len(comparison.averaged):
        yield table("Model-averaged results.", comparison.averaged, comparison.trusted)
    projections = {outcome.model.scenario: outcome.projection for outcome in outcomes}
    for number, group in display_of(comparison).table.reset_index().groupby("data_set"):
        if len(group) > 1 and _complete(group, "bayes_factor"):
            yield table(f"Bayes factors, data set {number}.", tables.pairwise(group, "bayes_factor"))
        if len(group) > 1 and _complete(group, "bayes_factor") and _complete(group, "likelihood_ratio"):
            caption = (
                f"Ratios of maximum likelihoods (without process error, the best among SIR's draws), data set {number}."
            )
            yield table(caption, tables.pairwise(group, "likelihood_ratio"))
        made = [projection for name in group["model"] if (projection := projections[name]) and projection.probabilities]
        if len(made) == len(group) > 1 and _complete(group, "weight"):
            yield _averaged_decisions(comparison, made, f"Model-averaged decision table, data set {number}.")


def _averaged_decisions(comparison: Comparison, projections: list[Projection], caption: str) -> Block:
    try:
        with warnings.catch_warnings(action="ignore", category=UntrustedWarning):
            frame = comparison.average(projections)
    except InputError as error:
        return Block("text", f"{caption} {error}")
    chances = frame.drop(columns="trusted", errors="ignore").map("{:.3f}".format).add_prefix("catch ")
    return table(caption, chances, "trusted" not in frame)


def _complete(group: pd.DataFrame, column: str) -> bool:
    return column in group and bool(group[column].notna().all())


def render_page(**content: Any) -> bytes:
    loader = jinja2.PackageLoader("jaxwhale.report", ".")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.get_template("report.html").render(**content).encode()
