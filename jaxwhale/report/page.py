"""Put the report together as one HTML file."""

from collections.abc import Iterator
from typing import Any

import jinja2
import pandas as pd

from jaxwhale.api.compare import Comparison
from jaxwhale.report import tables
from jaxwhale.report.sections import Block, table
from jaxwhale.report.steps import Outcome


def summary_blocks(
    outcomes: list[Outcome], comparison: Comparison | None, published: pd.DataFrame, trusted: dict[str, bool]
) -> Iterator[Block]:
    brackets = " Published figures are in brackets." * bool(len(published))
    overview = tables.overview(outcomes, published, trusted, for_people=True)
    yield table(f"Maximum-likelihood estimates (fit) or posterior medians.{brackets}", overview)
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
    yield from (Block("text", text) for text in comparison.warnings)
    if len(comparison.averaged):
        yield table("Model-averaged results.", comparison.averaged, comparison.trusted)
    projections = {outcome.model.scenario: outcome.projection for outcome in outcomes}
    for number, group in comparison._table.groupby("data_set"):
        if len(group) > 1 and group["bayes_factor"].notna().all():
            yield table(f"Bayes factors, data set {number}.", tables.pairwise(group, "bayes_factor"))
            caption = f"Ratios of maximum likelihoods (the best among SIR's draws), data set {number}."
            yield table(caption, tables.pairwise(group, "likelihood_ratio"))
        made = [projection for name in group["model"] if (projection := projections[name]) and projection.probabilities]
        if len(made) == len(group) > 1 and group["weight"].notna().all():
            frame = comparison.average(made).map("{:.3f}".format).add_prefix("catch ")
            yield table(f"Model-averaged decision table, data set {number}.", frame, all(one.trusted for one in made))


def render_page(**content: Any) -> bytes:
    loader = jinja2.PackageLoader("jaxwhale.report", ".")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.get_template("report.html").render(**content).encode()
