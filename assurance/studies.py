"""A small study for any choice of features, in several forms that must give the same answers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxwhale as jw
from assurance.features import Choice

FIRST, LAST = 2001, 2024
CATCH_YEARS = np.arange(2001, 2019)
DATA_YEARS = np.array([2004, 2006, 2008, 2010, 2012, 2014, 2016, 2018])
CUT, TARGET_YEAR, PROJECTED_FROM = 2015, 2016, 2020
LATE_SURVEY = 2019
MULTIPLIER = 1.25
SCALE = 8.0
WIDE = {"prior": "log-uniform", "bounds": [1e-5, 1e3]}

# Each form says the same thing in another way.
FORMS = {
    "variance": "a weight as variance/weight",
    "dropped": "rows dropped from the table in place of `years`",
    "scaled": "whales counted in another unit",
    "multiplied": "a multiplier applied to the table",
    "constant": "a fixed value written in the study",
    "built-in": "built-in parts in place of equations, measurements and the user's own functions",
    "inline": "an expression of the year in place of formulas and covariates",
    "parameter": "closed forms as parameters",
    "forwards": "K as a parameter in place of the backwards method",
    "uncut": "no `years` at all",
}


def _initial(p: dict) -> Any:
    return p["K"]


def _step(whales: Any, catch: Any, p: dict) -> Any:
    return whales + p["r"] * whales * (1 - (whales / p["K"]) ** 2.39) - catch


def _varying_step(whales: Any, catch: Any, p: dict) -> Any:
    return _step(whales, catch, {"r": p["r"], "K": p["K_t"]})


def _lognormal(abundance: dict, row: dict, p: dict) -> Any:
    return dist.LogNormal(jnp.log(abundance["total"]), row["cv"])


@dataclass(frozen=True)
class Study:
    choice: Choice
    seed: int

    def model(self, *forms: str, more_catches: dict[str, Any] | None = None) -> jw.Model:
        writer = _Writer(self, frozenset(forms))
        settings = writer.settings()
        if more_catches is not None:
            settings |= {"catches": settings["catches"] | {"more": more_catches}, "projection": {}}
        model = jw.build(**settings)
        return model.fix(**writer.fixed) if writer.fixed and not writer.writes_constant else model

    def has(self, feature: str, *levels: str) -> bool:
        return self.choice[feature] in (levels or ("yes",))

    @cached_property
    def truth(self) -> dict[str, float]:
        rng = np.random.default_rng((self.seed, 0))
        return {"r": rng.uniform(0.04, 0.08) * self.growth_scale, "K": rng.uniform(3600, 4400)}

    @property
    def growth_scale(self) -> float:
        """With ages, r is a gain in births and not in whales."""
        return 3.0 if self.has("dynamics", "ages") else 1.0

    @cached_property
    def path(self) -> np.ndarray:
        """Roughly the true abundance, by year. The data need only be plausible."""
        numbers, K = [self.truth["K"]], self.truth["K"]
        for year in range(FIRST, LAST):
            growth = self.truth["r"] / self.growth_scale * (1 - (numbers[-1] / K) ** 2.39)
            numbers.append(numbers[-1] * (1 + growth) - 130 * (year in CATCH_YEARS))
        return np.array(numbers)


class _Writer:
    def __init__(self, study: Study, forms: frozenset[str]) -> None:
        self.study, self.has, self.forms = study, study.has, forms
        self.unit = SCALE if "scaled" in forms else 1.0
        self.weight = float(study.choice["weight"])
        self.area = {"area": "all"} if self.has("dynamics", "stocks", "ages") else {}
        self.parameters: dict[str, Any] = {}
        self.solves = self.has("backwards") and "forwards" not in forms
        name = study.choice["fixing"]
        self.fixed = {name: study.truth[name] * (self.unit if name == "K" else 1)} if name in study.truth else {}
        # Fixing a K that is solved for also turns its target into limits, which a plain number would not.
        self.writes_constant = "constant" in forms and not (self.solves and name == "K")

    def settings(self) -> dict[str, Any]:
        unit = self.unit
        self.parameters["r"] = {"prior": "uniform", "bounds": [0.01, 0.12 * self.study.growth_scale]}
        if self.solves:
            self.parameters["N_target"] = {"prior": "log-uniform", "bounds": [1000 * unit, 7000 * unit]}
        else:
            self.parameters["K"] = {"prior": "log-uniform", "bounds": [2500 * unit, 9000 * unit]}
        inline = {"kind": "depletion", "year": LAST}
        settings = {
            "years": [FIRST, LAST],
            "dynamics": self._dynamics(),
            "catches": {"landed": self._catches()},
            "observations": self._observations(),
            "derived": {
                "ending": inline,
                "Nmin": {"kind": "minimum"},
                "surplus": {"kind": "replacement_yield", "year": LATE_SURVEY},
            },
            "projection": {
                "years": [PROJECTED_FROM, LAST],
                **self._ground(),
                "objectives": {
                    "named": {"quantity": "ending", "above": 0.6},
                    "inline": {"quantity": inline, "above": 0.6},
                },
            }
            | ({} if self.has("multiplier", "none") else {"multiplier": MULTIPLIER}),
            "management": {"surveys": ["survey"], "cycle": 1, "catches": "killed"},
            "trial": {
                "years": [PROJECTED_FROM, LAST],
                "component": "total",
                "relative_to": "start",
                "objectives": {"named": {"quantity": "ending", "above": 0.6}},
            },
            "run": {"steps": ["fit"]},
        }
        if self.solves:
            settings["backwards"] = {"K": {"target": "N_target", "year": TARGET_YEAR}}
        if self.has("expressions") and not self._inline:
            years = np.arange(FIRST, LAST + 1)
            settings["covariates"] = {"food": {"table": pd.DataFrame({"year": years, "value": abs(years - 2008)})}}
            settings["formulas"] = {"K_t": self._capacity("food")}
        if self.has("process error") and self.has("expressions"):
            settings["random"] = {"e": {"years": [FIRST + 1, LAST], "correlation": 0.5}}
        elif self.has("process error"):
            settings["process_error"] = {"sigma": 0.03}
        if self.has("limits"):
            self.parameters["floor"] = 0.75 * self.study.path.min() * unit
            settings["limits"] = {"Nmin": {"above": "floor"}}
        return settings | {"parameters": self.parameters | (self.fixed if self.writes_constant else {})}

    @property
    def _inline(self) -> bool:
        return "inline" in self.forms

    def _capacity(self, food: str) -> str:
        return f"K * exp(0.01 * ({food} - 7){' + 0.1 * e' * self.has('process error')})"

    def _ground(self) -> dict[str, Any]:
        return {"stocks": {"area": "feeding"}, "ages": {"area": "west"}}.get(self.study.choice["dynamics"], {})

    def _dynamics(self) -> dict[str, Any]:
        varying = self.has("expressions")
        K = "K" if not varying else self._capacity("abs(year - 2008)") if self._inline else "K_t"
        logistic = {"kind": "logistic", "r": "r", "K": K, "z": 2.39}
        following = f"N + r * N * (1 - (N / ({K})) ** 2.39) - catch"
        own = {
            "equations": {"kind": "equations", "states": {"N": {"initial": "K", "next": following}}},
            "own": {"kind": "custom", "initial": _initial, "step": _varying_step if varying else _step},
        }
        if self.has("dynamics", "stocks", "ages"):
            self.parameters["K_east"] = 400 * self.unit
        by_area = {"west": K, "east": "K_east"}
        return {
            "logistic": logistic,
            "stocks": logistic | {"stocks": list(by_area), "K": by_area, "grounds": {"feeding": list(by_area)}},
            "two-sex": logistic | {"kind": "two-sex", "births": "regulated", "survival": 0.95},
            "ages": logistic
            | {"kind": "age-structured", "areas": list(by_area), "K": by_area, "mortality": 0.05}
            | {"maturity_age": 3, "recruitment_age": 2, "movement": [{"from": "east", "to": "west", "rate": 0.1}]},
            **(dict.fromkeys(own, logistic) if "built-in" in self.forms else own),
        }[self.study.choice["dynamics"]]

    def _catches(self) -> dict[str, Any]:
        catch = np.full(len(CATCH_YEARS), 60.0 if self.has("observation", "sex-ratio") else 110.0) * self.unit
        keys: dict[str, Any] = self._ground() | (
            {"female_share": 0.5} if self.has("dynamics", "two-sex", "ages") else {}
        )
        if self.has("multiplier", "number"):
            keys |= {} if "multiplied" in self.forms else {"multiplier": MULTIPLIER}
            catch = catch * (MULTIPLIER if "multiplied" in self.forms else 1)
        elif self.has("multiplier", "periods"):
            if "multiplied" in self.forms and not self.has("observation", "tags"):
                catch = catch * np.where(CATCH_YEARS <= 2008, 1.4, 1)
            else:
                self.parameters["lost"] = 1.4
                keys["periods"] = [{"years": [FIRST, 2008], "multiplier": "lost"}]
        return keys | {"table": pd.DataFrame({"year": CATCH_YEARS, "catch": catch})}

    def _observations(self) -> dict[str, Any]:
        kind = self.study.choice["observation"]
        survey = self._series(1, np.array([2003, 2011, LATE_SURVEY]), 0.12, self.unit)
        observations = {
            "survey": {"kind": "survey", "table": survey.rename(columns={"value": "estimate"}), **self.area},
            "seen": getattr(self, f"_{kind.replace('-', '_')}")(),
        }
        return observations | ({} if self.has("closed forms", "none") else {"cpue": self._cpue()})

    def _series(self, stream: int, years: np.ndarray, cv: float, q: float) -> pd.DataFrame:
        errors = cv * np.random.default_rng((self.study.seed, stream)).standard_normal(len(years))
        return pd.DataFrame({"year": years, "value": q * self.study.path[years - FIRST] * np.exp(errors), "cv": cv})

    def _section(self, kind: str, table: pd.DataFrame, *, known_variance: bool = False, **keys: Any) -> dict[str, Any]:
        """With the weight and the range of years, each in the form that is asked for."""
        if known_variance and "variance" in self.forms:
            table = table.assign(cv=table["cv"] / np.sqrt(self.weight)) if "cv" in table else table
        else:
            keys["weight"] = self.weight
        if self.has("years", "range") and "uncut" not in self.forms:
            if "dropped" in self.forms and kind != "sex-ratio":
                table = table[table["recapture_year" if "recapture_year" in table else "year"] <= CUT]
                keys |= {"last_year": CUT} if kind == "tags" else {}
            else:
                keys["years"] = [FIRST, CUT]
        return {"kind": kind, "table": table, **keys}

    def _closed(self, key: str, labels: tuple[str, ...]) -> dict[str, Any]:
        if "parameter" not in self.forms:
            return {}
        self.parameters |= {f"{key}_{label}": WIDE | {"start": 0.1} for label in labels}
        return {key: {label: f"{key}_{label}" for label in labels}}

    def _cpue(self) -> dict[str, Any]:
        table, keys = self._series(2, DATA_YEARS, 0.15, 0.01), self._closed("q", ("cpue",)) | self.area
        if self.has("closed forms", "q and sigma"):
            table, keys = table.drop(columns="cv"), keys | self._closed("sigma", ("cpue",))
        if self.has("closed forms", "q, free variance"):
            self.parameters["extra"] = {"prior": "uniform", "bounds": [0, 0.1]}
            table, keys = table.assign(cv=0.05), keys | {"additional_variance": "extra"}
        return self._section("index", table, known_variance=self.has("closed forms", "q"), **keys)

    def _survey(self) -> dict[str, Any]:
        table = self._series(3, DATA_YEARS, 0.2, self.unit).rename(columns={"value": "estimate"})
        return self._section("survey", table, known_variance=True, **self.area)

    def _index(self) -> dict[str, Any]:
        self.parameters["q"] = {"prior": "log-uniform", "bounds": [0.1, 2]}
        table = self._series(3, DATA_YEARS, 0.2, 0.5 * self.unit)
        return self._section("index", table, known_variance=True, q="q", **self.area)

    def _correlated(self) -> dict[str, Any]:
        table = pd.concat([self._series(3 + i, DATA_YEARS, 0.2, 0.1).assign(series=s) for i, s in enumerate("ab")])
        covariance = np.array([[0.04, 0.02], [0.02, 0.05]]) / (self.weight if "variance" in self.forms else 1)
        matrix = pd.DataFrame({"series": ["a", "b"], "a": covariance[0], "b": covariance[1]})
        keys = {"covariance": {"table": matrix}} | self._closed("q", ("a", "b")) | self.area
        return self._section("index", table.drop(columns="cv"), known_variance=True, **keys)

    def _measurement(self) -> dict[str, Any]:
        if "built-in" in self.forms:
            return self._survey()
        keys = {"distribution": "lognormal", "median": "total", "log_sd": "cv"} | self.area
        return self._section("measurement", self._series(3, DATA_YEARS, 0.2, self.unit), known_variance=True, **keys)

    def _own(self) -> dict[str, Any]:
        # A weight on a distribution of one's own cannot be simulated, so there it has no built-in equal.
        if "built-in" in self.forms and self.weight == 1:
            return self._survey()
        keys = {"distribution": _lognormal, "covariates": ["cv"]} | self.area
        return self._section("custom", self._series(3, DATA_YEARS, 0.2, self.unit), **keys)

    def _capture_recapture(self) -> dict[str, Any]:
        years, rng = DATA_YEARS[3:], np.random.default_rng((self.study.seed, 3))
        first, second = (years[rows] for rows in np.triu_indices(len(years), 1))
        expected = 150**2 * np.exp(-0.05 * (second - first)) / self.study.path[second - FIRST]
        table = pd.DataFrame({"capture_year": first, "recapture_year": second, "recaptures": rng.poisson(expected)})
        captures = {"table": pd.DataFrame({"year": years, "captured": 150 * np.sqrt(self.unit)})}
        return self._section("capture-recapture", table, captures=captures, mortality=0.05, **self.area)

    def _tags(self) -> dict[str, Any]:
        years, rng = np.repeat(np.arange(2006, 2019), 2), np.random.default_rng((self.study.seed, 3))
        expected = 150 * 0.9 ** (years - 2005) * 110 / self.study.path[years - FIRST]
        table = pd.DataFrame({"year": years, "sex": ["F", "M"] * 13, "recaptures": rng.poisson(expected)})
        releases = {"table": pd.DataFrame({"year": [2005], "area": "west", "marked": 300})}
        # Whales that are lost are like landed ones whose marks go unseen.
        seen = 1 / MULTIPLIER if "multiplied" in self.forms and self.has("multiplier", "number") else 1.0
        table = table.assign(marked_in="west", recaptured_in="west")
        return self._section("tags", table, releases=releases, detection=seen)

    def _sex_ratio(self) -> dict[str, Any]:
        females = np.random.default_rng((self.study.seed, 3)).binomial(40, 0.55, len(CATCH_YEARS))
        table = pd.DataFrame({"year": CATCH_YEARS, "fishery": "shore", "catch": 50 * self.unit})
        table = table.assign(sampled_female=females, sampled_male=40 - females)
        self.parameters["selectivity"] = {"prior": "log-uniform", "bounds": [0.3, 3]}
        fisheries = {"shore": {"selectivity": "selectivity", **self._ground()}}
        return self._section("sex-ratio", table, likelihood="schweder", fisheries=fisheries)
