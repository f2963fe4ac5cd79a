"""python -m assurance [combinations] [calibration]. Neither is quick; docs/assurance.md has the results."""

import argparse
import os
import sys
from collections import Counter
from functools import partial
from multiprocessing import get_context

os.environ["TQDM_DISABLE"] = "1"

import jaxwhale  # noqa: F401 (its settings must precede JAX's backend)

# isort: split
from assurance import calibration
from assurance.equivalences import CHECKS
from assurance.features import covering, describe
from assurance.jobs import work
from assurance.studies import Study


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m assurance")
    parser.add_argument("jobs", nargs="+", choices=("combinations", "calibration"))
    parser.add_argument("--seed", type=int, default=0, help="each seed has other studies and other data")
    parser.add_argument("--study", type=int, action="append", help="only the study of this number (repeat for more)")
    parser.add_argument("--check", action="append", choices=CHECKS, help="combinations: only this (repeat for more)")
    parser.add_argument(
        "--trials",
        type=int,
        default=8,
        help="calibration: simulated data sets for each study",
    )
    given = parser.parse_args()
    studies = [Study(choice, 1000 * given.seed + number) for number, choice in enumerate(covering(given.seed))]
    studies = [studies[number] for number in given.study] if given.study else studies
    checks = tuple(given.check or CHECKS) if "combinations" in given.jobs else ()
    job = partial(work, checks=checks, trials=given.trials if "calibration" in given.jobs else 0)
    slowest_first = sorted(
        studies, key=lambda study: (not study.has("process error"), not study.has("dynamics", "ages"))
    )
    outcomes, calibrated = Counter[str](), []
    # Compiled code is never freed, so a process does only a few studies.
    with get_context("spawn").Pool(maxtasksperchild=3) as pool:
        for study, findings, trials, seconds in pool.imap_unordered(job, slowest_first):
            print(f"{study.seed % 1000}: {describe(study.choice)} ({seconds:.0f} s)", flush=True)
            outcomes.update(finding.outcome for finding in findings)
            for finding in findings:
                if finding.outcome != "holds":
                    print(f"    {finding.outcome}: {finding.check}: {finding.detail}", flush=True)
            calibrated += [(study, trials)] * (trials is not None)
    if calibrated:
        print(calibration.table(calibrated))
    print(f"{len(studies)} studies: {', '.join(f'{count} {outcome}' for outcome, count in outcomes.items())}")
    return int(outcomes["FAILS"] > 0)


if __name__ == "__main__":
    sys.exit(main())
