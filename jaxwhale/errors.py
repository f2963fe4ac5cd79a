"""The errors that users are meant to read."""

from collections.abc import Iterable
from difflib import get_close_matches

_NO_MEMORY = "The computer ran out of memory"


class InputError(ValueError):
    """Bad input. Each of `problems` names a place and a cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class AssessmentError(RuntimeError):
    """The input is well formed, but there is no result to give: for instance, every prior draw crashes."""


class UntrustedWarning(UserWarning):
    """A result was computed, but has `problems`."""


class Routine(str):
    """A warning about how a method went, which gives no reason to doubt its answer. The report folds these away."""


def is_out_of_memory(error: BaseException) -> bool:
    """JAX reports it as a JaxRuntimeError in a program's first call, and as a ValueError in later ones."""
    if isinstance(error, InputError | AssessmentError) or not isinstance(error, RuntimeError | ValueError):
        return isinstance(error, MemoryError)
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def out_of_memory_message(error: BaseException) -> str:
    if str(error).startswith(_NO_MEMORY):
        return str(error)
    first_line = str(error).strip().partition("\n")[0]
    cause = f"{type(error).__name__}: {first_line}" if first_line else type(error).__name__
    return f"{_NO_MEMORY} ({cause}). Close other programs, or ask for fewer draws, chains or replicates."


def suggestion(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: its near miss, or else the choices."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    if close := get_close_matches(str(name).casefold(), by_folded, n=1):
        return f"Did you mean '{by_folded[close[0]]}'?"
    if not choices:
        return "There are none to choose from."
    return f"Choose from: {', '.join(choices[:30])}{', ...' if len(choices) > 30 else ''}."
