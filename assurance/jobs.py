"""All the work on one study, in one process, so that the jobs share its compiled code."""

import time
from typing import NamedTuple

import pandas as pd

from assurance.awkward import AwkwardStock
from assurance.awkward_checks import AWKWARD_CHECKS, examine_awkward
from assurance.calibration import calibrate
from assurance.equivalences import CHECKS, examine
from assurance.findings import Finding
from assurance.studies import Study


class Done(NamedTuple):
    study: Study | AwkwardStock
    findings: list[Finding]
    trials: pd.DataFrame | None
    seconds: float


def work(study: Study | AwkwardStock, checks: tuple[str, ...], trials: int) -> Done:
    """Of `checks`, those are run that apply to this kind of study."""
    start = time.monotonic()
    if isinstance(study, AwkwardStock):
        findings = examine_awkward(study, tuple(check for check in checks if check in AWKWARD_CHECKS))
        return Done(study, findings, None, time.monotonic() - start)
    findings, calibrated = examine(study, tuple(check for check in checks if check in CHECKS)), None
    try:
        calibrated = calibrate(study, trials) if trials else None
    except Exception as error:
        findings.append(Finding("calibration", "FAILS", f"{type(error).__name__}: {error}"))
    return Done(study, findings, calibrated, time.monotonic() - start)
