"""All the work on one study, in one process, so that the jobs share its compiled code."""

import time
from typing import NamedTuple

import pandas as pd

from assurance.calibration import calibrate
from assurance.equivalences import Finding, examine
from assurance.studies import Study


class Done(NamedTuple):
    study: Study
    findings: list[Finding]
    trials: pd.DataFrame | None
    seconds: float


def work(study: Study, checks: tuple[str, ...], trials: int) -> Done:
    start, findings, calibrated = time.monotonic(), examine(study, checks), None
    try:
        calibrated = calibrate(study, trials) if trials else None
    except Exception as error:
        findings.append(Finding("calibration", "FAILS", f"{type(error).__name__}: {error}"))
    return Done(study, findings, calibrated, time.monotonic() - start)
