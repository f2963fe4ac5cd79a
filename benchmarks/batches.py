"""What decides the speed of a batch on an accelerator, and its time on this device: `python -m benchmarks.batches`."""

import argparse
import json
import sys
import warnings
from collections.abc import Callable

import jaxwhale as jw  # before JAX, which must find its settings

# isort: split
import jax

from benchmarks.measure import emit, emit_peak_memory, machine, run_ours, seconds
from jaxwhale.api.bounds import deviance_test
from jaxwhale.numerics.batch_mode import metering

WIDTHS = (1, 64, 1024)
REPLICATES, ESS, STARTS = 1000, 10_000, 1024
DEPTH_TARGETS = {"minke-bootstrap": 200, "egi-fin-posterior": 10, "humpback-posterior": 10}  # at the last width
LEAST_USEFUL, SLOWEST = 0.5, 3.0

Job = Callable[[], object]


def bootstrap(width: int) -> tuple[Job, Job]:
    """A call that compiles, and the job. The one fit to the real data at this K is made beforehand."""
    test = deviance_test(jw.fit(jw.load("wg-minke-synthetic")), "K")
    test.held(20_000.0)
    return (lambda: test.simulate([20_000.0], REPLICATES, 1, 250, None, None),) * 2


def posterior(study: str, scenario: str, width: int) -> tuple[Job, Job]:
    model, chains = jw.load(study, scenario=scenario), max(width, 4)

    def job() -> None:
        made = jw.sample(model, chains=chains, min_ess=ESS, seed=1)
        if not made.trusted or made.summary()["ess"].min() < ESS:
            raise RuntimeError(f"The posterior fell short: {made}")

    def briefly() -> None:
        with warnings.catch_warnings(action="ignore", category=jw.UntrustedWarning):
            jw.sample(model, chains=chains, min_ess=0, warmup=100, draws=40, max_draws=40)

    return briefly, job


def fits(width: int) -> tuple[Job, Job]:
    model = jw.load("egi-fin")
    return (lambda: jw.fit(model, starts=STARTS if width > 1 else 2)), lambda: jw.fit(model, starts=STARTS)


JOBS: dict[str, Callable[[int], tuple[Job, Job]]] = {
    "minke-bootstrap": bootstrap,
    "egi-fin-posterior": lambda width: posterior("egi-fin", "bayesian", width),
    "humpback-posterior": lambda width: posterior("humpback-b", "model1", width),
    "egi-fin-starts": fits,
}


def measure(name: str, width: int) -> None:
    """Width 1 is the mode `loop`, on every core."""
    with jw.batching("loop") if width == 1 else jw.batching("vector", width=width):
        compiling, job = JOBS[name](width)
        compiling()
        with metering() as meter:
            emit(seconds=seconds(job))
    emit(**meter.cost._asdict())
    emit(device_mb=(jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0) / 2**20)
    emit_peak_memory()


def rows_of(name: str) -> list[dict]:
    rows: list[dict] = []
    for width in WIDTHS:
        row = {key: values[0] for key, values in run_ours("batches", "--measure", name, width).items()}
        first = rows[0] if rows else row
        row |= {"width": width, "useful_share": row["useful"] / row["launched"]}
        row |= {"times_shallower": first["depth"] / row["depth"], "times_slower": row["seconds"] / first["seconds"]}
        met = {
            "depth": width != WIDTHS[-1] or row["times_shallower"] >= DEPTH_TARGETS.get(name, 1),
            "useful lanes": row["useful_share"] >= LEAST_USEFUL,
            "time": row["times_slower"] <= SLOWEST,
        }
        rows.append(row | {"missed": [target for target, holds in met.items() if not holds]})
    return rows


def line(name: str, row: dict) -> str:
    memory = f"{row['peak_mb']:,.0f}" + (f" + {row['device_mb']:,.0f} on the device" if row["device_mb"] else "")
    cells = [name, f"{row['width']:,}", f"{row['depth']:,.0f}", f"1/{row['times_shallower']:.0f}"]
    cells += [f"{row['useful_share']:.0%}", f"{row['waits']:,.0f}", f"{row['seconds']:.3g}"]
    cells += [f"{row['times_slower']:.1f}×", memory, ", ".join(row["missed"])]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.batches", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(JOBS)}; by default all")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options = parser.parse_args()
    if unknown := set(options.names) - set(JOBS):
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    out, report = sys.stderr if options.json else sys.stdout, {}
    heads = [
        "Job",
        "Width",
        "Depth",
        "Of width 1",
        "Useful lanes",
        "Waits",
        "Seconds",
        "Of `loop`",
        "Peak MB",
        "Missed",
    ]
    print(machine(), f"| {' | '.join(heads)} |", "|---" * len(heads) + "|", sep="\n", file=out)
    for name in options.names or JOBS:
        report[name] = rows_of(name)
        print(*(line(name, row) for row in report[name]), sep="\n", file=out, flush=True)
    if options.json:
        print(json.dumps({"machine": machine(), "jobs": report}, indent=1))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        main()
