"""Settings that must be made before JAX's backend starts. Nothing here imports JAX."""

import os
import re
import sys

from jaxwhale._forks import guard_forks

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# Compiles a whole scan to one kernel, which is several times faster than one call for each operation.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_SETTING = f"{_LOOP_OPTION}=1000000000"
# One flag as XLA reads it: the value may be quoted, and within double quotes a backslash escapes.
_FLAG = re.compile(r"""\s*(-[\w-]*=(?:"(?:\\.|[^"\\])*"|'[^']*')|-\S*)""", re.ASCII | re.DOTALL)


def _split(text: str) -> list[str]:
    """XLA stops at the first word that is no flag, such as a comment."""
    flags, position = [], 0
    while found := _FLAG.match(text, position):
        flags.append(found[1])
        position = found.end()
    return flags


def _joined(flag: str) -> str:
    if not flag.startswith(_EXTRA_OPTIONS):
        return flag
    value = flag.removeprefix(_EXTRA_OPTIONS)
    quote = value[0] if value.startswith(("'", '"')) else ""
    comma = "," if value.strip(quote) else ""
    return f"{_EXTRA_OPTIONS}{quote}{_LOOP_SETTING}{comma}{value.removeprefix(quote)}"


def with_loop_fusion(value: str) -> str:
    """A value of XLA_FLAGS with our option added. XLA reads only one list of extra options, so ours joins the user's.

    A value that does not begin with a dash names a file. Its flags take its place, which child processes inherit.
    """
    if value.strip() and not value.lstrip().startswith("-"):
        try:
            with open(value, "rb") as file:
                value = os.fsdecode(file.read())
        except OSError:
            return value  # XLA will say that it cannot open the file
    flags = _split(value)
    if not any(flag.startswith(_EXTRA_OPTIONS) for flag in flags):
        flags.append(_EXTRA_OPTIONS)
    return " ".join(flag if _LOOP_OPTION in flag else _joined(flag) for flag in flags)


def set_jax_option(name: str, value: bool | float | str) -> None:
    """Set an option whether or not JAX is imported yet."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:
        os.environ[name.upper()] = str(value)


def configure() -> None:
    os.environ["XLA_FLAGS"] = with_loop_fusion(os.environ.get("XLA_FLAGS", ""))
    set_jax_option("jax_enable_x64", True)
    if os.name == "posix" and os.path.expanduser("~") == "~":
        os.environ["HOME"] = os.devnull  # ArviZ and Matplotlib can do with a home that holds nothing, but not with none
    guard_forks()
