"""The four-area likelihood as plain loops over all sixteen ages, straight from the paper's equations."""

import csv
from functools import cache

import numpy as np

from jaxwhale.io.catalogue import bundled

AREAS = ["EG", "WI", "EI", "FE"]
FIRST, LAST = 1883, 2005
RECRUITED_AT = {"F": 4, "M": 5}
PAPER = {"K_EG": 7994, "K_WI": 6090, "K_EI": 3606, "K_FE": 2033, "r": 0.132, "lambda_1": 0.035, "lambda_3": 0.0001}


@cache
def rows(name):
    with (bundled()["egi-fin"].parent / name).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def movement(p, sex):
    east = [p.get(f"lambda_{i}_{'female' if sex == 'F' else 'male'}", p.get(f"lambda_{i}", 0.2)) for i in (1, 2, 3)]
    matrix = np.zeros((4, 4))
    for k, rate in enumerate(east):
        matrix[k, k + 1] = rate
        matrix[k + 1, k] = rate * p[f"K_{AREAS[k]}"] / p[f"K_{AREAS[k + 1]}"]
    return matrix + np.diag(1 - matrix.sum(1))


def project(p, overall=False):
    """Numbers {sex: [year, age, area]} and harvest rates {sex: [year, area]}. Nothing guards against a crash."""
    s, K = np.exp(-p.get("M", 0.04)), np.array([p[f"K_{area}"] for area in AREAS])
    catch = {sex: np.zeros((LAST - FIRST + 1, 4)) for sex in "FM"}
    for row in rows("catches.csv"):
        catch[row["sex"]][int(row["year"]) - FIRST, AREAS.index(row["area"])] = float(row["catch"])
    N = {sex: np.zeros((LAST - FIRST + 2, 16, 4)) for sex in "FM"}
    F = {sex: np.zeros((LAST - FIRST + 1, 4)) for sex in "FM"}
    for sex in "FM":
        N[sex][0] = np.outer(s ** np.arange(16), K * (1 - s) / (s**4 + s**5))
        N[sex][0, 15] /= 1 - s
    moves = {sex: movement(p, sex) for sex in "FM"}
    for t in range(LAST - FIRST + 1):
        recruited = N["F"][t, 4:].sum(0) + N["M"][t, 5:].sum(0)
        density = recruited.sum() / K.sum() if overall else recruited / K
        calves = 0.5 * N["F"][t, 10:].sum(0) * (2 * (1 - s) / s**10 + p["r"] * (1 - np.abs(density) ** 1.98))
        for sex, age in RECRUITED_AT.items():
            after = N[sex][t].copy()
            after[age:] = after[age:] @ moves[sex]
            F[sex][t] = catch[sex][t] / after[age:].sum(0)
            after[age:] *= 1 - F[sex][t]
            N[sex][t + 1] = np.vstack([calves, s * after[:14], s * (after[14] + after[15])])
    return N, F


def components(p, overall=False, surveys="abundance.csv"):
    N, F = project(p, overall)
    by_sex = {sex: N[sex][:, age:].sum(1) for sex, age in RECRUITED_AT.items()}
    recruited, one_plus = by_sex["F"] + by_sex["M"], (N["F"] + N["M"])[:, 1:].sum(1)
    nll = {"marks": marks(p, by_sex, F), "surveys": 0.0}
    for row in rows(surveys):
        predicted = sum(one_plus[int(row["year"]) - FIRST, AREAS.index(area)] for area in row["area"].split("+"))
        nll["surveys"] += (np.log(float(row["estimate"]) / predicted) / float(row["cv"])) ** 2
    errors = {}
    for row in rows("cpue.csv"):
        year = int(row["year"])
        ratio = float(row["cpue"]) / recruited[year - FIRST, AREAS.index(row["area"])]
        errors.setdefault(row["series"], {})[year] = np.log(ratio)
    errors = {
        name: {y: e - np.mean(list(series.values())) for y, e in series.items()} for name, series in errors.items()
    }
    nll["cpue_early"] = sum(
        e**2 / (2 * sd**2) for name, sd in (("cpue5", 0.272), ("cpue6", 0.366)) for e in errors[name].values()
    )
    covariance = {row["series"]: row for row in rows("cpue_covariance.csv")}
    nll["cpue_late"] = 0.0
    for year in range(1962, 1988):
        present = [name for name in covariance if year in errors[name]]
        e = np.array([errors[name][year] for name in present])
        nll["cpue_late"] += 0.5 * e @ np.linalg.solve([[float(covariance[a][b]) for b in present] for a in present], e)
    return nll


def marks(p, recruited, F):
    xi, kept = p.get("xi", 1.0), np.exp(-p.get("M", 0.04) - p.get("tau", 0.0))
    placed = {
        (int(r["year"]), r["area"]): float(r["marked"]) - float(r["same_season_recaptures"]) / xi
        for r in rows("marks.csv")
    }
    found = {(int(r["year"]), r["marked_in"], r["sex"]): float(r["recaptures"]) for r in rows("recaptures.csv")}
    nll = 0.0
    for sex in "FM":
        moves = movement(p, sex)
        for v, origin in enumerate(AREAS[:3]):
            at_large = np.zeros(4)
            for year in range(1965, 1990):
                t = year - FIRST
                if expected := xi * at_large[1] * F[sex][t, 1]:
                    nll += expected - found.get((year, origin, sex), 0) * np.log(expected)
                at_large[v] += (
                    placed.get((year, origin), 0) * recruited[sex][t, v] / (recruited["F"] + recruited["M"])[t, v]
                )
                at_large = at_large @ moves * (1 - F[sex][t]) * kept
    return nll
