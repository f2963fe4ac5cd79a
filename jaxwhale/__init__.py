"""Differentiable assessment of whale populations.

The names in `__all__` are the public interface. The sub-packages are internal and may change.
"""

import importlib as _importlib
import typing as _typing

from jaxwhale import _runtime
from jaxwhale._version import __version__
from jaxwhale.errors import AssessmentError, InputError, UntrustedWarning

_runtime.configure()

if _typing.TYPE_CHECKING:
    from jaxwhale.api.bounds import Bounds, bounds
    from jaxwhale.api.check import Check, check
    from jaxwhale.api.compare import Comparison, compare
    from jaxwhale.api.coverage import Coverage, coverage
    from jaxwhale.api.density import LogDensity
    from jaxwhale.api.diagnose import Diagnosis, diagnose
    from jaxwhale.api.fit import Fit, fit
    from jaxwhale.api.limit import CatchLimit, limit
    from jaxwhale.api.model import Model, build, load
    from jaxwhale.api.profile import Profile, profile
    from jaxwhale.api.project import Projection, project
    from jaxwhale.api.sample import Posterior, sample
    from jaxwhale.api.saved import load_result
    from jaxwhale.api.trial import Trial, trial
    from jaxwhale.api.tune import Tuning, tune
    from jaxwhale.numerics.batch_mode import batching
    from jaxwhale.report.run import run
    from jaxwhale.report.writing import Report

# Imported on first use, so that the command line starts without JAX.
_HOMES = {
    "api.bounds": ("Bounds", "bounds"),
    "api.check": ("Check", "check"),
    "api.compare": ("Comparison", "compare"),
    "api.coverage": ("Coverage", "coverage"),
    "api.density": ("LogDensity",),
    "api.diagnose": ("Diagnosis", "diagnose"),
    "api.fit": ("Fit", "fit"),
    "api.limit": ("CatchLimit", "limit"),
    "api.model": ("Model", "build", "load"),
    "api.profile": ("Profile", "profile"),
    "api.project": ("Projection", "project"),
    "api.sample": ("Posterior", "sample"),
    "api.saved": ("load_result",),
    "api.trial": ("Trial", "trial"),
    "api.tune": ("Tuning", "tune"),
    "numerics.batch_mode": ("batching",),
    "report.run": ("run",),
    "report.writing": ("Report",),
}

__all__ = [
    "AssessmentError",
    "Bounds",
    "CatchLimit",
    "Check",
    "Comparison",
    "Coverage",
    "Diagnosis",
    "Fit",
    "InputError",
    "LogDensity",
    "Model",
    "Posterior",
    "Profile",
    "Projection",
    "Report",
    "Trial",
    "Tuning",
    "UntrustedWarning",
    "__version__",
    "batching",
    "bounds",
    "build",
    "check",
    "compare",
    "coverage",
    "diagnose",
    "fit",
    "limit",
    "load",
    "load_result",
    "profile",
    "project",
    "run",
    "sample",
    "trial",
    "tune",
]


def __getattr__(name: str) -> _typing.Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_importlib.import_module(f"jaxwhale.{home}"), name)
    raise AttributeError(f"module 'jaxwhale' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
