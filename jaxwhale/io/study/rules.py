"""The [rules.NAME] sections."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple, Self

import jax
import numpy as np
from pydantic import Field, model_validator

from jaxwhale.advice import cla, rules
from jaxwhale.advice.cla_trials import trial_grid
from jaxwhale.advice.limits import blank_history
from jaxwhale.advice.management import Management
from jaxwhale.errors import suggestion
from jaxwhale.io.study.fields import Number, Reading, Section, Whole, for_each, require_arguments
from jaxwhale.io.study.sources import Context
from jaxwhale.numerics.expressions import NAME, Expression, parse

TUNINGS = {0.72: 0.4020, 0.66: 0.4629, 0.6: 0.5222}  # the median final depletion in trial F2-T1-D1, and its percentile
_UNVERIFIED = "could not be checked against the IWC's programs or its text"
_NOT_IN_A_RULE = {"lag", "sum_ages", "sum_areas", "in_area"}
_YEARS_CAPTURED = 100  # after the study, for which a function still gives limits once what it reads has changed
_Positive = Annotated[float, Field(gt=0, strict=True)]
_NonNegative = Annotated[float, Field(ge=0, strict=True)]


class _NeedByArea(NamedTuple):
    """Until `prepared` knows the areas."""

    needs: dict[str, float]
    place: str


class RuleSection(Section):
    combine: Literal["separate", "cascade", "cap"] = "separate"
    phase_out_after: _NonNegative | None = None
    sex_ratio: Annotated[bool, Field(strict=True)] = False

    def build(self, place: str, context: Context) -> tuple[rules.Rule, list[str]]:
        """And what to know about it."""
        if self.sex_ratio and not context.dynamics.sexed:
            raise context.reading.error(f"{place}.sex_ratio", "these dynamics keep no catches by sex.")
        shared = {key: getattr(self, key) for key in RuleSection.model_fields}
        rule, remarks = self._rule(place, context.reading, shared)
        remarks += [f"the adjustment for the sex ratio {_UNVERIFIED}."] * self.sex_ratio
        return rule, [f"{place}: {remark}" for remark in remarks]

    def _rule(self, place: str, reading: Reading, shared: dict[str, Any]) -> tuple[rules.Rule, list[str]]:
        raise NotImplementedError


class ClaSection(RuleSection):
    tuning: Number | None = None
    percentile: Annotated[float, Field(gt=0, lt=1, strict=True)] | None = None
    slope: _Positive = 3.0
    phase_out_after: _NonNegative | None = 8.0
    trial_nodes: tuple[Annotated[int, Field(ge=4, le=256)], Annotated[int, Field(ge=32, le=8192)]] | None = None

    @model_validator(mode="after")
    def _one_tuning(self) -> Self:
        if self.tuning is not None and (self.percentile is not None or "slope" in self.model_fields_set):
            raise ValueError("give a `tuning`, or else `percentile` and `slope`; a tuning sets both.")
        if self.tuning not in (None, *TUNINGS):
            raise ValueError(f"the tunings are 0.72, 0.66 and 0.6. For {self.tuning:g}, find a `percentile` with tune.")
        return self

    def _rule(self, place: str, reading: Reading, shared: dict[str, Any]) -> tuple[rules.Rule, list[str]]:
        settings = {"percentile": self.percentile or TUNINGS[self.tuning or 0.72], "slope": self.slope}
        grid = self.trial_nodes and cla.QUICK._replace(productivities=self.trial_nodes[0], sizes=self.trial_nodes[1])
        ranges = (("percentile", 0.05, 0.95), ("slope", 0.3, 10.0))
        remarks = [f"the percentile of the tuning 0.66 {_UNVERIFIED}."] * (self.tuning == 0.66)
        return rules.CatchLimitAlgorithm(settings=settings, ranges=ranges, grid=grid, **shared), remarks


class _AveragingSection(RuleSection):
    average: rules.Average = "latest"
    window: Annotated[Whole, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _averages_over_its_window(self) -> Self:
        if self.window is not None and self.average == "latest":
            raise ValueError("a `window` is for an `average`. To retire an old estimate, set `phase_out_after`.")
        return self

    @property
    def averaging(self) -> dict[str, Any]:
        return {"average": self.average, "window": float(self.window or math.inf)}


class PbrSection(_AveragingSection):
    recovery_factor: Annotated[float, Field(gt=0, le=1, strict=True)] | None = None
    r_max: Annotated[float, Field(gt=0, lt=1, strict=True)] = 0.04
    z: _NonNegative = 0.842

    def _rule(self, place: str, reading: Reading, shared: dict[str, Any]) -> tuple[rules.Rule, list[str]]:
        settings = {"recovery_factor": self.recovery_factor or 0.5, "r_max": self.r_max, "z": self.z}
        ranges = (("recovery_factor", 0.01, 1.0), ("z", 0.0, 3.0))
        remarks = ["no recovery_factor is given, so 0.5 is used."] * (self.recovery_factor is None)
        return rules.PotentialBiologicalRemoval(settings=settings, ranges=ranges, **self.averaging, **shared), remarks


class InterimSection(_AveragingSection):
    need: _NonNegative | dict[str, _NonNegative]
    rate: Annotated[float, Field(gt=0, lt=1, strict=True)] = 0.02
    z: _NonNegative = 1.645

    def _rule(self, place: str, reading: Reading, shared: dict[str, Any]) -> tuple[rules.Rule, list[str]]:
        by_area = self.need if isinstance(self.need, dict) else None
        settings = {"need": self.need if by_area is None else sum(by_area.values()), "rate": self.rate, "z": self.z}
        shared = shared | {"most_by_area": None if by_area is None else _NeedByArea(by_area, f"{place}.need")}
        ranges = (("rate", 0.001, 0.1), ("z", 0.0, 3.0))
        return rules.InterimStrikeLimit(settings=settings, ranges=ranges, **self.averaging, **shared), []


class SettingSection(Section):
    value: Number
    bounds: tuple[Number, Number] | None = None

    @model_validator(mode="after")
    def _within_its_bounds(self) -> Self:
        if self.bounds and not (self.bounds[0] <= self.value <= self.bounds[1] and self.bounds[0] < self.bounds[1]):
            raise ValueError(f"the value {self.value:g} must lie between a lower and a higher bound.")
        return self


class OwnSection(RuleSection):
    limit: Any
    settings: dict[str, Any] = {}

    @model_validator(mode="after")
    def _takes_its_arguments(self) -> Self:
        if callable(self.limit):
            require_arguments("limit", self.limit, ["history", "settings"])
        elif isinstance(self.limit, bool) or not isinstance(self.limit, str | int | float):
            raise ValueError("the `limit` is a number, an expression or a Python function.")
        return self

    def _rule(self, place: str, reading: Reading, shared: dict[str, Any]) -> tuple[rules.Rule, list[str]]:
        given = {
            name: reading.parse(
                SettingSection, raw if isinstance(raw, Mapping) else {"value": raw}, f"{place}.settings.{name}"
            )
            for name, raw in self.settings.items()
        }
        for name in given:
            if name in (*rules.INPUTS, "limit") or not NAME.fullmatch(name):
                raise reading.error(f"{place}.settings.{name}", "a rule has this name already, or could not use it.")
        limit = self.limit if callable(self.limit) else self._expression(f"{place}.limit", reading)
        unused = [] if callable(limit) else [name for name in given if name not in limit.tree.names]
        settings = {name: section.value for name, section in given.items()}
        ranges = tuple((name, *section.bounds) for name, section in given.items() if section.bounds)
        remarks = [f"the limit does not use the setting '{name}'." for name in unused]
        return rules.OwnRule(settings=settings, ranges=ranges, limit=limit, **shared), remarks

    def _expression(self, place: str, reading: Reading) -> Expression:
        try:
            tree = parse(str(self.limit))
        except ValueError as error:
            raise reading.error(place, str(error)) from None
        known = [*rules.INPUTS, *self.settings]
        for name in tree.names:
            if name not in known:
                cause = f"a rule knows only its settings and the catches and surveys, and not '{name}'."
                raise reading.error(place, f"{cause} {suggestion(name, known)}")
        for kind in {node.kind for node in tree.walk()} & _NOT_IN_A_RULE:
            raise reading.error(place, f"a rule cannot use {kind}. A Python function sees the whole history.")
        return Expression(str(self.limit), tree, place)


RULE_KINDS: dict[str, type[RuleSection]] = {
    "cla": ClaSection,
    "pbr": PbrSection,
    "interim": InterimSection,
    "custom": OwnSection,
}


def prepared(
    rule: rules.Rule, management: Management, context: Context, projected: tuple[int, int] | None, design: Any
) -> rules.Rule:
    """Fitted to the study's areas, to the year of its limits and to its trial, whose `design` may be None."""
    if isinstance(given := rule.most_by_area, _NeedByArea):
        needs = for_each(given.needs, management.areas, context.reading, given.place)
        return replace(rule, most_by_area=np.array(needs, float))
    if isinstance(rule, rules.CatchLimitAlgorithm) and rule.grid is None and design is not None:
        return replace(rule, grid=trial_grid(management, context.recorded, context.years[0], design))
    if not (isinstance(rule, rules.OwnRule) and callable(rule.limit)):
        return rule
    first = context.years[0] - (0 if management.excluded is None else management.excluded.earlier.shape[2])
    year, real = projected[0] if projected else context.years[1] + 1, management.surveys.years.shape[1]
    wanted = [(year - first, real), (context.years[1] + _YEARS_CAPTURED - first, real)]
    if design is not None:
        wanted.append((design.horizon.last_year + 1 - first, real + len(design.surveying.years)))
    sizes = []
    for size in dict.fromkeys(wanted):
        with suppress(Exception):  # it is reported if the rule is used
            jax.eval_shape(lambda size=size: rule.limit(blank_history(management, size), rule.settings))
            sizes.append(size)
    return replace(rule, sizes=tuple(sizes))
