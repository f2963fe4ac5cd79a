"""The report's first screen: the state of the stock and the advice, from one scenario."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxwhale.api.compare import Comparison, rows_of
from jaxwhale.api.comparison_parts import by_aic, distinct, first_names
from jaxwhale.api.limit import limit_in_words, phase_out_in_words
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.api.project import Projection
from jaxwhale.api.result import Result, display_of
from jaxwhale.api.ruling import UNOFFICIAL
from jaxwhale.api.trial import trial_in_words
from jaxwhale.errors import Routine
from jaxwhale.io.study.fields import ALL
from jaxwhale.model import descriptions
from jaxwhale.plots import status as plots
from jaxwhale.plots.style import drawing, percent, stamp
from jaxwhale.report import digits, tables
from jaxwhale.report.alerts import crashes, trial_alerts
from jaxwhale.report.blocks import Block, figure, table
from jaxwhale.report.comparison import weighed_by
from jaxwhale.report.statements import (
    Statement,
    by_area_in_words,
    scale_of,
    source_of,
    statements,
    status_cells,
    topic_of,
    whole_stock,
)
from jaxwhale.report.steps import Outcome
from jaxwhale.report.story import story_of
from jaxwhale.report.wording import Words


class Opening(NamedTuple):
    scenario: str = ""  # what the figures are of, if the study has several
    trusted: bool = True
    statements: tuple[Statement, ...] = ()
    basis: str = ""
    picture: tuple[Block, ...] = ()
    advice: tuple[Block, ...] = ()
    alerts: tuple[str, ...] = ()  # what must be known before a limit is used


def lead_of(models: list[Model], steps: dict[str, set[str]]) -> Model:
    """The scenario that asks to lead; or else the first that estimates the stock, and advises if any does.

    Results play no part.
    """

    def claim(model: Model) -> tuple[bool, bool, bool]:
        own = steps[model.scenario]
        return (
            scenario_of(model).settings.run.lead,
            bool(own & {"fit", "sample", "sir"}),
            bool(own & {"project", "limit"}),
        )

    return next((model for model in models if claim(model)[0]), max(models, key=claim))


def notable(result: Result | None, beyond: Result | None = None) -> list[str]:
    """Its warnings that are not routine, nor those of another result."""
    known = beyond.warnings if beyond else ()
    return [text for text in (result.warnings if result else ()) if not isinstance(text, Routine) and text not in known]


def opening_of(
    lead: Outcome, outcomes: list[Outcome], trusted: dict[str, bool], comparison: Comparison | None
) -> Opening:
    name, description = lead.model.scenario, scenario_of(lead.model).settings.description
    basis = [] if lead.status is None else [source_of(lead), *_other_scenarios(lead, outcomes, trusted)]
    if comparison is not None and lead.status is not None:
        basis += _weight(lead, comparison, trusted)
    advising = _first_with("limit", lead, outcomes)[0]
    alerts = tuple(trial_alerts(outcomes, advising))
    phase_out = phase_out_in_words(advising.limit) if advising and advising.limit else ()
    return Opening(
        scenario=f"Scenario {name}, one of {len(outcomes)}. {description}".strip() if len(outcomes) > 1 else "",
        trusted=trusted[name],
        statements=tuple(statements(lead)),
        basis=" ".join(basis),
        picture=tuple(_picture(lead, trusted[name])),
        advice=tuple(_advice(lead, outcomes, trusted, alerts)),
        alerts=(*alerts, *phase_out),
    )


def _weight(lead: Outcome, comparison: Comparison, trusted: dict[str, bool]) -> Iterator[str]:
    """The evidence weighs posteriors and the AIC weighs fits, so neither stands under the figures of the other."""
    rows, name = rows_of(comparison), lead.model.scenario
    group = rows[rows["data_set"].isin(rows["data_set"][rows["model"] == name])]
    weights = distinct(group).set_index("model")["weight"]
    if len(weights) < 2 or weights.isna().any() or not (comparison.trusted and all(map(trusted.get, group["model"]))):
        return
    fitted = lead.posterior is None and lead.fit is not None and not lead.fit.posterior_mode
    if fitted if by_aic(group) else lead.posterior is not None:
        weight = digits.chance(weights[first_names(group)[group["model"] == name].item()])
        yield (
            f"Among the {len(weights)} different models compared on these data, this one has a weight of {weight}, "
            f"{weighed_by(group)}."
        )


def _other_scenarios(lead: Outcome, outcomes: list[Outcome], trusted: dict[str, bool]) -> Iterator[str]:
    """One scenario's interval says nothing of the choice of model."""
    others = [
        whole_stock(o.status)
        for o in outcomes
        if o is not lead
        and o.status is not None
        and trusted[o.model.scenario]
        and scenario_of(o.model).settings.unit == scenario_of(lead.model).settings.unit
    ]
    ranges = []
    for quantity, ours in list(whole_stock(lead.status).items())[:2] if lead.status is not None else ():
        rows = [row for other in others if (row := other.get(quantity)) and _meaning(row) == _meaning(ours)]
        scale, suffix = scale_of(quantity)
        values = [scale * row.estimate for row in rows if np.isfinite(row.estimate)]
        if values and quantity != "trend":
            ends = (digits.significant(v, 2) + suffix for v in (min(values), max(values)))
            against = "" if topic_of(ours) == quantity else f" of its size in {ours.against}"
            ranges.append(f"{'the stock' if against else quantity} at {' to '.join(dict.fromkeys(ends))}{against}")
    if ranges:
        yield f"Other scenarios put {', and '.join(ranges)}."
    if unknown := sum(np.isnan(other["abundance"].estimate) for other in others if "abundance" in other):
        yield f"In {unknown} {'other' if unknown == 1 else 'others'} the data do not determine the abundance."


def _meaning(row: object) -> tuple[str, ...]:
    return tuple(str(getattr(row, key)) for key in ("component", "year", "against"))


def _picture(lead: Outcome, trusted: bool) -> Iterator[Block]:
    if lead.status is not None and lead.main is not None:
        told = story_of(lead, lead.main)
        marks = {"synthetic": lead.main.provenance["synthetic"], "trusted": trusted}
        with drawing():
            wide, narrow = (stamp(plots.story(told, narrow=narrow), **marks) for narrow in (False, True))
        parts = ", all areas together" * (len(lead.model.areas) > 1)
        scaled = " Data on a part of it, or in other units, are scaled to it." * bool(
            (told.data["kind"] != "survey").any()
        )
        yield figure(f"The stock and its catches{parts}.{scaled}{_what_catches_count(lead)}", wide, narrow)
        if len(areas := lead.status[lead.status["area"] != ALL]):
            yield table(by_area_in_words(lead.status), status_cells(areas, "area"), trusted)
    elif lead.trial is not None:
        yield figure("The stock and its catch under each rule.", lead.trial.plot("trajectories"))
    elif lead.limit is not None:
        yield figure("The catches and surveys that the rules were told.", lead.limit.plot("history"))


def _what_catches_count(lead: Outcome) -> str:
    scenario = scenario_of(lead.model)
    past = any(series.multipliers for series in scenario.assessment.catches)
    if lead.projection is None:
        return " Catches include their multipliers." if past else ""
    if scenario.plan.horizon.multiplier in (None, 1):
        return " Past catches include their multipliers; future ones count struck and lost whales too." if past else ""
    if past:
        return " Past catches include their multipliers; future ones are the whales landed."
    return " Future catches are the whales landed, without their multiplier."


def _first_with(step: str, lead: Outcome, outcomes: list[Outcome]) -> tuple[Outcome | None, str]:
    """What the lead lacks comes from the first scenario that has it, and says so."""
    found = next((o for o in (lead, *outcomes) if getattr(o, step) is not None), None)
    return found, "" if found is None or found is lead else f" From scenario {found.model.scenario}."


def _advice(
    lead: Outcome, outcomes: list[Outcome], trusted: dict[str, bool], alerts: tuple[str, ...]
) -> Iterator[Block]:
    if alerts:
        yield Block("alerts", "", alerts)
    outcome, whence = _first_with("projection", lead, outcomes)
    if outcome and outcome.projection:
        yield _decisions(outcome.projection, whence, trusted[outcome.model.scenario])
        yield from _cautions(notable(outcome.projection, outcome.posterior))
    outcome, whence = _first_with("limit", lead, outcomes)
    if outcome and outcome.limit:
        caption = f"Catch limits: {limit_in_words(outcome.limit)}.{whence} {UNOFFICIAL}"
        yield table(caption, tables.limits(outcome.limit, crashes(outcomes)), outcome.limit.trusted)
        yield from _cautions([*phase_out_in_words(outcome.limit), *notable(outcome.limit, outcome.main)])
    if lead.status is None and lead.trial is not None:
        caption = f"What each rule would catch and risk, with Monte Carlo errors. {trial_in_words(lead.model)}"
        yield table(caption, tables.performance(lead.trial, main=True), lead.trial.trusted)
        yield from _cautions(notable(lead.trial))


def _decisions(projection: Projection, whence: str, trusted: bool) -> Block:
    settings = scenario_of(projection.model).settings
    taken = tables.catches_in_words(projection)
    if not projection.probabilities:
        whales = descriptions.stock(scenario_of(projection.model).assessment.dynamics.main_component)
        intervals = f"medians and {percent(projection.level)} credible intervals"
        caption = f"Projections of the {whales} {taken}: {intervals}.{whence}"
        return table(caption, tables.outcomes_by_catch(projection), trusted)
    chosen = [name for name in settings.run.show_objectives if name in projection.probabilities] or list(
        projection.probabilities
    )
    more = len(projection.probabilities) - len(chosen)
    caption = f"Decision table: the chance of each statement {taken}.{whence}"
    chances = display_of(projection).table.drop(index=[name for name in projection.probabilities if name not in chosen])
    return tables.decisions(
        caption + f" The scenario's part has {more} more." * bool(more), chances, Words(projection.model), trusted
    )


def _cautions(texts: list[str]) -> Iterator[Block]:
    if texts:
        yield Block("list", "", texts)
