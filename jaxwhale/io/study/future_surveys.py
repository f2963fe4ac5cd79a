"""What a trial's surveys take over from the study's own: their catchability q and their additional variance."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxwhale.advice.surveying import Stratum
from jaxwhale.io.study.sources import Context
from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.values import Setting
from jaxwhale.observations.abundance import Abundance

_REMEDIES = {
    "q": ("bias", "the q of the trial's surveys: a number, a parameter or an expression"),
    "additional_variance": ("true_cv", "the whole error of the trial's surveys, as a CV"),
}


class _Series(NamedTuple):
    """Real surveys of one series and one set of areas."""

    name: str
    areas: frozenset[int]
    q: Setting
    additional_variance: Setting


def survey_strata(
    surveys: Sequence[Abundance],
    members: np.ndarray,
    stated: Mapping[str, Setting],
    fixed: Mapping[str, float],
    context: Context,
) -> tuple[Stratum, ...]:
    """`members` are [small area, area]. A setting that is `stated` takes the place of the real surveys'."""
    real, strata = list(dict.fromkeys(_series(surveys))), dict[tuple, list[int]]()
    for small_area, weights in enumerate(members):
        unit = frozenset(np.flatnonzero(weights).tolist())
        parts = [series for series in real if series.areas < unit]
        told = [series for series in real if series.areas == unit]
        if frozenset().union(*(series.areas for series in parts)) == unit:
            told += parts
        for area in sorted(unit):
            like = [s for s in told if area in s.areas] or [s for s in real if area in s.areas]
            covered = min((series.areas for series in like), key=len, default=unit)
            q, variance = (
                stated[key] if key in stated else _agreed(like or real, key, default, fixed, context)
                for key, default in (("q", 1.0), ("additional_variance", 0.0))
            )
            if ("q" in stated or not like) and "area" in context.vocabulary.of([q, variance]).axes:
                covered = frozenset([area])
            strata.setdefault((small_area, covered, q, variance), []).append(area)

    def weights_of(areas: Any) -> tuple[float, ...]:
        return tuple(float(area in areas) for area in range(members.shape[1]))

    return tuple(
        Stratum(small_area, weights_of(areas), weights_of(covered), q, variance, _reads_stock(q, variance, context))
        for (small_area, covered, q, variance), areas in strata.items()
    )


def _series(surveys: Sequence[Abundance]) -> Iterator[_Series]:
    for survey in surveys:
        for series, areas in zip(survey.series.tolist(), survey.areas, strict=True):
            name = f"observations.{survey.name}" + (f" ({survey.labels[series]})" if len(survey.labels) > 1 else "")
            q = survey.q[series] if survey.q else 1.0
            variance = survey.additional_variance[series] if survey.additional_variance else 0.0
            yield _Series(name, frozenset(np.flatnonzero(areas).tolist()), q, variance)


def _agreed(like: list[_Series], key: str, default: float, fixed: Mapping[str, float], context: Context) -> Setting:
    def meaning(setting: Setting) -> Any:
        if isinstance(setting, Expression):
            return setting.tree
        return fixed.get(setting, setting) if isinstance(setting, str) else setting

    settings = {meaning(getattr(series, key)): series for series in like}
    own_key, what = _REMEDIES[key]
    if len(settings) > 1:
        found = ", and ".join(f"{getattr(series, key)} in {series.name}" for series in settings.values())
        cause = f"the real surveys differ in their {key}, which is {found}. Set this to {what}."
        raise context.reading.error(f"trial.survey.{own_key}", cause)
    setting = getattr(like[0], key) if like else default
    facts, dynamics = context.vocabulary.of([setting]), context.dynamics
    at_hand = {name.replace("1+", "one_plus") for name in (*dynamics.component_names, *dynamics.optional)}
    for name in sorted(facts.names & set(context.vocabulary.stock)):
        if name not in at_hand - {*context.flows, *dynamics.aged_names} or name in facts.memory:
            cause = (
                f"the {key} of {like[0].name} depends on '{name}', and a trial's survey can depend only on the numbers "
                f"of whales at the start of its own year. Set this to {what}."
            )
            raise context.reading.error(f"trial.survey.{own_key}", cause)
    return setting


def _reads_stock(q: Setting, variance: Setting, context: Context) -> bool:
    return bool(context.vocabulary.of([q, variance]).names & set(context.vocabulary.stock))
