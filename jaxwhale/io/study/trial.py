"""The [trial] section, and a study's rules with all that they need."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from jaxwhale.advice.closed_loop import Design
from jaxwhale.advice.management import NO_YEAR, Management
from jaxwhale.advice.performance import NAMES, OF_A_REPLICATE
from jaxwhale.advice.rules import Rule
from jaxwhale.advice.surveying import Surveying
from jaxwhale.errors import InputError
from jaxwhale.io.study import fields
from jaxwhale.io.study.advice import ObjectiveSection, ProjectionSection
from jaxwhale.io.study.derived import require_whales
from jaxwhale.io.study.fields import Reading, Section, Whole
from jaxwhale.io.study.future_catch import Split
from jaxwhale.io.study.future_surveys import survey_strata
from jaxwhale.io.study.management import ManagementSection
from jaxwhale.io.study.rules import RULE_KINDS, RuleSection, prepared
from jaxwhale.io.study.schema import StudySection
from jaxwhale.io.study.sources import Context, year_ranges
from jaxwhale.limits import MAX_REPLICATES, MAX_YEARS
from jaxwhale.model.catches import CatchSeries
from jaxwhale.model.quantities import Quantity
from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.rows import stack
from jaxwhale.numerics.scope import Language
from jaxwhale.observations.abundance import Abundance
from jaxwhale.observations.base import Observation

_YEARS = 100
_OF_THE_FUTURE = ("dynamics", "process_error", "trial", "projection.multiplier")


class _RefusedWhenTried(InputError):
    """It waits for a trial to be run, so that saved results of the same study still open."""


class Ruling(NamedTuple):
    rules: dict[str, Rule]
    management: Management
    remarks: dict[str, list[str]]  # on each rule; and under "" on what all are told
    design: Design | None
    replicates: int
    untriable: tuple[str, ...]  # why there is no design
    trial_remarks: tuple[str, ...]
    language: Language = Language()  # of the model in a trial


class SurveyPlanSection(Section):
    every: Annotated[Whole, Field(ge=1, le=MAX_YEARS)] = 5
    first_year: fields.Year | None = None
    delay: Annotated[Whole, Field(ge=0, le=100)] = 1
    component: str | None = None
    errors: Literal["lognormal", "iwc"] = "lognormal"
    deterministic: Annotated[bool, Field(strict=True)] = False
    cv: fields.Positive | None = None
    true_cv: fields.Positive | None = None
    bias: fields.Positive | None = None

    def build(
        self, years: tuple[int, int], management: Management, surveys: Sequence[Abundance], context: Context
    ) -> Surveying:
        reading, real = context.reading, management.surveys
        own = real.years[: len(management.areas)] != NO_YEAR
        latest = int(real.ends[real.ends != NO_YEAR].max(initial=-NO_YEAR))
        first = self.first_year
        if first is None:
            # Where real surveys can give the first limit, none is invented before it.
            needed = real.ends.min() + self.delay > years[0]
            first = max(latest + self.every, years[0] - self.delay * needed, context.years[0])
        if first <= latest or first < context.years[0]:
            cause = f"begin after the study's own surveys, and in {context.years[0]} or later."
            raise reading.error("trial.survey.first_year", cause)
        if min(first, real.ends.min()) + self.delay > years[0]:
            cause = f"no survey is known by {years[0]}, when the first limit is set. Add one, or begin them earlier."
            raise reading.error("trial.survey", cause)
        if self.errors == "iwc" and self.true_cv is not None:
            raise reading.error("trial.survey.true_cv", "the IWC's errors have a true CV of their own. Remove this.")
        coming, cv = range(first, years[1], self.every), self.cv
        if cv is None:
            known = real.cvs[: len(own)][own & (real.estimates[: len(own)] > 0)]
            if not len(known) and coming:
                raise reading.error(
                    "trial.survey.cv", "the study has no survey of these areas to take it from. Give it."
                )
            cv = float(np.median(known)) if len(known) else 1.0
        if self.component is None and len(counted := sorted({o.component for o in surveys})) > 1:
            raise reading.error(
                "trial.survey.component", f"the real surveys count {' and '.join(counted)}. Choose one."
            )
        component = context.component(self.component or next((o.component for o in surveys), None), "trial.survey")
        return Surveying(coming, self.delay, component, self.errors, self.deterministic, cv, self.true_cv or cv, ())

    @property
    def stated(self) -> dict[str, Any]:
        """What takes the place of the real surveys' settings. A true CV and the IWC's errors are the whole error."""
        whole_error = self.true_cv is not None or self.errors == "iwc" or self.deterministic
        return ({} if self.bias is None else {"q": self.bias}) | ({"additional_variance": 0.0} if whole_error else {})


class TrialSection(Section):
    years: fields.Years | None = None
    replicates: Annotated[Whole, Field(ge=1, le=MAX_REPLICATES)] = 400
    survey: dict[str, Any] = {}
    landed: fields.NonNegative = 1.0
    multiplier: fields.NonNegative | None = None
    component: str | None = None
    area: str | None = None
    relative_to: Literal["unfished", "start", "no catch"] = "unfished"
    objectives: dict[str, ObjectiveSection] = {}


class Sections(NamedTuple):
    rules: dict[str, RuleSection]
    management: ManagementSection
    trial: TrialSection
    survey: SurveyPlanSection


def parse_ruling(study: StudySection, reading: Reading) -> Sections | None:
    """Before the study's names are checked, since a trial's settings may be expressions."""
    if not study.rules:
        return None
    if "kind" in study.rules and isinstance(study.rules["kind"], str):
        raise reading.error("rules", "give each rule a name, as in [rules.rmp].")
    rules = {}
    for name, raw in study.rules.items():
        with reading.collecting():
            rules[name] = reading.parse_kind(RULE_KINDS, raw, f"rules.{name}")
    trial = reading.parse(TrialSection, study.trial, "trial")
    management = reading.parse(ManagementSection, study.management, "management")
    return Sections(rules, management, trial, reading.parse(SurveyPlanSection, trial.survey, "trial.survey"))


class Study(NamedTuple):
    """What a ruling needs of the rest."""

    context: Context
    catches: Sequence[CatchSeries]
    observations: Sequence[Observation]
    fixed: Mapping[str, float]
    names: Collection[str]
    derived: Mapping[str, Quantity]
    projection: ProjectionSection


def build_ruling(sections: Sections, study: Study, wants_trial: bool) -> Ruling:
    """A study that has no [trial] may be unfit for one, and still give its limits."""
    context = study.context
    built = {name: section.build(f"rules.{name}", context) for name, section in sections.rules.items()}
    surveys = sections.management.chosen(context, study.observations)
    management, remarks = sections.management.build(context, surveys, study.fixed)
    for name, section in sections.rules.items():
        if section.combine != "separate" and len(management.areas) == 1:
            raise context.reading.error(f"rules.{name}.combine", "this needs several areas in management.areas.")
    if any(section.combine != "separate" for section in sections.rules.values()):
        remarks += _stale_together(management)
    if sections.management.catches is None and any(series.multipliers for series in study.catches):
        remarks.append(
            "management: the rules are told the recorded catches, without their multiplier. If the lost whales are "
            'known, set `catches = "killed"`; or confirm with "recorded".'
        )
    design, untriable, said = None, tuple[str, ...](), list[str]()
    try:
        design = _design(sections, study, management, surveys, said)
    except InputError as error:
        if wants_trial and not isinstance(error, _RefusedWhenTried):
            raise
        untriable = tuple(error.problems)
    built_rules = {
        name: prepared(rule, management, context, study.projection.years, design) for name, (rule, _) in built.items()
    }
    notes = {name: own for name, (_, own) in built.items()} | {"": remarks}
    return Ruling(built_rules, management, notes, design, sections.trial.replicates, untriable, tuple(said))


def _stale_together(management: Management) -> list[str]:
    ends = management.surveys.ends
    of_parts, of_all = (np.where(rows == NO_YEAR, -NO_YEAR, rows).max() for rows in (ends[:-1], ends[-1]))
    if of_all >= of_parts:
        return []
    basis = (
        "has no survey, and is zero"
        if of_all == -NO_YEAR
        else f"rests on surveys up to {of_all}, and is not phased out"
    )
    return [
        f"management: the joint limit that is cascaded, or that caps, {basis}. The surveys of single areas up to "
        f"{of_parts} do not cover them all within one `survey_period`; widen it."
    ]


def _design(
    sections: Sections, study: Study, management: Management, surveys: Sequence[Abundance], remarks: list[str]
) -> Design:
    trial, context, projection = sections.trial, study.context, study.projection
    first = projection.years[0] if projection.years else context.years[1] + 1
    years = trial.years or (first, first + _YEARS)
    for name in set(trial.objectives) & set(NAMES):
        raise context.reading.error(f"trial.objectives.{name}", "a statistic has this name already.")
    multiplier = projection.multiplier if trial.multiplier is None else trial.multiplier
    own = {"years": years, "catch": (0.0,), "multiplier": multiplier, "derived": {}, "objectives": trial.objectives}
    catches = [series.name for series in study.catches]
    names = [
        *(name for name in study.names if name in context.reading.parameters or name in study.derived),
        *OF_A_REPLICATE,
    ]
    if clash := [name for name in OF_A_REPLICATE if name in study.names and trial.objectives]:
        raise context.reading.error(
            "trial.objectives", f"'{clash[0]}' is a name of the study and of a trial. Rename it."
        )
    plan = projection.model_copy(update=own).build(context, names, study.derived, catches, "trial")
    _require_covariates(context, context.vocabulary.at(*_OF_THE_FUTURE), range(years[0], years[1] + 1))
    split = projection.split(context, catches)
    hunted, shares = zip(
        *(_shares(area, management, split, remarks) for area in range(len(management.areas))), strict=True
    )
    if not any(hunted):
        raise context.reading.error("projection.area", "this takes no catch from any of management.areas.")
    if trial.relative_to != "start" and getattr(context.dynamics, "K", 0) is None:
        raise context.reading.error("trial.relative_to", 'these dynamics have no unfished size. Set this to "start".')
    surveying, component = (
        sections.survey.build(years, management, surveys, context),
        context.component(trial.component, "trial"),
    )
    for name, place in ((surveying.component, "trial.survey"), (component, "trial")):
        if name in context.flows:
            raise context.reading.error(
                f"{place}.component", f"'{name}' counts what happens in a year, and not a stock."
            )
    areas = context.area_weights(trial.area, "trial.area")
    if areas.sum() > 1:
        require_whales(component, "trial.component", context)
    if (management.members.sum(1) > 1).any():
        require_whales(surveying.component, "trial.survey.component", context)
    remarks += _unmanaged(management, study)
    for name, section in sections.rules.items():
        if (window := getattr(section, "window", None)) and window < surveying.years.step + surveying.delay - 1:
            remarks.append(
                f"rules.{name}: its window is shorter than the wait for a survey. When it is empty, the limit is 0."
            )
    real = management.surveys.ends
    if late := sorted(set(real[(real > years[0]) & (real < years[1])].tolist())):
        remarks.append(
            f"The trial tells the rules the real surveys of {year_ranges(late)}, which do not respond to its catches."
        )
    try:
        if plan.refusals:
            raise InputError(*plan.refusals)
        if surveying.years:
            strata = survey_strata(surveys, management.members, sections.survey.stated, study.fixed, context)
            settings = [setting for stratum in strata for setting in (stratum.q, stratum.additional_variance)]
            _require_covariates(context, (one for one in settings if isinstance(one, Expression)), surveying.years)
            surveying = surveying._replace(strata=strata)
    except InputError as error:
        raise _RefusedWhenTried(*error.problems) from None
    return Design(
        horizon=plan.horizon,
        surveying=surveying,
        landed=trial.landed,
        shares=stack(shares),
        hunted=np.array(hunted, float),
        other_deaths=split.other_deaths(sections.management),
        component=component,
        areas=areas,
        relative_to=trial.relative_to,
        objectives=tuple(plan.objectives.items()),
    )


def _unmanaged(management: Management, study: Study) -> Iterator[str]:
    given = study.projection.area
    shares = given if isinstance(given, dict) else {given: 1.0}
    for ground, managed in zip(study.context.dynamics.grounds, management.grounds.sum(0), strict=True):
        if not managed and (given is None or shares.get(ground)):
            yield f"The trial takes no catch in {ground}, which lies outside management.areas."


def _shares(area: int, management: Management, split: Split, remarks: list[str]) -> tuple[bool, Any]:
    """Whether a small area is hunted, and how its catch is split: as [projection] splits a catch."""
    label, grounds = management.areas[area], np.array(split.context.dynamics.grounds)[management.grounds[area] > 0]
    hunted, shares, unclear = split.within(label, grounds.tolist())
    if not hunted:
        remarks.append(f"The limit for {label} is set but not taken, since projection.area has no catch there.")
    elif unclear:
        raise InputError(unclear)
    return hunted, shares


def _require_covariates(context: Context, expressions: Iterable[Expression], years: range) -> None:
    vocabulary = context.vocabulary
    for expression in expressions:
        facts = vocabulary.facts(expression.tree)
        if expression.place.rpartition(".")[2].startswith(("initial", "unfished")):
            continue
        for name in facts.names & set(vocabulary.covariates):
            field, lags = vocabulary.covariates[name], np.arange(min(facts.lags), max(facts.lags) + 1)
            read = np.unique(np.array(years)[:, None] - lags)
            if "year" in field.axes:
                known = field.known.take(read - field.first_year, 0, mode="clip").reshape(len(read), -1).all(1)
                if len(missing := read[~known & (read > context.years[1])]):
                    cause = f"there is no value for {year_ranges(missing.tolist())}, which a trial needs."
                    raise context.reading.error(
                        f"covariates.{name}", f"{cause} Add the rows; or `future` says what follows."
                    )
