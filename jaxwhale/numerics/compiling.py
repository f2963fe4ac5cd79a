"""`jax.jit` for the functions that the host calls, with compiler options that suit many small operations."""

import ctypes
import platform
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

# Where both exist, XLA's older CPU code generator compiles these programs a third faster, and they run no slower.
_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def compiled(function: Callable[..., Any], *static: str, optimisation: int = 2) -> jax.stages.Wrapped:
    """`optimisation` is LLVM's level: 0 for code that runs too seldom to repay more.

    JAX refuses options on an inner jit, so compiled code calls the plain function instead.
    """
    options = _OPTIONS | {"xla_backend_optimization_level": optimisation}
    return jax.jit(function, static_argnames=static, compiler_options=options)


def release_compiler_memory() -> None:
    """glibc keeps what each thread has freed, which after compiling is hundreds of megabytes a thread."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def as_one_kernel(function: Callable[[Array], Array], size: int) -> Callable[[np.ndarray], np.ndarray]:
    """Compile a function of a vector that returns `size` numbers, for very many calls from the host.

    XLA's CPU backend dispatches each operation on its own unless it is in a loop. So this is a loop of one turn,
    whose length and argument the compiler cannot see through.
    """

    def once(turns_and_vector: Array) -> Array:
        def turn(i: Array, _: Array) -> Array:
            return function(lax.dynamic_slice_in_dim(turns_and_vector, i + 1, len(turns_and_vector) - 1))

        return lax.fori_loop(0, turns_and_vector[0].astype(int), turn, np.zeros(size))

    kernel = compiled(once, optimisation=3)
    return lambda vector: np.asarray(kernel(np.concatenate(([1.0], vector))))
