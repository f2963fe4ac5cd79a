"""Fields of results that are computed when they are first read."""

from functools import partial
from typing import Any


class _Deferred:
    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, result: Any, kind: type) -> Any:
        if result is None:
            return self
        if isinstance(value := vars(result)[self.name], partial):
            value = vars(result)[self.name] = value()
        return value

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)[self.name] = value


def defer(kind: type, *names: str) -> None:
    """Let these fields of a dataclass be given as a `partial`. Most fits in a loop never have their tables read."""
    for name in names:
        setattr(kind, name, _Deferred(name))


def later(function: Any, *arguments: Any) -> Any:
    return partial(function, *arguments)
