"""Race each job against its peer, and report how many times faster jaxwhale is."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import ROOT, machine
from benchmarks.races import DisagreementError, MissingPeerError, Races, Side

TARGETS = {"gradient": 4, "gradient_lean_peer": 1, "fit": 4, "first_fit": 8, "second_fit": 3, "nuts": 3, "sir": 5}
TARGETS |= {"bootstrap": 100, "laplace_100": 2, "laplace_1000": 2, "state_space_nuts": 3, "trial": 2}


def figures(side: Side) -> dict[str, Any]:
    measured = {
        key: float(np.median(side.lines[key])) if key in side.lines else None
        for key in ("peak_mb", "cores", "compile_s")
    }
    return {"median": float(np.median(side.samples)), "least": min(side.samples), "most": max(side.samples)} | measured


def describe(label: str, side: dict[str, Any], unit: str) -> str:
    compiling = "included" if side["compile_s"] is None else f"{side['compile_s']:.1f} s"
    return (
        f"    {label}: {side['median']:.4g} {unit} ({side['least']:.4g} to {side['most']:.4g}); "
        f"{side['peak_mb']:.0f} MB, {side['cores']:.1f} cores, compiling {compiling}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(TARGETS)}; by default all")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--repeats", type=int, default=3, help="of the jobs that take minutes")
    parser.add_argument("--build", type=Path, default=ROOT / "build/peers", help="where the peers are compiled")
    options = parser.parse_args()
    if unknown := set(options.names) - set(TARGETS):
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    options.build.mkdir(parents=True, exist_ok=True)
    races, out = Races(options.build.resolve(), options.repeats), sys.stderr if options.json else sys.stdout
    report: dict[str, Any] = {"machine": machine(), "ratios": {}, "details": {}, "missing": {}, "disagreements": {}}
    print(report["machine"], file=out)
    for name in options.names or TARGETS:
        try:
            race = getattr(races, name)()
        except (MissingPeerError, DisagreementError) as error:
            missing = isinstance(error, MissingPeerError)
            report["missing" if missing else "disagreements"][name] = str(error)
            print(f"{name}: {'the peer is missing' if missing else 'the answers differ'}: {error}", file=out)
            continue
        report["ratios"][name] = race.ratio
        sides = {"ours": figures(race.ours), "peer": figures(race.peer)}
        report["details"][name] = {"unit": race.unit, "target": TARGETS[name]} | sides
        verdict = "met" if race.ratio >= TARGETS[name] else "MISSED"
        print(f"{name}: {race.ratio:.2f} times faster (target {TARGETS[name]}, {verdict})", file=out)
        print(*(describe(label, side, race.unit) for label, side in sides.items()), sep="\n", file=out, flush=True)
    if options.json:
        print(json.dumps(report, indent=1))
    return 1 if report["disagreements"] else 0


if __name__ == "__main__":
    sys.exit(main())
