"""What a quantity is, in words that are made from its definition. Notes, captions and labels take them from here."""

from collections.abc import Sequence

from jaxwhale.model.assessment import Assessment
from jaxwhale.model.quantities import Quantity

_OF_A_YEAR = {
    "replacement_yield": "replacement yield",
    "growth_rate": "growth rate without catch",
    "q1": "Q1",
}
_REFERENCE_POINTS = {"msy": "maximum sustainable yield", "msyr": "MSY rate", "msyl": "MSY level"}


def baseline_year(model: Assessment, relative_to: int | None = None) -> int | None:
    """The year that a depletion is set against; None for the unfished size, which some dynamics do not have."""
    if relative_to is None and not model.dynamics.has_unfished_size:
        return model.first_year
    return relative_to


def baseline(model: Assessment, relative_to: int | None = None) -> str:
    """What a depletion is a share of, to follow "its" or "the"."""
    year = baseline_year(model, relative_to)
    return "unfished size" if year is None else f"size in {year}"


def reference_conditions(model: Assessment) -> str:
    """What an equilibrium holds under, to follow it in a sentence. Empty if the dynamics never change."""
    if not model.dynamics.varying:
        return ""
    if any(covariate.typical is not None for covariate in model.covariates.values()):
        return ", under the study's reference conditions"
    return f", in the conditions of {model.language.reference_year}"


def stock(component: str) -> str:
    """The whales that a component counts, to follow "the"."""
    return "stock" if component == "total" else f"{component.replace('_', ' ')} stock"


def place(model: Assessment, areas: Sequence[float]) -> str:
    """The areas that have a weight, by the name of their sum if it has one. Empty if that is all of them."""
    if all(areas):
        return ""
    dynamics = model.dynamics
    chosen = tuple(area for area, weight in zip(dynamics.areas, areas, strict=True) if weight)
    sums = (name for name, own in dynamics.groups.items() if own == chosen and name not in dynamics.grounds)
    return next(sums, " + ".join(chosen)) if len(chosen) > 1 else chosen[0]


def qualifiers(model: Assessment, quantity: Quantity) -> str:
    """Its component and areas in brackets, unless it is of all whales everywhere."""
    counted = not quantity.is_reference_point and quantity.kind != "q1" and quantity.value is None
    of_msy = dict(zip(("msyr", "msyl"), model.dynamics.msy_components, strict=True))
    whales = quantity.component if counted else of_msy.get(quantity.kind, "total")
    component = "" if whales == "total" else whales.replace("_", " ")
    parts = [part for part in (component, place(model, quantity.areas)) if part]
    return f" ({', '.join(parts)})" if parts else ""


def description(model: Assessment, quantity: Quantity) -> str:
    """A noun phrase. Empty for an expression, a rate or share, or a reference point that has no common name."""
    if quantity.value is not None or not model.dynamics.adds_up(quantity.component):
        return ""
    size = "yearly number" if quantity.component in model.dynamics.counted_flows else "abundance"
    against = baseline(model, quantity.relative_to)
    phrases = {kind: f"{words} in {quantity.year}" for kind, words in _OF_A_YEAR.items()} | _REFERENCE_POINTS
    phrases |= {
        "abundance": f"{size} in {quantity.year}",
        "minimum": f"lowest {size}",
        "maximum": f"highest {size}",
        "unfished": against,
        "minimum_depletion": f"lowest share of the {against}",
        "depletion": f"share of the unfished size in {quantity.year}",
    }
    if (year := baseline_year(model, quantity.relative_to)) is not None:
        phrases["depletion"] = f"size in {quantity.year} over that in {year}"
    return phrases[quantity.kind] + qualifiers(model, quantity) if quantity.kind in phrases else ""
