"""Warnings about input that is possible, but more often a slip: a wrong unit, a percentage, a table listed twice."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from jaxwhale.io.study.fields import Reading
from jaxwhale.io.study.parameters import Free
from jaxwhale.model.catches import CatchSeries
from jaxwhale.observations.abundance import Abundance
from jaxwhale.observations.base import Observation

_LEAST_SURVEY = 0.005  # as a share of all catches
_LEAST_CV = 0.01


def unusual_settings(reading: Reading, fixed: Mapping[str, float], free: Mapping[str, Free]) -> Iterator[str]:
    found = [(place, domain, value, f"{value:g}") for place, domain, value in reading.numbers]
    for name, place, domain in reading.uses:
        if name in fixed:
            found.append((place, domain, fixed[name], f"{name} = {fixed[name]:g}"))
        elif name in free:
            found.append((place, domain, free[name].start, f"{name}, at about {free[name].start:.3g},"))
    for place, domain, value, text in found:
        if not domain.usual[0] <= value <= domain.usual[1]:
            yield f"{place}: {text} is unusual. {domain.hint}"


def unusual_observations(seen: Sequence[Observation], total_catch: float) -> Iterator[str]:
    for observation in seen:
        if not isinstance(observation, Abundance):
            continue
        place, largest = f"observations.{observation.name}", observation.observed.max()
        if observation.absolute and largest < _LEAST_SURVEY * total_catch:
            yield (
                f"{place}: the largest estimate, {largest:,.6g}, is tiny beside the total catch of {total_catch:,.6g}. "
                "Both must be in the same unit."
            )
        if observation.variance is not None and (least := np.sqrt(observation.variance.min())) < _LEAST_CV:
            yield f"{place}: a CV or sigma of {least:.2g} is unusually small. Write 0.35 or 35%, not 0.35%."


def repeated_tables(catches: Mapping[str, CatchSeries], seen: Sequence[Observation]) -> Iterator[str]:
    contents = {f"catches.{name}": (series.low,) for name, series in catches.items() if series.low.any()}
    rows = {f"observations.{o.name}": (o.years, o.observed) for o in seen if o.observed.any()}
    for (one, ours), (other, theirs) in (*combinations(contents.items(), 2), *combinations(rows.items(), 2)):
        if all(map(np.array_equal, ours, theirs)):
            yield f"{one} and {other} hold the same numbers, which therefore count twice."
