"""Parse the sections of one scenario, and make its dynamics, catches and observations."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxwhale.io.study import dynamics as dynamics_sections
from jaxwhale.io.study import fields, observations
from jaxwhale.io.study.advice import LimitSection, ProjectionSection
from jaxwhale.io.study.ages import AgeStructuredSection
from jaxwhale.io.study.catches import CatchSection
from jaxwhale.io.study.equations import EquationsSection
from jaxwhale.io.study.fields import Reading
from jaxwhale.io.study.language import check_declared, declared_names, read_language, stock_names
from jaxwhale.io.study.measurements import MeasurementSection
from jaxwhale.io.study.parameters import TargetSection
from jaxwhale.io.study.recaptures import CaptureRecaptureSection, TagsSection
from jaxwhale.io.study.schema import StudySection
from jaxwhale.io.study.sex_ratio import SexRatioSection
from jaxwhale.io.study.sources import Context, Files
from jaxwhale.io.study.trial import Sections, parse_ruling
from jaxwhale.io.study.vocabulary import Vocabulary
from jaxwhale.model.assessment import Limit
from jaxwhale.model.catches import CatchSeries
from jaxwhale.numerics.expressions import Node, parse
from jaxwhale.numerics.values import Setting
from jaxwhale.observations.base import Observation

DYNAMICS_KINDS: dict[str, type[dynamics_sections.DynamicsSection]] = {
    "logistic": dynamics_sections.LogisticSection,
    "two-sex": dynamics_sections.TwoSexSection,
    "age-structured": AgeStructuredSection,
    "equations": EquationsSection,
    "custom": dynamics_sections.CustomSection,
}
OBSERVATION_KINDS: dict[str, type[observations.ObservationSection]] = {
    "survey": observations.SurveySection,
    "index": observations.IndexSection,
    "measurement": MeasurementSection,
    "tags": TagsSection,
    "capture-recapture": CaptureRecaptureSection,
    "sex-ratio": SexRatioSection,
    "custom": observations.CustomSection,
}


@dataclass
class Parts:
    """What could be read. The problems of the rest are in the reading."""

    targets: dict[str, TargetSection]
    limits: list[Limit]
    projection: ProjectionSection | None = None
    ruling: Sections | None = None
    context: Context | None = None  # None unless the dynamics could be made
    reference_year: int | None = None
    process_sigma: Setting | None = None
    catches: list[CatchSeries] = field(default_factory=list)
    observations: list[Observation] = field(default_factory=list)


def read_parts(study: StudySection, reading: Reading, files: Files, indices_by_cv_alone: bool) -> Parts:
    if "table" in study.catches:
        raise reading.error("catches", "give each table of catches a name, as in [catches.landed].")
    context, dynamics = None, None
    with reading.collecting():
        dynamics = reading.parse_kind(DYNAMICS_KINDS, study.dynamics, "dynamics")
        base = dynamics.build(reading)
        vocabulary = Vocabulary(reading, base.areas, declared=declared_names(study))
        context = Context(reading, files, study.years, base, vocabulary, indices_by_cv_alone=indices_by_cv_alone)
    catches, seen = _parse_all(CatchSection, study.catches, "catches", reading), {}
    for name, raw in study.observations.items():
        with reading.collecting():
            seen[name] = reading.parse_kind(OBSERVATION_KINDS, raw, f"observations.{name}")
    limits = _parse_all(LimitSection, study.limits, "limits", reading)
    targets = _parse_all(TargetSection, study.backwards, "backwards", reading)
    parts = Parts(targets, [limit for name, section in limits.items() for limit in section.build(name)])
    with reading.collecting():
        parts.projection = reading.parse(ProjectionSection, study.projection, "projection")
    with reading.collecting():
        parts.ruling = parse_ruling(study, reading)
    if context is None or dynamics is None:
        return parts
    with reading.collecting():
        parts.reference_year, parts.process_sigma = (
            dynamics.reference_year,
            read_language(study, context, dynamics.age_range),
        )
        measurements = [section.given for section in seen.values() if isinstance(section, MeasurementSection)]
        vocabulary.foreseen = _trees([measurements, *_values_in([study.derived, study.projection, study.trial])])
        context.dynamics = dynamics.finish(context.dynamics, vocabulary, catches)
        vocabulary.stock = stock_names(context.dynamics)
        vocabulary.study_formulas()
        check_declared(study, vocabulary.stock, reading)
        parts.catches = _read_catches(catches, len(study.catches), context)
        parts.observations, parts.context = _read_observations(seen, context), context
    return parts


def _parse_all(
    cls: type[fields.Model], raw: Mapping[str, Any], place: str, reading: Reading
) -> dict[str, fields.Model]:
    sections = {}
    for name, entry in raw.items():
        with reading.collecting():
            sections[name] = reading.parse(cls, entry, f"{place}.{name}")
    return sections


def _values_in(raw: Any) -> list[Any]:
    """The expressions of derived quantities, wherever they stand."""
    if isinstance(raw, Mapping):
        return [raw.get("value")] if "kind" in raw else _values_in(list(raw.values()))
    return [value for entry in raw for value in _values_in(entry)] if isinstance(raw, list) else [raw]


def _trees(raw: Any) -> list[Node]:
    """Of the strings that parse. The others get their errors where they are read."""
    if isinstance(raw, Mapping | list):
        return [tree for entry in (raw.values() if isinstance(raw, Mapping) else raw) for tree in _trees(entry)]
    with suppress(ValueError):
        return [parse(raw)] if isinstance(raw, str) else []
    return []


def _read_catches(sections: dict[str, CatchSection], stated: int, context: Context) -> list[CatchSeries]:
    catches = []
    for name, section in sections.items():
        with context.reading.collecting():
            catches.append(section.build(name, context))
            context.catch_records.append((name, section, catches[-1]))
    shape = (context.years[1] - context.years[0] + 1, *context.dynamics.catch_shape)
    context.recorded = sum((series.nominal for series in catches), np.zeros(shape))
    context.catches_complete = len(catches) == stated and all(series.amount is None for series in catches)
    return catches


def _read_observations(sections: dict[str, observations.ObservationSection], context: Context) -> list[Observation]:
    seen = {}
    # Sex ratios come first: they add catches, which tags need to know of.
    for name in sorted(sections, key=lambda name: not isinstance(sections[name], SexRatioSection)):
        with context.reading.collecting():
            seen[name] = sections[name].build(name, context)
            if isinstance(sections[name], SexRatioSection):
                context.catch_records.append((name, sections[name], None))
    return [seen[name] for name in sections if name in seen]
