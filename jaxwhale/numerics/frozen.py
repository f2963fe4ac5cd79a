"""A user's function, kept as it behaved when the model was built.

JAX knows a function by its identity, so it would miss a change to a constant that the function reads. And it traces
again for each method, so one model could mix the old constant with the new.
"""

import hashlib
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwhale.errors import InputError
from jaxwhale.numerics.values import Values


class _Trace(NamedTuple):
    names: tuple[str, ...]  # of the parameters that the function was offered
    read: tuple[str, ...]  # those that it uses
    shapes: tuple[tuple[int, ...], ...]
    evaluate: Callable[..., list]
    outputs: Any


class _AlsoReads(BaseException):
    """A covariate, a random effect, a formula or the year. No handler in the user's function must stop this."""


class _Offered(dict):
    """Stand-ins for the parameters. The real ones get to complain of an unknown name."""

    def __init__(self, stand_ins: dict[str, Any], real: Values) -> None:
        super().__init__(stand_ins)
        self.real = real

    def __missing__(self, name: str) -> Any:
        raise _AlsoReads(name, jnp.shape(self.real[name]))


class Frozen:
    """The function's last argument is the parameters. It is traced at its first call, and never run again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__, self.token = function, uuid.uuid4().hex
        self.traces: dict[str, _Trace] = {}
        self.fingerprints: dict[str, tuple[dict[str, tuple[int, ...]], str]] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.through(_unchanged, (), *arguments)

    def through(self, view: Callable[..., Any], extras: tuple, *arguments: Any) -> Any:
        """view(function(*arguments), *extras), for a function that returns something other than arrays."""
        values = arguments[-1]
        leaves, structure = jax.tree.flatten((extras, arguments[:-1]))
        shapes = [jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.asarray(leaf).dtype) for leaf in leaves]
        key = f"{view.__name__} {structure} {shapes}"
        if key not in self.traces:
            self.traces[key] = self._trace(key, view, structure, shapes, values)
        trace = self.traces[key]
        offered = zip(trace.names, trace.shapes, strict=True)
        parameters = [
            jnp.asarray(values[name], float) if name in trace.read else np.zeros(shape) for name, shape in offered
        ]
        return jax.tree.unflatten(trace.outputs, trace.evaluate(*parameters, *leaves))

    def _trace(self, key: str, view: Callable[..., Any], structure: Any, shapes: list, values: Values) -> _Trace:
        names, expected = self.fingerprints.get(key, (_shapes(values), None))

        def flat(*inputs: Any) -> Any:
            extras, arguments = jax.tree.unflatten(structure, inputs[len(names) :])
            offered = _Offered(dict(zip(names, inputs, strict=False)), values)
            return view(self.__wrapped__(*arguments, offered), *extras)

        while True:
            inputs = [*(jax.ShapeDtypeStruct(shape, float) for shape in names.values()), *shapes]
            try:
                program, outputs = jax.make_jaxpr(flat, return_shape=True)(*inputs)
                break
            except _AlsoReads as further:
                names = names | dict([further.args])
        # A NumPy array can be changed in place.
        constants = [c if isinstance(c, jax.Array) else np.array(c) for c in program.consts]

        def evaluate(*inputs: Any) -> list:
            return jax.core.eval_jaxpr(program.jaxpr, constants, *inputs)

        used = {id(v) for v in (*program.jaxpr.outvars, *(v for step in program.jaxpr.eqns for v in step.invars))}
        read = tuple(name for name, v in zip(names, program.jaxpr.invars, strict=False) if id(v) in used)
        # The lowered text has no names, and leaves out the inputs that are not used.
        others = [id(v) in used for v in program.jaxpr.invars[len(names) :]]
        text = f"{read} {others} {jax.tree.structure(outputs)} {jax.jit(evaluate).lower(*inputs).as_text()}"
        fingerprint = hashlib.sha256(text.encode()).hexdigest()
        if expected not in (None, fingerprint):
            raise InputError(
                f"The function {self._name} no longer does what it did when the model was built and pickled: it, or "
                "a constant that it reads, has changed. Build the model again."
            )
        self.fingerprints[key] = names, fingerprint
        return _Trace(tuple(names), read, tuple(names.values()), evaluate, jax.tree.structure(outputs))

    @property
    def fingerprint(self) -> str:
        """Of its first use by each view, which are those of the build."""
        first = {key.split()[0]: digest for key, (_, digest) in reversed(self.fingerprints.items())}
        return " ".join(first[view] for view in sorted(first))

    @property
    def names(self) -> set[str]:
        """That it has been offered, or has asked for."""
        return {name for names, _ in self.fingerprints.values() for name in names}

    @property
    def _name(self) -> str:
        return getattr(self.__wrapped__, "__name__", type(self.__wrapped__).__name__)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"traces": {}}

    def __eq__(self, other: object) -> bool:
        """Models whose functions do the same share their compiled code."""
        if not isinstance(other, Frozen):
            return False
        unchanged = self.__wrapped__ is other.__wrapped__ and self.fingerprints == other.fingerprints
        return unchanged or self.token == other.token

    def __hash__(self) -> int:
        return hash(self._name)

    def __repr__(self) -> str:
        return f"<{self._name} {self.fingerprint}>"


def _shapes(values: Values) -> dict[str, tuple[int, ...]]:
    """Without looking any name up, which would count as a use of it."""
    return {name: jnp.shape(value) for name, value in getattr(values, "parameters", values).items()}


def _unchanged(result: Any) -> Any:
    return result
