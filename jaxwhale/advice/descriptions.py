"""A trial and a projection in words, which are made from their definitions."""

from collections.abc import Iterable

from jaxwhale.advice.closed_loop import Design
from jaxwhale.advice.surveying import Surveying
from jaxwhale.dynamics.base import Catch
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.descriptions import baseline, place, reference_conditions, stock
from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.values import Setting, Values


def judged_stock(model: Assessment, design: Design) -> str:
    """To follow "the"."""
    areas = place(model, design.areas.tolist())
    return f"{stock(design.component)} of {areas}" if areas else stock(design.component)


def judged_against(model: Assessment, design: Design) -> str:
    """What the judged stock is a share of, to follow "its"."""
    if design.relative_to == "no catch":
        return "size without future catches"
    return _size(model, design)


def describe_trial(model: Assessment, design: Design) -> str:
    against = judged_against(model, design)
    if design.relative_to == "unfished" and model.dynamics.has_unfished_size:
        against += reference_conditions(model)
    sentences = [f"The trial judges the {judged_stock(model, design)} against its {against}."]
    if design.relative_to == "no catch" or not design.areas.all():
        sentences.append(f"Total catches are those of all areas, as a share of its {_size(model, design)}.")
    if deaths := design.other_deaths.total.sum():
        sentences.append(f"Catches include other deaths of {deaths:,.4g} a year.")
    return " ".join([*sentences, _surveys(design.surveying, model.parameters.fixed)])


def describe_other_deaths(other_deaths: Catch) -> list[str]:
    """Of a projection."""
    if not (deaths := other_deaths.total.sum()):
        return []
    return [f"Besides each catch, even one of 0, the projection takes other deaths of {deaths:,.4g} a year."]


def _size(model: Assessment, design: Design) -> str:
    return baseline(model, design.horizon.first_year if design.relative_to == "start" else None)


def _surveys(surveying: Surveying, fixed: Values) -> str:
    def shown(setting: Setting) -> str:
        value = fixed.get(setting, setting) if isinstance(setting, str) else setting
        return str(value) if isinstance(value, str | Expression) else f"{float(value):.3g}"

    def by_area(settings: Iterable[Setting]) -> str:
        values = dict.fromkeys(map(shown, settings))
        return " or ".join(values) + (" (by area)" if len(values) > 1 else "")

    years = surveying.years
    if not years:
        return "No further survey comes."
    counted = "" if surveying.component == "total" else f" of the {stock(surveying.component)}"
    often = "every year" if years.step == 1 else f"every {years.step} years"
    said = f"Surveys{counted} come {often} from {years.start}, with a CV of {shown(surveying.cv)}"
    truths = []
    if (q := by_area(stratum.q for stratum in surveying.strata)) != "1":
        truths.append(f"a catchability (bias) of {q}")
    if surveying.deterministic:
        truths.append("no error")
    elif surveying.errors == "iwc":
        truths.append("the larger errors of the IWC's trials")
    elif shown(surveying.true_cv) != shown(surveying.cv):
        truths.append(f"a CV of {shown(surveying.true_cv)}")
    elif (variance := by_area(stratum.additional_variance for stratum in surveying.strata)) != "0":
        truths.append(f"an additional variance of {variance}")
    return f"{said}. They really have {' and '.join(truths)}, which the rules are not told." if truths else f"{said}."
