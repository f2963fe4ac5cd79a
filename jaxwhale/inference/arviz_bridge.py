"""The way to ArviZ, whose interface differs between versions 0.23 and 1."""

import importlib
import sys
import threading
import warnings
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any

import numpy as np

_IMPORTING = threading.Lock()


@dataclass
class Group:
    """`dims` follow chain and draw, where a variable has those."""

    variables: dict[str, np.ndarray]
    dims: dict[str, list[str]] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)
    marks: dict[str, tuple[str, np.ndarray]] = field(default_factory=dict)  # further coordinates, each on a dimension


@cache
def arviz() -> Any:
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


def is_old_arviz() -> bool:
    return arviz().__version__.startswith("0.")


def to_arviz(groups: dict[str, Group]) -> Any:
    """Each group is made alone, since one name may have other dimensions in another."""
    data = None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(More chains|more chains|chain dimension to be longer)")
        for name, group in groups.items():
            options = {"coords": group.coords, "dims": group.dims}
            if is_old_arviz():
                made = arviz().from_dict(**{name: group.variables}, **options)
                made[name].coords.update(group.marks)
                data = made if data is None else arviz().concat(data, made, copy=False)
            else:
                made = arviz().from_dict({name: group.variables}, **options)
                data = made if data is None else data
                data[name] = made[name].to_dataset().assign_coords(group.marks)
    return data


def smoothed_weights(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, float]:
    """The log weights that leave one point out, and their Pareto k. `efficiency` is the ESS for each draw.

    ArviZ's `loo` would also warn of a large k, and a warning cannot be held back safely on a thread.
    """
    with np.errstate(all="ignore"):
        if is_old_arviz():
            weights, shape = arviz().psislw(-log_likelihood, efficiency)
            return weights, float(shape)
        try:
            weights, shape = importlib.import_module("arviz_stats.base").array_stats.psislw(log_likelihood, efficiency)
        except ValueError:  # the largest weights are all one draw's
            return -log_likelihood, np.inf
    return weights, float(shape)
