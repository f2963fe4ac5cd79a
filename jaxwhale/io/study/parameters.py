"""The [parameters] section, and [backwards] for those that are solved for."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, NamedTuple, Self

import jax
import numpy as np
from pydantic import Field, model_validator

from jaxwhale.errors import suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.fields import Number, Reading, Section, Use
from jaxwhale.model.parameters import Parameters
from jaxwhale.model.priors import FAMILIES, CutPrior, NamedPrior

_Positive = Annotated[float, Field(gt=0, strict=True)]
_Bound = Annotated[float, Field(strict=True, allow_inf_nan=True)]
_WIDE = 1000  # the ratio of bounds beyond which samplers see a shaped prior on the log scale
_PRIOR_KEYS = {key for _, keys in FAMILIES.values() for key in keys}


class FreeSection(Section):
    bounds: tuple[_Bound, _Bound] | None = None
    start: Number | None = None
    open_ended: bool = False
    prior: Any = None
    mean: Number | None = None
    sd: _Positive | None = None
    log_mean: Number | None = None
    log_sd: _Positive | None = None
    scale: _Positive | None = None
    rate: _Positive | None = None
    shape: _Positive | None = None
    a: _Positive | None = None
    b: _Positive | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.bounds is not None and not self.bounds[0] < self.bounds[1]:
            raise ValueError(f"the lower bound, {self.bounds[0]:g}, must be below the upper, {self.bounds[1]:g}.")
        named = isinstance(self.prior, str)
        if self.prior is not None and not (self.prior in FAMILIES if named else hasattr(self.prior, "log_prob")):
            raise ValueError(f"unknown prior {self.prior!r}. {suggestion(self.prior, FAMILIES)}")
        wanted, given = set(FAMILIES[self.prior][1] if named else ()), self.model_fields_set & _PRIOR_KEYS
        if wanted != given:
            takes = " and ".join(sorted(wanted)) or "no further keys"
            raise ValueError(f"prior = {self.prior!r} takes {takes}; found {' and '.join(sorted(given)) or 'none'}.")
        if self.prior in ("uniform", "log-uniform") and not self.bounded:
            raise ValueError(f"a {self.prior} prior needs finite bounds, such as bounds = [0.01, 0.1].")
        if self.prior == "log-uniform" and self.bounds and self.bounds[0] <= 0:
            raise ValueError("a log-uniform prior needs a lower bound above 0.")
        if self.prior is None and not self.bounded and self.start is None:
            raise ValueError("a free parameter needs finite bounds, a prior or a start.")
        return self

    @property
    def bounded(self) -> bool:
        return self.bounds is not None and math.isfinite(self.bounds[1] - self.bounds[0])


class TargetSection(Section):
    target: fields.Positive
    year: fields.Year
    area: str | None = None
    component: str | None = None
    bounds: tuple[_Positive, _Positive] = (1e-2, 1e9)


class Free(NamedTuple):
    lower: float
    upper: float
    start: float
    scale: float
    open_ended: bool
    prior: Any
    log_prior_mass: float
    support: str
    stated_prior: str  # in words; empty if the study states none


def read_parameters(
    raw: Mapping[str, Any], fix: Mapping[str, float], reading: Reading
) -> tuple[dict[str, float], dict[str, Free]]:
    """The fixed and the free parameters, each checked against every place that uses it."""
    fixed, free = {}, {}
    for name, entry in raw.items():
        place, uses = f"parameters.{name}", [use for use in reading.uses if use.name == name]
        with reading.collecting():
            if isinstance(entry, Mapping):
                free[name] = _free(reading.parse(FreeSection, entry, place), uses, reading, place)
            if name in fix:
                entry, place = fix[name], f"fixed value of {name}"
                if (bounds := free.pop(name, None)) and not bounds.lower <= entry <= bounds.upper:
                    cause = f"{entry:g} is outside the parameter's bounds, {bounds.lower:g} to {bounds.upper:g}."
                    raise reading.error(place, cause)
            if name not in free:
                fixed[name] = _fixed(entry, uses, reading, place)
    return fixed, free


def _fixed(entry: Any, uses: list[Use], reading: Reading, place: str) -> float:
    if isinstance(entry, bool) or not isinstance(entry, Real) or not math.isfinite(entry):
        raise reading.error(place, f"expected a number, or {{ bounds = [low, high] }} to estimate it; found {entry!r}.")
    for use in uses:
        if not use.domain.holds(float(entry)):
            raise reading.error(place, f"{entry!r} is not possible: {use.place} must be {use.domain}.")
    return float(entry)


def _free(section: FreeSection, uses: list[Use], reading: Reading, place: str) -> Free:
    lower, upper = section.bounds or (-math.inf, math.inf)
    for use in uses:
        if any(math.isfinite(end) and not use.domain.lower <= end <= use.domain.upper for end in (lower, upper)):
            raise reading.error(
                place, f"the bounds {lower:g} to {upper:g} are too wide: {use.place} must be {use.domain}."
            )
        lower, upper = max(lower, use.domain.lower), min(upper, use.domain.upper)
    lower = lower if math.isfinite(lower) else max((use.domain.cut_below for use in uses), default=lower)
    prior, log_mass, stated = section.prior, 0.0, section.prior or ""
    if prior in (None, "uniform", "log-uniform"):
        family = prior or "uniform"
        prior = NamedPrior(family=family, arguments=np.array([lower, upper])) if section.bounded else None  # type: ignore[arg-type]
        middle = math.sqrt(lower * upper) if lower > 0 else (lower + upper) / 2
    else:
        stated = type(prior).__name__
        if isinstance(prior, str):
            arguments = {key: getattr(section, key) for key in FAMILIES[prior][1]}
            stated = f"{prior}({', '.join(f'{key} {value:g}' for key, value in arguments.items())})"
            prior = NamedPrior(family=prior, arguments=np.array(list(arguments.values())))  # type: ignore[arg-type]
        lower, upper, middle, log_mass = _cut(prior, lower, upper, reading, place)
    start = middle if section.start is None else section.start
    if not lower <= start <= upper:
        raise reading.error(f"{place}.start", f"{start:g} is outside the bounds, {lower:g} to {upper:g}.")
    width = upper - lower
    scale = 0.3 * abs(start) if lower >= 0 and start > 0 else min(0.1 * width, max(abs(start), 1.0))
    if lower == 0 and math.isfinite(width) and section.start is None:
        scale = min(scale, 0.02 * width)
    if math.isfinite(width):
        wide = section.prior not in (None, "uniform") and 0 < _WIDE * lower < upper
        support = "log-interval" if section.prior == "log-uniform" or wide else "interval"
    else:
        support = "above" if math.isfinite(lower) else "below" if math.isfinite(upper) else "real"
    return Free(lower, upper, start, scale, section.open_ended, prior, log_mass, support, stated)


def _cut(prior: Any, lower: float, upper: float, reading: Reading, place: str) -> tuple[float, ...]:
    """The prior's range within the bounds, a typical value there, and the log of its mass there."""
    if not isinstance(prior, NamedPrior) and (prior.shape() != () or prior.is_discrete):
        raise reading.error(f"{place}.prior", "expected a continuous distribution of a single number.")
    cut = CutPrior(prior, lower, upper)
    try:
        mass = cut.mass
    except NotImplementedError:
        raise reading.error(place, f"this prior has no cdf, so it cannot be cut to {lower:g} to {upper:g}.") from None
    if not mass > 0:
        raise reading.error(place, f"the prior has almost no weight between {lower:g} and {upper:g}.")
    return cut.lower, cut.upper, cut.typical(), math.log(mass)


def build_parameters(fixed: dict[str, float], free: dict[str, Free]) -> Parameters:
    def column(key: str, dtype: type = float) -> Any:
        return np.array([getattr(entry, key) for entry in free.values()], dtype)

    return Parameters(
        free=tuple(free),
        fixed=jax.tree.map(np.float64, fixed),
        priors=tuple(entry.prior for entry in free.values()),
        supports=tuple(entry.support for entry in free.values()),
        open_ended=column("open_ended", bool),
        **{key: column(key) for key in ("lower", "upper", "start", "scale", "log_prior_mass")},
    )
