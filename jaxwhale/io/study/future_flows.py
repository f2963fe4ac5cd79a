"""Quantities that read a catch, or what follows from it, near the end of a projection or trial.

The last year is there for the stock at its start. No catch is taken in it, so its flows mean nothing.
"""

from collections.abc import Iterator, Mapping

from jaxwhale.dynamics.base import catch_names
from jaxwhale.io.study.sources import Context
from jaxwhale.model.quantities import Quantity
from jaxwhale.numerics.expressions import Node


def within_catch_years(quantity: Quantity, context: Context, last_year: int) -> Quantity:
    """With each extreme of a flow taken over just the years that have one."""
    needs = tuple((name, within_catch_years(other, context, last_year)) for name, other in quantity.needs)
    quantity = quantity._replace(needs=needs)
    if quantity.is_extreme and (lags := _flows_read(quantity, context)):
        return quantity._replace(year_count=last_year + min(lags.values()) - context.years[0])
    return quantity


def flows_too_late(quantity: Quantity, context: Context, last_year: int, section: str) -> Iterator[str]:
    """Why it has no value, if it reads a flow after the last catch."""
    for part in quantity.parts:
        years = [year for year in (part.year, part.relative_to) if year is not None]
        for name, lag in _flows_read(part, context).items() if years else ():
            if (year := max(years) - lag) >= last_year:
                yield (
                    f"this reads '{name}' in {year}, but the {section} takes its last catch in {last_year - 1}, and "
                    f"ends at the start of {last_year}. Read it in {last_year - 1}, or let {section}.years end in "
                    f"{year + 1}."
                )


def _flows_read(quantity: Quantity, context: Context) -> dict[str, int]:
    """Those that depend on the year's catch, each with the fewest years back at which it is read."""
    dynamics = context.dynamics
    harvests = (name for name in dynamics.rate_names if name.startswith("harvest_") and not dynamics.written_by_user)
    flows = {*catch_names(dynamics.sexed, dynamics.named_catches), *context.flows, *harvests}
    if quantity.value is None:
        return {quantity.component: 0} if quantity.component in flows and not quantity.is_reference_point else {}
    formulas = {name: formula.tree for name, formula in context.vocabulary.formulas.items()}
    lags: dict[str, int] = {}
    for name, lag in _names_with_lags(quantity.value.tree, formulas, 0):
        if name in flows:
            lags[name] = min(lag, lags.get(name, lag))
    return lags


def _names_with_lags(node: Node, formulas: Mapping[str, Node], lag: int) -> Iterator[tuple[str, int]]:
    if node.kind == "name":
        yield node.value, lag
    inner = [formulas[node.value]] if node.kind == "name" and node.value in formulas else node.arguments
    for argument in inner:
        yield from _names_with_lags(argument, formulas, lag + (node.value if node.kind == "lag" else 0))
