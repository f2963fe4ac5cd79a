"""One part of a run may fail without taking the finished parts with it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from jaxwhale._streams import log_message
from jaxwhale.errors import AssessmentError, InputError, is_out_of_memory, out_of_memory_message

_log = logging.getLogger(__name__)


@contextmanager
def noting_failure(task: str, failures: list[str]) -> Iterator[None]:
    try:
        yield
    except AssessmentError as error:
        failures.append(str(error))
    except InputError as error:
        failures.append(f"{task} failed: {error}")
    except Exception as error:
        if is_out_of_memory(error):
            failures.append(f"{task} failed. {out_of_memory_message(error)}")
            return
        log_message(_log, f"{task} failed unexpectedly. The run goes on.", error)
        first_line = str(error).strip().partition("\n")[0]
        failures.append(f"{task} failed unexpectedly ({type(error).__name__}: {first_line}).")
