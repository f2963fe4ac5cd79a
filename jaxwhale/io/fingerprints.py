"""Describe code and pytrees in a way that is the same in every process: with no addresses, and no order of a set."""

import dataclasses
import hashlib
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxwhale._version import __version__
from jaxwhale.numerics.frozen import Frozen

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
_BUILT_IN = (tuple, list, dict, type(None))


class IndescribableError(Exception):
    """Something might change from one process to the next, and its description stay the same."""


@cache
def library_versions() -> tuple[str, ...]:
    return tuple(map(version, _LIBRARIES))


@cache
def source_digest() -> str | None:
    """Of the package's code, since an edited checkout keeps its version number. None if it has no source files."""
    paths, digest = sorted(_PACKAGE.rglob("*.py")), hashlib.sha256()
    for path in paths:
        digest.update(repr((path.relative_to(_PACKAGE).as_posix(), path.read_bytes())).encode())
    return digest.hexdigest() if paths else None


def own_name(thing: Any) -> str:
    """Of one of the package's classes or functions. One that is made inside another may hold anything."""
    module, name = getattr(thing, "__module__", ""), getattr(thing, "__qualname__", "<")
    if "<" in name or not (thing in _BUILT_IN or module.startswith(f"{_PACKAGE.name}.")):
        raise IndescribableError(name)
    return f"{module}.{name}"


def of_own_structure(structure: Any) -> object:
    """Of a pytree's structure that the package's code and plain values wholly describe."""
    return _Describer(own_name, _refuse).structure(structure)


def of_job(job: Any) -> str:
    """A digest of all that decides a job's numbers. It may hold a user's functions and NumPyro's distributions."""
    code = __version__, source_digest(), library_versions()
    return hashlib.sha256(repr((code, _of_tree(job))).encode()).hexdigest()


@dataclasses.dataclass(frozen=True)
class _Describer:
    name: Callable[[type], str]
    other: Callable[[Any], object]  # describes whatever is no plain value or container

    def structure(self, tree: Any) -> object:
        if (node := tree.node_data()) is None:
            return "leaf"
        return self.name(node[0]), self.value(node[1]), [self.structure(child) for child in tree.children()]

    def value(self, value: Any) -> object:
        if value is None or type(value) in (bool, int, float, str, bytes, range) or isinstance(value, np.generic):
            return repr(value)
        if isinstance(value, set | frozenset):
            return "set", sorted(repr(self.value(member)) for member in value)
        if isinstance(value, tuple | list):
            return self.name(type(value)), [self.value(member) for member in value]
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return self.name(type(value)), [self.value(getattr(value, f.name)) for f in dataclasses.fields(value)]
        return self.other(value)


def _refuse(value: Any) -> object:
    raise IndescribableError(type(value).__qualname__)


def _full_name(thing: Any) -> str:
    return f"{thing.__module__}.{thing.__qualname__}"


def _of_tree(tree: Any) -> object:
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_distribution)
    return _OF_JOBS.structure(structure), [_OF_JOBS.value(_as_array(leaf)) for leaf in leaves]


def _is_distribution(value: Any) -> bool:
    """NumPyro's are flattened in the order of a set, so their fields are described by name."""
    return hasattr(value, "gather_pytree_data_fields")


def _as_array(leaf: Any) -> Any:
    """A number means the same on the host and on a device."""
    return np.asarray(leaf) if isinstance(leaf, jax.Array | np.generic | int | float) else leaf


def _by_content(value: Any) -> object:
    if isinstance(value, Frozen):
        return "function", value.fingerprint
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(value)
        content = _OF_JOBS.value(array.tolist()) if array.dtype.hasobject else hashlib.sha256(array.tobytes()).digest()
        return array.shape, array.dtype.str, content
    if _is_distribution(value):
        names = (*value.gather_pytree_data_fields(), *value.gather_pytree_aux_fields())
        return _full_name(type(value)), _of_tree({name: vars(value).get(name) for name in names})
    if isinstance(value, dict):
        return "dict", sorted(repr(_OF_JOBS.value(entry)) for entry in value.items())
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _OF_JOBS.structure(value)
    if isinstance(value, str | int | float):  # a subclass, such as a member of an enumeration
        return _full_name(type(value)), repr(value)
    named = hasattr(value, "__qualname__")  # a class or a function
    origin = value if named else type(value)
    if str(origin.__module__).partition(".")[0] not in (_PACKAGE.name, *_LIBRARIES) or "<" in origin.__qualname__:
        return _refuse(value)
    if named and not hasattr(value, "__self__"):
        return _full_name(value)
    return _refuse(value) if named or not hasattr(value, "__dict__") else (_full_name(origin), _by_content(vars(value)))


_OF_JOBS = _Describer(_full_name, _by_content)
