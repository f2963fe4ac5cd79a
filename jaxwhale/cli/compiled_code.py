"""Keep programs for the next command, so that it neither traces nor compiles them.

One entry leads from a call to the key of the program that it traced to. Another holds that program's compiled code.
"""

import atexit
import os
import pickle
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxwhale.cli import program_keys as keys
from jaxwhale.errors import InputError
from jaxwhale.io.atomic import write_atomically
from jaxwhale.io.cache import COMPILED_BYTES, cache_folder, is_writable, trim
from jaxwhale.numerics.compiling import Compiled

_CHECK_BYTES = 4
_ANTICIPATED = 4  # programs


class Store:
    """Entries are written whole and end in a checksum, so commands can share them without a lock."""

    def __init__(self, folder: Path) -> None:
        self._path = folder

    def get(self, key: str) -> bytes | None:
        path = _entry(self._path, key)
        try:
            content = path.read_bytes()
        except OSError:
            return None
        with suppress(OSError):
            os.utime(path)  # the longest unused go first
        value = content[:-_CHECK_BYTES]
        return value if value and content.endswith(_checksum(value)) else None

    def put(self, key: str, value: bytes) -> None:
        with suppress(InputError):  # the next command compiles it again
            write_atomically(_entry(self._path, key), value + _checksum(value))


def _entry(folder: Path, key: str) -> Path:
    return folder / f"{key}-cache"


def _checksum(value: bytes) -> bytes:
    return zlib.crc32(value).to_bytes(_CHECK_BYTES)


class _Kept(NamedTuple):
    code: Any  # from the leaves of the arguments to those of the result
    outputs: Any


class Shelf:
    """Whatever goes wrong with an entry, the program is made anew and the entry replaced."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._ready: dict[Any, _Kept] = {}
        self._traced: dict[Any, tuple] = {}
        self._codes: dict[str, Any] = {}
        self._used: dict[str, None] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def anticipate(self, command: object) -> None:
        """While this command imports, load the code that it used last time. A wrong guess costs only that work."""
        key = keys.of_command(command)
        codes = (self.store.get(key) or b"").decode(errors="replace").split()[:_ANTICIPATED]
        loading = threading.Thread(target=lambda: [self._code(code) for code in codes if code.isalnum()])
        loading.start()
        atexit.register(lambda: self.store.put(key, " ".join(self._used).encode()) if self._used else None)

    def prepare(self, program: Compiled, arguments: tuple) -> None:
        self._advance(program, *jax.tree.flatten(arguments), compiling=False)

    def executable(self, program: Compiled, arguments: tuple) -> Any:
        return self._advance(program, *jax.tree.flatten(arguments), compiling=True).code

    def call(self, program: Compiled, arguments: tuple) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        kept = self._advance(program, leaves, structure, compiling=True)
        return jax.tree.unflatten(kept.outputs, kept.code(*leaves))

    def _advance(self, program: Compiled, leaves: list, structure: Any, compiling: bool) -> Any:
        call = program, structure, tuple(map(keys.kind_of, leaves)), keys.default_device()
        if (ready := self._ready.get(call)) is not None:
            return ready
        with self._locks.setdefault(call, threading.Lock()):
            if call not in self._ready and call not in self._traced:
                key = keys.of_call(program.function, program.optimisation, structure, leaves)
                if key and (kept := self._load(key)):
                    self._ready[call] = kept
                else:
                    self._traced[call] = key, *_trace(program, leaves, structure)
            if call not in self._ready and compiling:
                self._ready[call] = self._compile(program, *self._traced.pop(call))
            return self._ready.get(call)

    def _load(self, key: str) -> _Kept | None:
        try:
            name, outputs, linear_algebra = pickle.loads(self.store.get(key) or b"")
        except Exception:
            return None
        if linear_algebra:
            _start_linear_algebra()
        self._used[name] = None
        return _Kept(code, outputs) if (code := self._code(name)) else None

    def _code(self, name: str) -> Any:
        with self._locks.setdefault(name, threading.Lock()), suppress(Exception):
            if name not in self._codes:
                serialised, *trees = pickle.loads(zlib.decompress(self.store.get(name) or b""))
                device = keys.default_device()
                self._codes[name] = deserialize_and_load(serialised, trees[0], trees[1], device.client, [device])
        return self._codes.get(name)

    def _compile(self, program: Compiled, key: str | None, lowered: Any, outputs: Any) -> _Kept:
        text = lowered.as_text()
        name = keys.of_program(text, program.options)
        self._used[name] = None
        if (code := self._code(name)) is None:
            code = self._codes[name] = lowered.compile()
            with suppress(Exception):  # not every device's code can be kept
                self.store.put(name, zlib.compress(pickle.dumps(serialize(code)), 1))
        if key:
            with suppress(Exception):
                self.store.put(key, pickle.dumps((name, outputs, "lapack" in text)))
        return _Kept(code, outputs)


def _trace(program: Compiled, leaves: list, structure: Any) -> tuple[Any, Any]:
    """As a function of flat lists that keeps even unused arguments, so that its text alone says how it is called."""
    outputs = []

    def flat(*leaves: Any) -> list:
        results, tree = jax.tree.flatten(program.function(*jax.tree.unflatten(structure, leaves)))
        outputs.append(tree)
        return results

    return jax.jit(flat, keep_unused=True, compiler_options=program.options).lower(*leaves), outputs[0]


@cache
def _start_linear_algebra() -> None:
    """JAX links LAPACK when it first traces a call to it. Code that was not traced here would call into nothing."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


def _healing(read: Callable[..., Any], folder: Path) -> Callable[..., Any]:
    """An entry that JAX cannot load is deleted, so that it is compiled and stored anew."""

    def read_or_delete(cache_key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(cache_key, *arguments, **options)
        except Exception:
            with suppress(OSError):
                _entry(folder, cache_key).unlink()
            return None, None

    return read_or_delete


@cache
def keep_compiled_code() -> None:
    """A folder that the user gave to JAX is healed, but keeps JAX's format and limit: other programs may share it."""
    limit = jax.config.values["jax_compilation_cache_max_size"]
    atexit.register(trim, cache_folder(), COMPILED_BYTES if limit < 0 else limit)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        # JAX never replaces an entry that a kill or a full disk has cut short, and has no public hook for that.
        internals: Any = getattr(getattr(jax, "_src", None), "compilation_cache", None)
        if hasattr(internals, "get_executable_and_time"):
            folder = Path(os.environ["JAX_COMPILATION_CACHE_DIR"])
            internals.get_executable_and_time = _healing(internals.get_executable_and_time, folder)
    elif is_writable(folder := cache_folder() / "compiled"):
        Compiled.shelf = shelf = Shelf(Store(folder))
        shelf.anticipate(sys.argv[1:3])
