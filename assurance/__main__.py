"""python -m assurance [combinations] [awkward] [calibration]. None is quick; docs/assurance.md has the results."""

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
from assurance.awkward import TRAITS, AwkwardStock, awkward_choices
from assurance.awkward_checks import AWKWARD_CHECKS
from assurance.equivalences import CHECKS
from assurance.features import FEATURES, covering, describe
from assurance.jobs import work
from assurance.studies import Study


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m assurance")
    parser.add_argument("jobs", nargs="+", choices=("combinations", "awkward", "calibration"))
    parser.add_argument("--seed", type=int, default=0, help="each seed has other studies and other data")
    parser.add_argument("--study", type=int, action="append", help="only the study of this number (repeat for more)")
    parser.add_argument(
        "--check", action="append", choices=CHECKS + AWKWARD_CHECKS, help="only this check (repeat for more)"
    )
    parser.add_argument(
        "--trials",
        type=int,
        default=8,
        help="calibration: simulated data sets for each study",
    )
    given = parser.parse_args()

    def chosen(kind: type, choices: list[dict[str, str]]) -> list:
        numbers = [number for number in range(len(choices)) if not given.study or number in given.study]
        return [kind(choices[number], 1000 * given.seed + number) for number in numbers]

    studies = chosen(Study, covering(given.seed)) if {"combinations", "calibration"} & set(given.jobs) else []
    studies.sort(key=lambda study: (not study.has("process error"), not study.has("dynamics", "ages")))  # slowest first
    studies += chosen(AwkwardStock, awkward_choices(given.seed)) if "awkward" in given.jobs else []
    checks = (*(CHECKS if "combinations" in given.jobs else ()), *AWKWARD_CHECKS)
    checks = tuple(check for check in checks if not given.check or check in given.check)
    job = partial(work, checks=checks, trials=given.trials if "calibration" in given.jobs else 0)
    outcomes, calibrated = Counter[str](), []
    # Compiled code is never freed, so a process does only a few studies.
    with get_context("spawn").Pool(min(os.cpu_count() or 1, len(studies)), maxtasksperchild=3) as pool:
        for study, findings, trials, seconds in pool.imap_unordered(job, studies):
            label = describe(study.choice, TRAITS if isinstance(study, AwkwardStock) else FEATURES)
            print(f"{study.seed % 1000}: {label} ({seconds:.0f} s)", flush=True)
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
