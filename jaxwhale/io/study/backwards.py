"""The [backwards] section."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxwhale.io.study.parameters import Free, TargetSection
from jaxwhale.io.study.sources import Context
from jaxwhale.model.assessment import Limit
from jaxwhale.model.backwards import Backwards
from jaxwhale.model.quantities import Quantity

_MOST_NESTED = 4


class Released(NamedTuple):
    """What stands in for the targets of parameters that are fixed, and so no longer solved for."""

    derived: dict[str, Quantity]
    limits: list[Limit]


def release_targets(
    targets: Mapping[str, TargetSection], fixed: dict[str, float], free: dict[str, Free], context: Context
) -> Released:
    """Take the targets out of `fixed` and `free`. Each becomes the abundance that it stood for, within its bounds."""
    released, reading = Released({}, []), context.reading
    for name, section in targets.items():
        target, place = section.target, f"backwards.{name}"
        reading.uses[:] = [use for use in reading.uses if use.place != f"{place}.target"]
        if not isinstance(target, str):
            stated = f"{target:g}" if isinstance(target, float) else target
            context.warnings.append(f"{name} is fixed, so its target of {stated} in {section.year} does not hold.")
            continue
        if others := [use.place for use in reading.uses if use.name == target] or [place] * (
            target in released.derived
        ):
            cause = (
                f"with {name} fixed, '{target}' follows from the stock, so {others[0]} cannot use it as a parameter. "
                f"Fix {target} instead, or take {name} out of [backwards]."
            )
            raise reading.error(f"fixed value of {name}", cause)
        _check_year(section, place, context)
        areas = tuple(context.area_weights(section.area, f"{place}.area").tolist())
        released.derived[target] = Quantity(
            "abundance", context.component(section.component, place), areas, section.year
        )
        if entry := free.pop(target, None):
            ends = ((True, entry.lower), (False, np.inf if entry.open_ended else entry.upper))
            released.limits.extend(Limit(target, above, end) for above, end in ends if 0 < end < np.inf)
            unused = "Its bounds hold as limits, and its prior is not used"
        else:
            unused = f"Its value of {fixed.pop(target, np.nan):g} is not used"
        context.warnings.append(f"{name} is fixed, so {target} is now derived from it. {unused}.")
    return released


def build_backwards(targets: Mapping[str, TargetSection], context: Context) -> Backwards | None:
    if not targets:
        return None
    reading = context.reading
    if len(targets) > _MOST_NESTED:
        raise reading.error("backwards", f"at most {_MOST_NESTED} parameters can be solved for together.")
    for name, target in targets.items():
        _check_year(target, f"backwards.{name}", context)
        if not any(use.name == name and use.place.startswith("dynamics") for use in reading.uses):
            raise reading.error(
                f"backwards.{name}", "the dynamics do not use this parameter, so it cannot be solved for."
            )
    areas = np.array([context.area_weights(target.area, f"backwards.{name}.area") for name, target in targets.items()])
    on_ground = np.array([context.area_weights(ground, "dynamics") for ground in context.dynamics.grounds])
    arrays: dict[str, Any] = {
        "areas": areas,
        "lower": np.array([target.bounds[0] for target in targets.values()]),
        "upper": np.array([target.bounds[1] for target in targets.values()]),
        "allowance": 0.5 * context.recorded.sum((0, 1)) @ ((on_ground @ areas.T) == on_ground.sum(1, keepdims=True)),
    }
    return Backwards(
        unknowns=tuple(targets),
        targets=tuple(target.target for target in targets.values()),
        years=tuple(target.year for target in targets.values()),
        components=tuple(context.component(target.component, f"backwards.{name}") for name, target in targets.items()),
        **arrays,
    )


def _check_year(target: TargetSection, place: str, context: Context) -> None:
    first, last = context.years
    if not first <= target.year <= last:
        raise context.reading.error(f"{place}.year", f"{target.year} is outside the model's years, {first} to {last}.")
