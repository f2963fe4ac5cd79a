"""JAX settings that must be made before its backend starts. Nothing here imports JAX."""

import os
import sys

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# Compiles a whole scan to one kernel, which is several times faster than one call for each operation.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_SETTING = f"{_LOOP_OPTION}=1000000000"


def with_loop_fusion(flags: str) -> str:
    """`flags` with our option added. XLA reads only one list of extra options, so ours joins the user's."""
    if _LOOP_OPTION in flags:
        return flags
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{_LOOP_SETTING},")
    return f"{flags} {_EXTRA_OPTIONS}{_LOOP_SETTING}".strip()


def set_jax_option(name: str, value: bool | float | str) -> None:
    """Set an option whether or not JAX is imported yet."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:
        os.environ[name.upper()] = str(value)


def configure() -> None:
    os.environ["XLA_FLAGS"] = with_loop_fusion(os.environ.get("XLA_FLAGS", ""))
    set_jax_option("jax_enable_x64", True)
