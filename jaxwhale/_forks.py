"""An error instead of a hang in a forked process, which has JAX's locks and queues but none of its threads."""

import os
import sys
import traceback
from typing import Any

_LOWERING = "/jax/core/compile/jaxpr_to_mlir_module_duration"
_forked_from_jax = False


def guard_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_in_child)


def refuse_if_forked() -> None:
    if _forked_from_jax:
        raise RuntimeError(
            "This process was forked after JAX had started, so computing in it would hang. Make the pool with "
            "multiprocessing.get_context('spawn'), as in ProcessPoolExecutor(mp_context=get_context('spawn'))."
        )


def _in_child() -> None:
    global _forked_from_jax
    # JAX has no public way to ask whether it has started.
    if getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):
        _forked_from_jax = True
        sys.modules["jax"].monitoring.register_scalar_listener(_before_compiling)


def _before_compiling(event: str, value: float, **_: Any) -> None:
    """Other people's use of JAX in this process is their own affair."""
    callers = {frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None)} - {__name__}
    if event == _LOWERING and any(name.startswith("jaxwhale.") for name in callers):
        refuse_if_forked()
