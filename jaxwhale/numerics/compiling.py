"""`jax.jit` for the functions that the host calls, with compiler options that suit a CPU's many small operations."""

import ctypes
import platform
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Where both exist, XLA's older CPU code generator compiles these programs a third faster, and they run no slower.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def compiler_options(platform_name: str, optimisation: int) -> dict[str, Any]:
    """All were chosen by timing a CPU, so any other device keeps XLA's defaults."""
    return _CPU_OPTIONS | {"xla_backend_optimization_level": optimisation} if platform_name == "cpu" else {}


class Shelf(Protocol):
    """Keeps programs from one process to the next."""

    def prepare(self, program: "Compiled", arguments: tuple) -> None: ...

    def call(self, program: "Compiled", arguments: tuple) -> Any: ...

    def executable(self, program: "Compiled", arguments: tuple) -> jax.stages.Compiled: ...


class Compiled:
    """`optimisation` is LLVM's level on a CPU: 0 for code that runs too seldom to repay more.

    JAX refuses options on an inner jit, so compiled code calls the plain function instead.
    """

    shelf: ClassVar[Shelf | None] = None

    def __init__(self, function: Callable[..., Any], optimisation: int = 2) -> None:
        self.function, self.optimisation = function, optimisation

    def __call__(self, *arguments: Any) -> Any:
        return self._jitted(*arguments) if self.shelf is None else self.shelf.call(self, arguments)

    def prepare(self, *arguments: Any) -> None:
        """Do now the part of a first call that holds the interpreter's lock."""
        self.lower(*arguments) if self.shelf is None else self.shelf.prepare(self, arguments)

    def executable(self, *arguments: Any) -> jax.stages.Compiled:
        """The call that follows reuses it."""
        return self.lower(*arguments).compile() if self.shelf is None else self.shelf.executable(self, arguments)

    def lower(self, *arguments: Any) -> jax.stages.Lowered:
        return self._jitted.lower(*arguments)

    @property
    def options(self) -> dict[str, Any]:
        return compiler_options(jax.default_backend(), self.optimisation)

    @cached_property
    def _jitted(self) -> jax.stages.Wrapped:
        """Made at the first call, since asking for the device starts JAX."""
        return jax.jit(self.function, compiler_options=self.options)


def release_compiler_memory() -> None:
    """glibc keeps what each thread has freed, which after compiling is hundreds of megabytes a thread."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def apart(count: Array) -> Array:
    """The same count, by a way that keeps every loop around it from becoming one kernel.

    LLVM's time grows with the square of a kernel's size. XLA leaves a loop with a sort in it to be run step by step,
    and then makes a kernel of each loop inside.
    """
    return jnp.sort(jnp.stack([count, count + 1]))[0]


def as_one_kernel(function: Callable[[Array], Array], size: int) -> Callable[[np.ndarray], np.ndarray]:
    """Compile a function of a vector that returns `size` numbers, for very many calls from the host.

    XLA's CPU backend dispatches each operation on its own unless it is in a loop. So this is a loop of one turn,
    whose length and argument the compiler cannot see through.
    """

    def once(turns_and_vector: Array) -> Array:
        def turn(i: Array, _: Array) -> Array:
            return function(lax.dynamic_slice_in_dim(turns_and_vector, i + 1, len(turns_and_vector) - 1))

        return lax.fori_loop(0, turns_and_vector[0].astype(int), turn, np.zeros(size))

    if jax.default_backend() != "cpu":
        plain = Compiled(function)
        return lambda vector: np.asarray(plain(vector))
    kernel = Compiled(once, optimisation=3)
    return lambda vector: np.asarray(kernel(np.concatenate(([1.0], vector))))
