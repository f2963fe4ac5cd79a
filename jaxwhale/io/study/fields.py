"""The types of a study's values, and validation with messages that name the key."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from typing import Annotated, Any, NamedTuple, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
)

from jaxwhale.errors import InputError, suggestion
from jaxwhale.limits import MAX_YEARS
from jaxwhale.numerics.expressions import Expression, Node, parse
from jaxwhale.numerics.values import Setting

Model = TypeVar("Model", bound=BaseModel)
ALL = "all"


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, allow_inf_nan=False)


class Domain(NamedTuple):
    lower: float
    upper: float
    open_below: bool = False
    open_above: bool = False
    usual: tuple[float, float] = (-math.inf, math.inf)  # a value outside gets a warning with the hint
    hint: str = ""
    cut_below: float = -math.inf  # where a prior ends, unless its own bounds say otherwise

    def holds(self, value: float) -> bool:
        on_open_end = (self.open_below and value == self.lower) or (self.open_above and value == self.upper)
        return self.lower <= value <= self.upper and not on_open_end

    @property
    def closed(self) -> tuple[float, float]:
        """Ends that a computed value can safely stand on."""
        lower = self.lower + self.open_below * (1e-30 if self.lower == 0 else 1e-12)
        return lower, self.upper - self.open_above * 1e-12

    def __str__(self) -> str:
        ends = [f"{'above' if self.open_below else 'at least'} {self.lower:g}"] * math.isfinite(self.lower)
        ends += [f"{'below' if self.open_above else 'at most'} {self.upper:g}"] * math.isfinite(self.upper)
        return " and ".join(ends) or "finite"


class Use(NamedTuple):
    """A place where the study names a parameter."""

    name: str
    place: str
    domain: Domain


@dataclass
class Reading:
    """Gathers the problems of one study, so that all are reported together."""

    source: str
    reopened: bool = False  # for a saved result, which must open even if its study would now be refused
    integer_na_is_number: bool = False  # as in the recipe
    problems: list[str] = field(default_factory=list)
    uses: list[Use] = field(default_factory=list)
    numbers: list[tuple[str, Domain, float]] = field(default_factory=list)  # settings that name no parameter
    parameters: frozenset[str] = frozenset()
    expressions: dict[Expression, Domain] = field(default_factory=dict)

    def setting(self, value: Any, domain: Domain, place: str) -> Setting:
        """Raises ValueError with the cause."""
        if isinstance(value, str) and value in self.parameters:
            self.uses.append(Use(value, place, domain))
            return value
        if isinstance(value, str):
            return self.expression(value, parse(value), domain, place)
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"expected a number, a parameter's name or an expression, but found {value!r:.60}.")
        if not domain.holds(float(value)):
            raise ValueError(f"this must be {domain}, but is {value!r}.")
        self.numbers.append((place, domain, float(value)))
        return float(value)

    def tree(self, value: Any, place: str) -> Node:
        """Of a number, a name or an expression."""
        if isinstance(value, str) and value in self.parameters:
            return Node("name", value)
        try:
            return parse(value) if isinstance(value, str) else Node("number", self.setting(value, ANY, place))
        except ValueError as error:
            raise self.error(place, str(error)) from None

    def expression(self, text: str, tree: Node, domain: Domain, place: str) -> Expression:
        self.expressions[made := Expression(text, tree, place, *domain.closed)] = domain
        return made

    def message(self, place: str, cause: str) -> str:
        return f"{self.source}, {place}: {cause}" if place else f"{self.source}: {cause}"

    def error(self, place: str, cause: str) -> InputError:
        return InputError(self.message(place, cause))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems += error.problems

    def finish(self) -> None:
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))

    def parse(self, cls: type[Model], raw: Any, place: str) -> Model:
        try:
            return cls.model_validate(raw, context=(self, place))
        except ValidationError as error:
            raise InputError(*(self._explain(cls, place, details) for details in error.errors())) from None

    def parse_kind(self, kinds: Mapping[str, type[Model]], raw: Any, place: str) -> Model:
        kind = raw.get("kind") if isinstance(raw, Mapping) else None
        if kind is None:
            raise self.error(place, f"expected a section with a 'kind': {', '.join(kinds)}.")
        if not isinstance(kind, str) or kind not in kinds:
            raise self.error(f"{place}.kind", f"unknown kind {kind!r}. {suggestion(kind, kinds)}")
        return self.parse(kinds[kind], {key: value for key, value in raw.items() if key != "kind"}, place)

    def _explain(self, cls: type[BaseModel], place: str, details: Mapping[str, Any]) -> str:
        keys = [str(part + 1) if isinstance(part, int) else part for part in details["loc"]]
        if details["type"] == "extra_forbidden":
            cause = f"unknown key. {suggestion(keys[-1], _keys_at(cls, keys[:-1]))}"
        elif details["type"] == "missing":
            cause = "this is required, but missing."
        elif details["type"] == "value_error":
            cause = str(details["ctx"]["error"])
        elif details["type"] in ("model_type", "dict_type"):
            cause = f"expected a section of keys, but found {details['input']!r:.60}."
        else:
            cause = f"{details['msg'].replace('Input should', 'this should')}, but is {details['input']!r:.60}."
        return self.message(".".join(filter(None, [place, *keys])), cause)


def _keys_at(cls: type[BaseModel], path: list[str]) -> list[str]:
    def nested(annotation: Any) -> type[BaseModel] | None:
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            return annotation
        return next(filter(None, map(nested, get_args(annotation))), None)

    for key in path:
        if key in cls.model_fields:
            cls = nested(cls.model_fields[key].annotation) or cls
    return [info.alias or name for name, info in cls.model_fields.items()]


def _setting(domain: Domain, *, by_label: bool = False) -> PlainValidator:
    def check(value: Any, info: ValidationInfo) -> Any:
        if by_label and isinstance(value, Mapping):
            return {str(label): one(entry, info) for label, entry in value.items()}
        return one(value, info)

    def one(value: Any, info: ValidationInfo) -> Setting:
        reading, section = info.context or (Reading(""), "")
        return reading.setting(value, domain, f"{section}.{info.field_name}")

    return PlainValidator(check)


def _ordered(years: tuple[int, int]) -> tuple[int, int]:
    if years[0] > years[1]:
        raise ValueError(f"the first year, {years[0]}, is after the last, {years[1]}.")
    if years[1] - years[0] >= MAX_YEARS:
        raise ValueError(f"{years[0]} to {years[1]} is more than the limit of {MAX_YEARS:,} years.")
    return years


def exactly_one(section: BaseModel, *options: tuple[str, ...]) -> None:
    """The keys that are given among `options` must be just those of one option."""
    given = {key for option in options for key in option if getattr(section, key) is not None}
    if given not in [set(option) for option in options]:
        wanted = "; or ".join(" and ".join(option) or "neither" for option in options)
        raise ValueError(f"give {wanted}. Found {' and '.join(sorted(given)) or 'none of these'}.")


def require_arguments(key: str, function: Callable[..., Any] | None, arguments: list[str]) -> None:
    try:
        if function is not None:
            inspect.signature(function).bind(*arguments)
    except TypeError:
        raise ValueError(f"{key} must be a function of ({', '.join(arguments)}).") from None


ANY = Domain(-math.inf, math.inf)
POSITIVE, NON_NEGATIVE = Domain(0, math.inf, open_below=True), Domain(0, math.inf)
_GROWTH = Domain(-math.inf, math.inf, usual=(-0.5, 0.5), hint="A rate of 4% is written 0.04.", cut_below=0)
_MORTALITY = Domain(0, math.inf, usual=(0, 0.5), hint="This is the yearly rate of death, not the share that survives.")
_SURVIVAL = Domain(0, 1, True, True, (0.5, 1), "This is the share that survives a year, not the mortality.")
_MULTIPLIER = Domain(0, math.inf, usual=(1, 5), hint="It multiplies the catch: to add 15%, write 1.15.")

Number = Annotated[float, Field(strict=True)]
# R has no whole numbers to speak of, and hands a vector of one over as that value.
Whole = Annotated[
    int, Field(strict=True), BeforeValidator(lambda v: int(v) if isinstance(v, float) and v % 1 == 0 else v)
]
ONE_OR_MORE = BeforeValidator(lambda given: (given,) if isinstance(given, str | float) else given)
Year = Annotated[int, Field(ge=-10_000, le=20_000)]
Years = Annotated[tuple[Year, Year], AfterValidator(_ordered)]
AnyValue = Annotated[Any, _setting(ANY)]
Positive = Annotated[Any, _setting(POSITIVE)]
NonNegative = Annotated[Any, _setting(NON_NEGATIVE)]
Share = Annotated[Any, _setting(Domain(0, 1))]
PositiveShare = Annotated[Any, _setting(Domain(0, 1, open_below=True))]
InnerShare = Annotated[Any, _setting(Domain(0, 1, True, True))]
YieldRate = Annotated[Any, _setting(Domain(0, 0.5, True, True))]
Growth = Annotated[Any, _setting(_GROWTH)]
SignedGrowth = Annotated[Any, _setting(_GROWTH._replace(cut_below=-math.inf))]
Mortality = Annotated[Any, _setting(_MORTALITY)]
PositiveMortality = Annotated[Any, _setting(_MORTALITY._replace(open_below=True))]
Survival = Annotated[Any, _setting(_SURVIVAL)]
Multiplier = Annotated[Any, _setting(_MULTIPLIER)]
Correlation = Annotated[Any, _setting(Domain(-1, 1, True, True))]
GrowthFactor = Annotated[Any, _setting(POSITIVE._replace(usual=(0.8, 1.5), hint="Growth of 4% a year is 1.04."))]
HarvestRate = Annotated[Any, _setting(Domain(0, 1, open_above=True))]
# One setting for all, or one for each label (stock, area, sex or series):
PositiveByLabel = Annotated[Any, _setting(POSITIVE, by_label=True)]
NonNegativeByLabel = Annotated[Any, _setting(NON_NEGATIVE, by_label=True)]
GrowthByLabel = Annotated[Any, _setting(_GROWTH, by_label=True)]
ShareByLabel = Annotated[Any, _setting(Domain(0, 1), by_label=True)]
LevelByLabel = Annotated[Any, _setting(Domain(1 / math.e, 1, True, True), by_label=True)]


def label_key(label: str) -> str:
    return " ".join(label.split()).casefold()


def for_each(setting: Any, labels: tuple[str, ...], reading: Reading, place: str) -> tuple[Any, ...]:
    """One entry for each label, from a single setting or a table by label."""
    if not isinstance(setting, Mapping):
        return (setting,) * len(labels)
    entries, known = {label_key(label): entry for label, entry in setting.items()}, set(map(label_key, labels))
    problems = [f"unknown '{label}'. {suggestion(label, labels)}" for label in setting if label_key(label) not in known]
    problems += [f"no value for '{label}'." for label in labels if label_key(label) not in entries]
    if problems:
        raise InputError(*(reading.message(place, problem) for problem in problems))
    return tuple(entries[label_key(label)] for label in labels)
