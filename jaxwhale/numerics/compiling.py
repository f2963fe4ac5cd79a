"""`jax.jit` for the functions that the host calls, with compiler options that suit many small operations."""

from collections.abc import Callable
from typing import Any

import jax

# Where both exist, XLA's older CPU code generator compiles these programs a third faster, and they run no slower.
_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def compiled(function: Callable[..., Any], *static: str, optimisation: int = 2) -> jax.stages.Wrapped:
    """`optimisation` is LLVM's level: 0 for code that runs too seldom to repay more.

    JAX refuses options on an inner jit, so compiled code calls the plain function instead.
    """
    options = _OPTIONS | {"xla_backend_optimization_level": optimisation}
    return jax.jit(function, static_argnames=static, compiler_options=options)
