"""The only module that touches ArviZ, whose interface differs between versions 0.23 and 1."""

import importlib
import sys
import threading
from functools import cache
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any

import numpy as np

_IMPORTING = threading.Lock()


@cache
def _arviz() -> Any:
    with _IMPORTING:
        if "arviz" not in sys.modules and version("arviz").startswith("0."):
            _import_without_the_notice()
        return importlib.import_module("arviz")


def _import_without_the_notice() -> None:
    """On import, ArviZ 0.23 announces version 1 and notes the date under the user's home. It fails if it cannot, or if
    two processes do so at once. It skips both only if its preview module lists the parts of version 1."""
    stand_in: Any = SimpleNamespace(info="arviz_base available, arviz_stats available, arviz_plots available")
    sys.modules["arviz.preview"] = stand_in
    try:
        importlib.import_module("arviz")
    finally:
        del sys.modules["arviz.preview"]
    importlib.import_module("arviz.preview")


def ess_and_r_hat(draws: np.ndarray) -> tuple[float, float]:
    """Bulk ESS and rank-normalised split R-hat of draws [chain, draw]. NaN for a quantity that does not vary."""
    if not np.isfinite(draws).all() or np.ptp(draws) <= 1e-9 * np.abs(draws).max():
        return np.nan, np.nan
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(_arviz().ess(draws, method="bulk")), float(_arviz().rhat(draws))


def to_arviz(groups: dict[str, dict[str, np.ndarray]], coords: dict[str, Any], dims: dict[str, list[str]]) -> Any:
    arviz = _arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
