"""Keys under which programs are kept. A key covers all that could change the program, or else there is none."""

import dataclasses
import hashlib
import os
import platform
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")


class _UnknownError(Exception):
    """Something is not wholly described by this package's code and by plain values, as a user's function is not."""


def of_call(function: Callable[..., Any], optimisation: int, structure: Any, leaves: list) -> str | None:
    """What a function traces to depends on the code, and on the structure and shapes of its arguments."""
    try:
        return _digest(_source(), _name(function), optimisation, _structure(structure), list(map(kind_of, leaves)))
    except _UnknownError:
        return None


def of_command(words: object) -> str:
    return _digest(words)


def of_program(text: str, options: dict[str, Any]) -> str:
    """Models that differ only in what a program does not use share its compiled code."""
    return _digest(text, options)


def kind_of(leaf: Any) -> object:
    """Its shape and type, as tracing sees them."""
    return (
        leaf.aval if isinstance(leaf, jax.Array) else (getattr(leaf, "shape", None), getattr(leaf, "dtype", type(leaf)))
    )


def default_device() -> Any:
    chosen = jax.config.values["jax_default_device"]
    return chosen if hasattr(chosen, "device_kind") else jax.local_devices()[0]


def _digest(*parts: object) -> str:
    device, settings = default_device(), sorted(jax.config.values.items())
    place = device.id, device.device_kind, device.client.platform, device.client.platform_version
    return hashlib.sha256(repr((_machine(), place, os.environ.get("XLA_FLAGS"), settings, parts)).encode()).hexdigest()


@cache
def _machine() -> tuple:
    """A home may be shared by machines whose processors cannot run each other's code."""
    try:
        lines = Path("/proc/cpuinfo").read_text(encoding="utf-8").partition("\n\n")[0].splitlines()
    except OSError:
        lines = []
    processor = [line for line in lines if line.startswith(("flags", "Features"))] or platform.node()
    return platform.machine(), processor, platform.python_version(), [version(name) for name in _LIBRARIES]


@cache
def _source() -> str:
    """By content, since an edited checkout keeps its version number."""
    paths, digest = sorted(_PACKAGE.rglob("*.py")), hashlib.sha256()
    if not paths:
        raise _UnknownError
    for path in paths:
        digest.update(repr((path.relative_to(_PACKAGE).as_posix(), path.read_bytes())).encode())
    return digest.hexdigest()


def _name(thing: Any) -> str:
    """Of a class or function. One that is made inside another may hold anything."""
    module, name = getattr(thing, "__module__", ""), getattr(thing, "__qualname__", "<")
    if "<" in name or not (thing in (tuple, list, dict, type(None)) or module.startswith(f"{_PACKAGE.name}.")):
        raise _UnknownError
    return f"{module}.{name}"


def _structure(tree: Any) -> object:
    if (node := tree.node_data()) is None:
        return "leaf"
    return _name(node[0]), _plain(node[1]), [_structure(child) for child in tree.children()]


def _plain(value: Any) -> object:
    if value is None or type(value) in (bool, int, float, str, range) or isinstance(value, np.generic):
        return repr(value)
    if isinstance(value, frozenset):
        return "set", sorted(repr(_plain(member)) for member in value)
    if isinstance(value, tuple | list):
        return _name(type(value)), [_plain(member) for member in value]
    if dataclasses.is_dataclass(value):
        return _name(type(value)), [_plain(getattr(value, field.name)) for field in dataclasses.fields(value)]
    raise _UnknownError
