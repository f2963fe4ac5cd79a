"""python -m assurance combinations|calibration. Neither is quick; docs/assurance.md has the results."""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from multiprocessing import get_context
from typing import Any

os.environ["TQDM_DISABLE"] = "1"

import jaxwhale  # noqa: F401 (its settings must precede JAX's backend)

# isort: split
from assurance import calibration
from assurance.equivalences import CHECKS, examine
from assurance.features import covering, describe
from assurance.studies import Study


def _each(job: Callable[..., Any], studies: list[Study], argument: Any) -> Iterator[tuple[Study, Any]]:
    """Compiled code is never freed, so a process does only a few studies."""
    with get_context("spawn").Pool(maxtasksperchild=3) as pool:
        waiting = [pool.apply_async(job, (study, argument)) for study in studies]
        yield from ((study, result.get()) for study, result in zip(studies, waiting, strict=True))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m assurance")
    parser.add_argument("job", choices=("combinations", "calibration"))
    parser.add_argument("--seed", type=int, default=0, help="each seed has other studies and other data")
    parser.add_argument("--study", type=int, action="append", help="only the study of this number (repeat for more)")
    parser.add_argument("--check", action="append", choices=CHECKS, help="combinations: only this (repeat for more)")
    parser.add_argument("--trials", type=int, default=40, help="calibration: simulated data sets for each study")
    given = parser.parse_args()
    studies = [Study(choice, 1000 * given.seed + number) for number, choice in enumerate(covering(given.seed))]
    studies = [studies[number] for number in given.study] if given.study else studies
    if given.job == "calibration":
        made = []
        for study, rows in _each(calibration.calibrate, studies, given.trials):
            print(f"{study.seed % 1000}: {describe(study.choice)}", file=sys.stderr, flush=True)
            made.append((study, rows))
        print(calibration.table(made))
        return 0
    outcomes = Counter[str]()
    for study, findings in _each(examine, studies, tuple(given.check or CHECKS)):
        print(f"{study.seed % 1000}: {describe(study.choice)}", flush=True)
        outcomes.update(finding.outcome for finding in findings)
        for finding in findings:
            if finding.outcome != "holds":
                print(f"    {finding.outcome}: {finding.check}: {finding.detail}", flush=True)
    print(f"{len(studies)} studies: {', '.join(f'{count} {outcome}' for outcome, count in outcomes.items())}")
    return int(outcomes["FAILS"] > 0)


if __name__ == "__main__":
    sys.exit(main())
