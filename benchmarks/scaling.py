"""Time, compile time and memory at ten times the years, areas, draws and replicates: `python -m benchmarks.scaling`."""

import sys
from itertools import pairwise

import jaxwhale as jw  # before JAX, which must find its settings

# isort: split
import jax
import numpy as np
import pandas as pd

from benchmarks import state_spaces
from benchmarks.measure import emit, emit_peak_memory, run_ours, seconds, timings

SIZES = {"years": 120, "areas": 4, "effects": 400, "draws": 300_000, "replicates": 1000, "trial": 400}


def chain_of_areas(years: int, count: int) -> jw.Model:
    """An age-structured stock with a catch every year, and a survey every tenth, in every area."""
    areas = [f"A{i}" for i in range(count)]
    cells = pd.MultiIndex.from_product([range(1, years + 1), areas], names=["year", "area"]).to_frame(index=False)
    return jw.build(
        years=[1, years],
        dynamics={
            "kind": "age-structured",
            "areas": areas,
            "K": {area: f"K_{area}" for area in areas},
            "mortality": 0.04,
            "maturity_age": 10,
            "recruitment_age": 5,
            "r": "r",
            "z": 2,
            "movement": [{"from": a, "to": b, "rate": "rate"} for a, b in pairwise(areas)],
        },
        catches={"all": {"table": cells.assign(catch=30), "female_share": 0.5}},
        observations={
            "surveys": {"kind": "survey", "table": cells[cells["year"] % 10 == 0].assign(estimate=4000, cv=0.2)}
        },
        parameters={f"K_{area}": {"bounds": [1e3, 3e4]} for area in areas}
        | {n: {"bounds": [0.01, 0.3]} for n in ("r", "rate")},
    )


def measure(what: str, size: int) -> None:
    if what in ("years", "areas"):
        sizes = SIZES | {what: size}
        model = chain_of_areas(sizes["years"], sizes["areas"])
        gradient, point = jax.jit(jax.grad(model.nll)), model.summary()["value"].to_numpy()
        emit(seconds=np.median(timings(lambda: np.asarray(gradient(point)), calls=100)))
        return
    if what == "effects":
        model = state_spaces.schaefer(state_spaces.schaefer_table(size))
        emit(seconds=np.median(timings(lambda: jw.fit(model, starts=1, start=state_spaces.START))))
        return
    if what == "draws":
        model = jw.load("humpback-b")

        def job(size: int) -> object:
            return jw.sample(model, method="sir", proposal="prior", min_ess=size, max_draws=size)

    elif what == "trial":
        model = jw.load("rmp-trials")

        def job(size: int) -> object:
            return jw.trial(model, replicates=size)

    else:
        fit = jw.fit(jw.load("wg-minke-synthetic"))

        def job(size: int) -> object:
            return jw.bounds(fit, replicates=size)

    small = max(SIZES[what] // 20, 50)
    emit(compile_s=seconds(lambda: job(small)) - seconds(lambda: job(small)), seconds=seconds(lambda: job(size)))


def main() -> None:
    print(f"{'job':22}{'seconds':>12}{'compile s':>12}{'peak MB':>10}")
    for what, size in ((what, SIZES[what]) for what in sys.argv[1:] or SIZES):
        for factor in (1, 10):
            lines = run_ours("scaling", what, factor * size)
            time, compiling, memory = (lines[key][0] for key in ("seconds", "compile_s", "peak_mb"))
            print(f"{f'{factor * size:,} {what}':22}{time:12.4g}{compiling:12.1f}{memory:10.0f}", flush=True)


if __name__ == "__main__":
    if sys.argv[-1].isdigit():
        measure(sys.argv[1], int(sys.argv[2]))
        emit_peak_memory()
    else:
        main()
