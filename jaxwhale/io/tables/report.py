"""Problems and notes, gathered so that the user sees them all at once."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NoReturn

from jaxwhale.errors import InputError
from jaxwhale.io.tables.limits import MAX_PROBLEMS


def quote(text: object, limit: int = 60) -> str:
    """A cell as typed, but short and without characters that a terminal would act on."""
    text = str(text)
    shown = "".join(c if c.isprintable() or c in "\xa0\u202f" else repr(c)[1:-1] for c in text[:limit])
    return f"'{shown}{'...' if len(text) > limit else ''}'"


def listing(items: Iterable[object], limit: int = 12) -> str:
    texts = [str(item) for item in items]
    return ", ".join(texts[:limit]) + (f" and {len(texts) - limit} more" if len(texts) > limit else "")


def count(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"


@dataclass
class Report:
    name: str
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    encoding_hint: str = ""
    """Added to a failed match when the encoding was a guess."""
    strict: bool = True
    """False for the tables of a saved result, which must open even if they would now be doubted."""
    integer_na_is_number: bool = False
    """True for the tables of a result that was computed from R's integer NA as if it were a number."""
    _problems: list[tuple[int, str]] = field(default_factory=list)
    _total: int = 0

    def add(self, message: str, row: int | None = None, column: str | None = None) -> None:
        self._problems.append((row or 0, f"{self._place(row, column)}: {message}"))
        self._total += 1
        if len(self._problems) > 50 * MAX_PROBLEMS:
            self._keep_first()

    def doubt(self, message: str, row: int | None = None, column: str | None = None) -> None:
        """A problem with a cell that can be read, but may mean something else."""
        if self.strict:
            self.add(message, row, column)
        else:
            self.warnings.append(f"{self._place(row, column)}: {message}")

    def hint_for(self, *texts: str) -> str:
        return "" if all(text.isascii() for text in texts) else self.encoding_hint

    def fail(self, message: str, row: int | None = None) -> NoReturn:
        self.add(message, row)
        raise self.error()

    def check(self) -> None:
        if self._total:
            raise self.error()

    def error(self) -> InputError:
        self._keep_first()
        problems = [text for _, text in self._problems]
        if more := self._total - len(problems):
            problems.append(f"{self.name}: and {more} more.")
        return InputError(*problems)

    def _place(self, row: int | None, column: str | None) -> str:
        return self.name + (f", row {row}" if row else "") + (f", column {quote(column)}" if column else "")

    def _keep_first(self) -> None:
        self._problems = sorted(self._problems, key=lambda problem: problem[0])[:MAX_PROBLEMS]
