"""Write to a standard stream that may be absent, closed, incomplete or unable to encode a character.

Under pythonw and in a service the stream is None. In R and in other hosts it is an object with few of a file's methods.
"""

import io
import logging
import os
import sys
import warnings
from contextlib import suppress
from typing import Any

from jaxwhale.errors import UntrustedWarning

_STREAM_ERRORS = (AttributeError, OSError, RuntimeError, TypeError, ValueError)


class Stream:
    """If it is `essential`, as a command's result is, a full disk or a broken pipe is still an error."""

    def __init__(self, stream: Any, *, essential: bool = False) -> None:
        self._stream = stream
        self._ignored = (AttributeError, ValueError) if essential else _STREAM_ERRORS

    @property
    def encoding(self) -> str:
        """ASCII, unless the stream names one that Python knows."""
        with suppress(LookupError, *_STREAM_ERRORS):
            "".encode(self._stream.encoding)
            return self._stream.encoding
        return "utf-8" if isinstance(self._stream, io.StringIO) else "ascii"

    def encodable(self, text: str) -> str:
        """With a question mark for each character that the stream's encoding lacks. One that names none gets all."""
        encoding = self.encoding if getattr(self._stream, "encoding", None) else "utf-8"
        return text.encode(encoding, "replace").decode(encoding)

    def write(self, text: str) -> None:
        with suppress(*self._ignored):
            try:
                self._stream.write(self.encodable(text))
            except UnicodeError:
                self._stream.write(_ascii(text))

    def flush(self) -> None:
        with suppress(*self._ignored):
            self._stream.flush()

    def fileno(self) -> int:
        return self._stream.fileno()

    def isatty(self) -> bool:
        with suppress(*_STREAM_ERRORS):
            return bool(self._stream.isatty())
        return False

    def columns(self) -> int | None:
        """Of the terminal, if this is one."""
        with suppress(*_STREAM_ERRORS):
            return os.get_terminal_size(self.fileno()).columns or None
        return None


def warn_untrusted(text: str, stacklevel: int) -> None:
    """As `warnings.warn`, which would lose the result to an error if standard error is closed."""
    with suppress(AttributeError, ValueError):
        try:
            warnings.warn(text, UntrustedWarning, stacklevel=stacklevel + 1)
        except UnicodeError:
            warnings.warn(_ascii(text), UntrustedWarning, stacklevel=stacklevel + 1)


def log_message(logger: logging.Logger, text: str, error: BaseException | None = None) -> None:
    """Log a warning, or an `error` with its traceback. A handler raises if it cannot tell standard error of a fault."""
    level = logging.WARNING if error is None else logging.ERROR
    encoding = Stream(sys.stderr).encoding
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    with suppress(AttributeError, ValueError):
        logger.log(level, "%s", text, exc_info=error, stacklevel=2)


def _ascii(text: str) -> str:
    return text.encode("ascii", "replace").decode()
