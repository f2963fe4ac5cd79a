"""The outcome of one comparison, and the running of a study's checks."""

import warnings
from typing import Any, NamedTuple

import numpy as np

import jaxwhale as jw


class Finding(NamedTuple):
    check: str
    outcome: str  # holds, untrusted (the result says so itself, and is not compared) or FAILS
    detail: str = ""


def same(check: str, ours: Any, theirs: Any, rel: float = 1e-4, tol: float = 0.0) -> Finding:
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    holds = ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=rel, atol=tol, equal_nan=True)
    return Finding(check, "holds") if holds else Finding(check, "FAILS", f"{ours.ravel()[:8]} != {theirs.ravel()[:8]}")


def true(check: str, holds: Any, detail: Any = "") -> Finding:
    return Finding(check, "holds") if holds else Finding(check, "FAILS", str(detail))


def if_trusted(finding: Finding, *results: Any) -> Finding:
    problems = [problem for result in results for problem in result.problems]
    return Finding(finding.check, "untrusted", problems[0]) if problems else finding


def findings_of(checker: Any, checks: tuple[str, ...]) -> list[Finding]:
    """Run the checker's methods of those names. An error is a finding too, and does not stop the other checks."""
    found = []
    with warnings.catch_warnings(action="ignore", category=jw.UntrustedWarning):
        for check in checks:
            try:
                found += getattr(checker, check)()
            except Exception as error:
                found.append(Finding(check, "FAILS", f"{type(error).__name__}: {error}"))
    return found
