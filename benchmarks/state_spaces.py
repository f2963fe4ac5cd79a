"""Simulated state-space studies: a long Schaefer series, and one in the form of JABBA's swordfish."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from jaxwhale import Model

START = {"r": 0.3, "K": 250.0, "q": 0.25, "sigma_obs": 0.1, "sigma_process": 0.05}
_BOUNDS = {"r": [0.01, 1.5], "K": [50, 2000], "q": [0.01, 2], "sigma_obs": [0.001, 1], "sigma_process": [0.001, 1]}
# Each fleet's first and last year, and its stated standard error.
_FLEETS = [(2005, 2012, 0.12), (1989, 1999, 0.01), (2000, 2015, 0.01), (1990, 2005, 0.02), (2006, 2015, 0.03)]
_FLEETS += [(2001, 2012, 0.45), (2004, 2015, 0.08)]
_SHAPE = 0.188


def schaefer_table(years: int) -> pd.DataFrame:
    rng, biomass, catches = np.random.default_rng(1), [250.0], []
    for year in range(years):
        catches.append(biomass[-1] * (0.13 + 0.11 * np.sin(year / 5)))
        grown = biomass[-1] + 0.3 * biomass[-1] * (1 - biomass[-1] / 250) - catches[-1]
        biomass.append(grown * np.exp(0.05 * rng.standard_normal()))
    cpue = 0.25 * np.array(biomass[:years]) * np.exp(0.1 * rng.standard_normal(years))
    return pd.DataFrame({"year": 1001 + np.arange(years), "catch": catches, "cpue": cpue})


def schaefer(table: pd.DataFrame, closed_q: bool = False, **sections: object) -> "Model":
    import jaxwhale as jw

    index = {"kind": "index", "table": table[["year", "cpue"]], "sigma": "sigma_obs"} | ({} if closed_q else {"q": "q"})
    settings = {
        "years": [int(table["year"].min()), int(table["year"].max())],
        "dynamics": {"kind": "logistic", "r": "r", "K": "K", "z": 1},
        "process_error": {"sigma": "sigma_process"},
        "catches": {"landed": {"table": table[["year", "catch"]]}},
        "observations": {"cpue": index},
        "parameters": {name: {"bounds": pair} for name, pair in _BOUNDS.items() if name != "q" or not closed_q},
    }
    return jw.build(**settings | sections)


def swordfish_tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Catches and indices. The harvest rate climbs to a peak in 1995, and then eases."""
    rng, years, biomass, catches = np.random.default_rng(1), np.arange(1950, 2016), [110_000.0], []
    for year in years:
        catches.append(biomass[-1] * np.interp(year, [1950, 1965, 1980, 1995, 2015], [0, 0.03, 0.05, 0.36, 0.3]))
        grown = biomass[-1] * (1 + 0.37 / _SHAPE * (1 - (biomass[-1] / 110_000) ** _SHAPE)) - catches[-1]
        biomass.append(grown * np.exp((0.01 if year < 1988 else 0.05) * rng.standard_normal()))
    rows = [
        (f"fleet{number}", year, 3e-5 * biomass[year - 1950] * np.exp(rng.normal(0, np.hypot(error, 0.21))), error)
        for number, (first, last, error) in enumerate(_FLEETS, 1)
        for year in range(first, last + 1)
    ]
    return pd.DataFrame({"year": years, "catch": catches}), pd.DataFrame(
        rows, columns=["series", "year", "value", "log_se"]
    )


def swordfish() -> "Model":
    import jaxwhale as jw

    (catches, indices), fleets = swordfish_tables(), range(1, len(_FLEETS) + 1)
    index = {
        "kind": "index",
        "table": indices,
        "q": {f"fleet{i}": f"q{i}" for i in fleets},
        "additional_variance": {f"fleet{i}": f"0.2 ** 2 + tau{i}" for i in fleets},
    }
    ceiling = {"distribution": "normal", "mean": "max(log(total / K), 0)", "sd": "1 / sqrt(1000)"}
    vague = {"prior": "inverse-gamma", "shape": 0.001, "scale": 0.001, "bounds": [1e-5, 100]}
    return jw.build(
        years=[1950, 2015],
        dynamics={"kind": "logistic", "r": f"r / {_SHAPE}", "K": "K", "z": _SHAPE, "initial": "psi * K"},
        process_error={"sigma": "where(year < 1988, 0.01, sqrt(process_variance))"},
        catches={"all": {"table": catches}},
        observations={
            "cpue": index,
            "ceiling": {
                "kind": "measurement",
                "table": pd.DataFrame({"year": catches["year"], "value": 0.0}),
                **ceiling,
            },
        },
        parameters={
            "r": {"prior": "lognormal", "log_mean": -0.8675, "log_sd": 0.37},
            "K": {"prior": "lognormal", "log_mean": 12.2061, "log_sd": 0.8326},
            "psi": {"prior": "lognormal", "log_mean": 0, "log_sd": 0.2464},
            "process_variance": {"prior": "inverse-gamma", "shape": 4, "scale": 0.01},
            **{f"q{i}": {"prior": "uniform", "bounds": [0, 0.0005]} for i in fleets},
            **{f"tau{i}": vague for i in fleets},
        },
        derived={"last": {"kind": "depletion", "year": 2015}},
    )
