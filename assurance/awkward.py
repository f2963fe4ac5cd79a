"""Ordinary stocks that break what a method might assume, each written twice: as a study, and as a NumPy loop."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import jaxwhale as jw
from assurance.features import Choice, pairs_of, pairwise_design

TRAITS = {
    "growth": ("compensatory", "Allee effect", "two stable states", "cycles"),
    "areas": ("one", "each with its own catch", "sanctuary"),
    "sexes": ("none", "male-biased catch", "female-biased catch"),
    "start": ("unfished", "depleted"),
    "state": ("whales", "share of K"),
    "whaling": ("recent", "two centuries ago"),
    "quota": ("sustainable", "crashing"),
    "other deaths": ("no", "yes"),
    "survey q": ("1", "1.5"),
}
# Such strong density dependence would make the birth rate negative.
EXCLUDED = {(("growth", "cycles"), ("sexes", level)) for level in TRAITS["sexes"][1:]}

# The yearly growth of one whale at the depletion d. Python and the study read the same text.
_GROWTH = {
    "compensatory": "r * (1 - d ** 2.39)",
    "Allee effect": "3 * r * (1 - d) * (d - 0.15)",
    "two stable states": "8 * r * (1 - d) * (d - 0.55) * (d - 0.3)",
    "cycles": "exp(38 * r * (1 - d)) - 1",
}
_DEPLETED = {"compensatory": 0.3, "Allee effect": 0.2, "two stable states": 0.2, "cycles": 0.5}
LAST, END = 2025, 2065  # of the past, and of the future
SURVEY_YEARS, SURVEY_CV = np.array([2001, 2007, 2013, 2019, 2024]), 0.15
_WHALING_YEARS, _MORTALITY, _MOVING = 25, 0.05, 0.03


def awkward_choices(seed: int) -> list[Choice]:
    return pairwise_design(seed, TRAITS, EXCLUDED, lambda choice, wanted: len(pairs_of(choice) & wanted))


@dataclass(frozen=True)
class AwkwardStock:
    """Numbers of whales are arrays [sex, area, ...], over which r and K broadcast."""

    choice: Choice
    seed: int

    def has(self, trait: str, *levels: str) -> bool:
        return self.choice[trait] in (levels or ("yes",))

    @cached_property
    def truth(self) -> dict[str, float]:
        rng = np.random.default_rng((self.seed, 0))
        return {"r": rng.uniform(0.057, 0.063), "K": rng.uniform(4000, 12000)}

    @property
    def first_year(self) -> int:
        return 1975 if self.has("whaling", "recent") else 1810

    @property
    def area_shares(self) -> dict[str, float]:
        """Of K."""
        return {"W": 1.0} if self.has("areas", "one") else {"W": 0.6, "E": 0.4}

    @property
    def catch_shares(self) -> dict[str, float]:
        """Of the areas that are hunted."""
        return {"W": 1.0} if self.has("areas", "sanctuary") else self.area_shares

    @property
    def female_share(self) -> float | None:
        return {"male-biased catch": 0.2, "female-biased catch": 0.75}.get(self.choice["sexes"])

    @property
    def sex_shares(self) -> np.ndarray:
        return np.array([1.0] if self.female_share is None else [self.female_share, 1 - self.female_share])

    @property
    def initial_depletion(self) -> float:
        return _DEPLETED[self.choice["growth"]] if self.has("start", "depleted") else 1.0

    @property
    def quota(self) -> float:
        crashing = 0.7 if self.has("growth", "cycles") else 0.06
        return float(round(self.truth["K"] * (crashing if self.has("quota", "crashing") else 0.0004)))

    @property
    def other_deaths(self) -> float:
        """A year. They are split as the hunt is."""
        return 3.0 * self.has("other deaths")

    def initial(self, K: np.ndarray) -> np.ndarray:
        shares = np.outer(np.ones_like(self.sex_shares) / len(self.sex_shares), list(self.area_shares.values()))
        return self.initial_depletion * np.multiply.outer(shares, K)

    def step(self, whales: np.ndarray, catch: np.ndarray, r: np.ndarray, K: np.ndarray) -> np.ndarray:
        """Next year's numbers, which are negative where the catch is too large."""
        depletion = whales.sum(0) / np.multiply.outer(list(self.area_shares.values()), K)
        growth = eval(_GROWTH[self.choice["growth"]], {"r": r, "d": depletion, "exp": np.exp})
        following = (1 - _MORTALITY) * whales + (_MORTALITY + growth) * whales[0] - catch
        if self.has("areas", "sanctuary"):
            eastwards = _MOVING * (whales[:, 0] - 1.5 * whales[:, 1])
            following += np.stack([-eastwards, eastwards], 1)
        return following

    @cached_property
    def split(self) -> np.ndarray:
        """The shares of a catch, [sex, area, 1]."""
        return np.outer(self.sex_shares, [self.catch_shares.get(area, 0.0) for area in self.area_shares])[..., None]

    def past(self, r: np.ndarray, K: np.ndarray, yearly_catch: float | None = None) -> np.ndarray:
        """[year, sex, area, draw], up to the start of the year after the last."""
        yearly_catch, path = self.yearly_catch if yearly_catch is None else yearly_catch, [self.initial(K)]
        for position in range(LAST + 1 - self.first_year):
            path.append(self.step(path[-1], self.split * yearly_catch * (position < _WHALING_YEARS), r, K))
        return np.array(path)

    @cached_property
    def yearly_catch(self) -> float:
        """As large as leaves every sex in every area a good share of its first numbers."""
        r, K = (np.array([0.95 * value]) for value in self.truth.values())
        for catch in self.truth["K"] * 0.035 * 0.8 ** np.arange(40):
            with np.errstate(all="ignore"):
                path = self.past(r, K, catch)
            if (path > 0.25 * path[0]).all():
                return float(catch)
        raise ValueError(f"No catch is small enough for {self.choice}.")

    @property
    def catches(self) -> np.ndarray:
        return self.yearly_catch * (np.arange(LAST + 1 - self.first_year) < _WHALING_YEARS)

    @cached_property
    def estimates(self) -> np.ndarray:
        whales = self.past(*(np.array([value]) for value in self.truth.values())).sum((1, 2, 3))
        errors = SURVEY_CV * np.random.default_rng((self.seed, 1)).standard_normal(len(SURVEY_YEARS))
        return float(self.choice["survey q"]) * whales[SURVEY_YEARS - self.first_year] * np.exp(errors)

    def model(self) -> jw.Model:
        sexes = {} if self.female_share is None else {"female_share": self.female_share}
        whaling = {"years": [self.first_year, self.first_year + _WHALING_YEARS - 1], **sexes}
        surveys = pd.DataFrame({"year": SURVEY_YEARS, "estimate": self.estimates, "cv": SURVEY_CV})
        depletion = f"total / (K * {self._by_area('share')})"
        series = {f"of_{area}": share for area, share in self.catch_shares.items()}
        return jw.build(
            years=[self.first_year, LAST],
            dynamics=self._dynamics(),
            formulas={"d": depletion, "g": _GROWTH[self.choice["growth"]]}
            | ({"share": self.area_shares} if len(self.area_shares) > 1 else {}),
            catches={
                f"of_{area}": {"amount": self.yearly_catch * share, "area": area, **whaling}
                for area, share in self.catch_shares.items()
            },
            observations={
                "s": {"kind": "survey", "table": surveys, "area": "all", "q": float(self.choice["survey q"])}
            },
            parameters={
                name: {"prior": "uniform", "bounds": [0.95 * value, 1.05 * value], "start": value}
                for name, value in self.truth.items()
            },
            derived={kind: {"kind": kind} for kind in ("unfished", "msy")}
            | {"depletion": {"kind": "depletion", "year": LAST}},
            projection={"years": [LAST + 1, END], "area": self.catch_shares, **sexes}
            | ({"series": series} if self.has("areas", "each with its own catch") else {}),
            management={"cycle": 1} | ({"other_deaths": self.other_deaths} if self.other_deaths else {}),
            trial={
                "years": [LAST + 1, END],
                "component": "total",
                "relative_to": "start",
                "survey": {"every": 1, "first_year": LAST + 1, "deterministic": True},
            },
        )

    def _by_area(self, name: str) -> str:
        return name if len(self.area_shares) > 1 else "1"

    def _dynamics(self) -> dict[str, Any]:
        sexes = {"N": ""} if self.female_share is None else {"F": "_female", "M": "_male"}
        mothers, unit = next(iter(sexes)), "K" if self.has("state", "share of K") else "1"
        states = {}
        for name, suffix in sexes.items():
            following = dict.fromkeys(self.area_shares, f"{1 - _MORTALITY} * {name} + ({_MORTALITY} + g) * {mothers}")
            for area in self.catch_shares:
                series = f"_of_{area}" if self.has("areas", "each with its own catch") else ""
                following[area] += f" - catch{series}{suffix} / {unit}"
            if self.has("areas", "sanctuary"):
                eastwards = f"{_MOVING} * (in_area({name}, W) - 1.5 * in_area({name}, E))"
                following = {"W": f"{following['W']} - {eastwards}", "E": f"{following['E']} + {eastwards}"}
            initial = f"{self.initial_depletion / len(sexes)} * {self._by_area('share')} * K / {unit}"
            states[name] = {"initial": initial, "next": following}
        total = {} if unit == "1" else {"components": {"total": f"({' + '.join(sexes)}) * K"}}
        areas = list(self.area_shares)
        return {"kind": "equations", "areas": areas, "by_sex": len(sexes) > 1, "states": states, **total}
