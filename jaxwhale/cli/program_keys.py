"""Keys under which programs are kept. A key covers all that could change the program, or else there is none."""

import hashlib
import os
import platform
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax

from jaxwhale.io.fingerprints import IndescribableError, library_versions, of_own_structure, own_name, source_digest


def of_call(function: Callable[..., Any], optimisation: int, structure: Any, leaves: list) -> str | None:
    """What a function traces to depends on the code, and on the structure and shapes of its arguments."""
    try:
        call = own_name(function), optimisation, of_own_structure(structure), list(map(kind_of, leaves))
    except IndescribableError:  # as a user's function is
        return None
    return _digest(source_digest(), *call) if source_digest() else None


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
    return platform.machine(), processor, platform.python_version(), library_versions()
