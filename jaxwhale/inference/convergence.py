"""The only module that touches ArviZ, whose interface differs between versions 0.23 and 1."""

import warnings
from functools import cache
from typing import Any

import numpy as np


@cache
def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces version 1 on import
        import arviz
    return arviz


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
