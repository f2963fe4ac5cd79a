"""Put the report together as one HTML file."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jinja2

from jaxwhale.api.model import scenario_of
from jaxwhale.api.result import display_of
from jaxwhale.diagnostics.residuals import drifting
from jaxwhale.errors import Routine
from jaxwhale.report.opening import notable
from jaxwhale.report.steps import Outcome


class Trust(NamedTuple):
    """What stands above the answer, and the warnings that stand at the end."""

    problems: list[str]
    doubts: list[str]
    all_clear: str
    warnings: list[str]
    routine: list[str]


def by_message(messages: dict[str, list[str]]) -> tuple[str, ...]:
    """Each message once, led by its scenarios unless it holds for all."""
    scenarios: dict[str, list[str]] = {}
    for name, texts in messages.items():
        for text in dict.fromkeys(texts):
            scenarios.setdefault(text, []).append(name)
    return tuple(
        text if len(names) == len(messages) else type(text)(f"{', '.join(names)}: {text}")
        for text, names in scenarios.items()
    )


def trust_of(
    lead: Outcome, outcomes: list[Outcome], problems: Iterable[str], warnings: tuple[str, ...], of_run: list[str]
) -> Trust:
    """`of_run` are the warnings about the run itself, such as a file that could not be written."""

    def doubts(outcome: Outcome) -> list[str]:
        findings = [] if outcome.diagnosis is None else display_of(outcome.diagnosis).table.to_dict("records")
        found = [row["finding"] for row in findings if row["outcome"] == "doubt"]
        if outcome is not lead:
            return found
        misfit = [] if lead.main is None else drifting(scenario_of(lead.model).assessment, lead.main.fitted)
        return [*found, *misfit, *notable(lead.main), *lead.cautions, *notable(lead.bounds, lead.main)]

    lead_first = sorted(outcomes, key=lambda outcome: outcome is not lead)
    diagnosed = [outcome.model.scenario for outcome in outcomes if outcome.diagnosis]
    which = f" of {', '.join(diagnosed)}" * (len(diagnosed) < len(outcomes))
    return Trust(
        problems=list(problems),
        doubts=[*of_run, *by_message({outcome.model.scenario: doubts(outcome) for outcome in lead_first})],
        all_clear="Every computation passed its own checks."
        + (
            f" The diagnostics{which} raise no doubt."
            if diagnosed
            else " Whether the model fits the data was not examined." * bool(lead.main)
        ),
        warnings=[text for text in warnings if not isinstance(text, Routine)],
        routine=[text for text in warnings if isinstance(text, Routine)],
    )


def render_page(**content: Any) -> bytes:
    loader = jinja2.PackageLoader("jaxwhale.report", ".")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.get_template("report.html").render(**content).encode()
