"""Our side of each benchmark, through the public API. It prints the same lines as the peers."""

import itertools
import shutil
import sys
from pathlib import Path

import jaxwhale as jw  # before JAX, which must find its settings

# isort: split
import jax
import numpy as np
import pandas as pd

from benchmarks import state_spaces
from benchmarks.measure import ROOT, emit, emit_peak_memory, timings

PUBLISHED = np.array([7994, 6090, 3606, 2033, 0.132, 0.035, 0.0001])
START = {"K_EG": 8000, "K_WI": 8000, "K_EI": 5000, "K_FE": 5000, "r": 0.1, "lambda_1": 0.02, "lambda_3": 0.01}
SIR_DRAWS = 409_600
REPLICATES = 2000


def gradient() -> None:
    model = jw.load("egi-fin")
    points = itertools.cycle([PUBLISHED, PUBLISHED * (1 + 1e-6)])
    emit(gradient_s=timings(lambda: model.nll_and_gradient(next(points)), calls=1000))
    nll, slopes = model.nll_and_gradient(PUBLISHED)
    emit(nll_at_published=nll, gradient_at_published=(slopes * PUBLISHED).tolist())  # the peer works in logs


def fit() -> None:
    model = jw.load("egi-fin")
    emit(fit_s=timings(lambda: jw.fit(model, starts=1, start=START), calls=20))
    first_fit()


def first_fit() -> None:
    fitted = jw.fit(jw.load("egi-fin"), starts=1, start=START)
    emit(fit_nll=fitted.nll, **{name: fitted.estimates[name] for name in START})


def nuts(repeats: str, study: str = "egi-fin") -> None:
    model, posteriors = state_spaces.swordfish() if study == "swordfish" else jw.load(study, scenario="bayesian"), []
    seeds = itertools.count()
    times = timings(lambda: posteriors.append(jw.sample(model, seed=next(seeds))), repeats=int(repeats))
    tables = [posterior.summary().loc[list(model.free)] for posterior in posteriors[1:]]
    emit(sampling_s=times, min_ess_bulk=[table["ess"].min() for table in tables])
    emit(**{f"median_{name}": [table.loc[name, "median"] for table in tables] for name in model.free})


def laplace(path: str) -> None:
    table = pd.read_csv(path)
    model = state_spaces.schaefer(table)
    emit(fit_s=timings(lambda: jw.fit(model, starts=1, start=state_spaces.START).abundance, calls=5))
    fitted = jw.fit(model, starts=1, start=state_spaces.START)
    emit(fit_nll=fitted.nll + len(table) / 2 * np.log(2 * np.pi), **fitted.estimates)
    emit(**{f"se_{name}": error for name, error in fitted.standard_errors.items()})
    emit(se_log_B=(fitted.abundance["standard_error"] / fitted.abundance["estimate"])[1:].tolist())


def sir() -> None:
    model, posteriors = jw.load("humpback-b", scenario="model1"), []

    def job() -> None:
        posteriors.append(jw.sample(model, method="sir", proposal="prior", min_ess=SIR_DRAWS, max_draws=SIR_DRAWS))

    emit(draws_per_s=[SIR_DRAWS / time for time in timings(job)])
    point, medians = {"r_B": 0.06, "N_target_gabon": 7196}, posteriors[-1].summary()["median"]
    emit(check_K=float(model.quantities(point)["K_B"]), check_nll=float(model.nll(point)))
    emit(median_r=medians["r_B"], median_K=medians["K_B"], median_N_2010=medians["N_2010_B"])


def bootstrap(folder: str, K: str, subset: str) -> None:
    """Also writes the first replicates for the peer. Their variances come from K itself, as in `Model.simulate`."""
    study = Path(shutil.copytree(ROOT / "data/wg-minke-synthetic", Path(folder, "study"), dirs_exist_ok=True))
    text = (study / "study.toml").read_text(encoding="utf-8")
    (study / "study.toml").write_text(text.replace("dispersion_at = 200000", f"dispersion_at = {K}"), encoding="utf-8")
    model, results = jw.load(study), []
    fitted = jw.fit(model)
    times = timings(lambda: results.append(jw.bounds(fitted, at=[float(K)], replicates=REPLICATES)))
    emit(
        replicates_per_s=[REPLICATES / time for time in times], deviance=results[0].deviances[0, : int(subset)].tolist()
    )
    emit(observed_deviance=results[0].grid["observed"][0])
    held = jw.fit(model.fix(K=float(K)))
    truth = {name: held.estimates.get(name, float(K)) for name in model.free}
    lines = ["replicate,year,fishery,sampled_female"]
    for number in range(int(subset)):
        females = model.simulate(truth, jax.random.fold_in(jax.random.key(0), number))["sex_ratio"]
        rows = zip(held.fitted["year"], held.fitted["series"], females.tolist(), strict=True)
        lines += [f"{number + 1},{year},{fishery},{count:.0f}" for year, fishery, count in rows]
    Path(folder, "replicates.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")


def trial() -> None:
    model, trials = jw.load("rmp-trials", scenario="F2-T1-D1"), []
    emit(trial_s=timings(lambda: trials.append(jw.trial(model, replicates=400)), repeats=3))
    emit(**{key: trials[-1].statistics["cla"][key] for key in ("catch_median", "final_median")})
    exact = jw.trial(jw.load("rmp-trials", scenario="F2-T1-D1-deterministic")).statistics["cla"]
    emit(check_catch=exact["catch_median"], check_final=exact["final_median"])
    emit(constants=model.summary()["value"][["A", "z", "K"]].tolist())


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (gradient, fit, first_fit, nuts, laplace, sir, bootstrap, trial)}
    jobs[sys.argv[1]](*sys.argv[2:])
    emit_peak_memory()
