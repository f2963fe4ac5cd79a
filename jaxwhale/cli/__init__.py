"""The command line. It imports JAX only inside a command, so that help and `list` answer at once."""

import gc
import logging
import os
import sys
import warnings

from jaxwhale.cli.commands import app
from jaxwhale.cli.output import BAD_INPUT, UNTRUSTED, explaining_memory, say
from jaxwhale.errors import AssessmentError, InputError, UntrustedWarning

_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000  # importing and tracing make millions, and little garbage


def main() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    warnings.simplefilter("ignore", UntrustedWarning)  # each command prints its problems itself
    logging.getLogger("jaxwhale.report.run").disabled = True  # and its stale files
    try:
        with explaining_memory():
            app(prog_name="jaxwhale")
    except InputError as error:
        for problem in error.problems:
            say(f"Error: {problem}")
        sys.exit(BAD_INPUT)
    except AssessmentError as error:
        say(f"No result: {error}")
        sys.exit(UNTRUSTED)
    except SystemExit as stop:
        if stop.code == _INTERRUPTED:
            os._exit(_INTERRUPTED)  # without waiting for threads that are deep in compiled code
        gc.freeze()  # or Python would look through them all once more as it ends
        raise
