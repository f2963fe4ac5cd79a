"""A whole `jaxwhale fit egi-fin`. It prints the same lines as the peers."""

import io
import json
import sys
from contextlib import redirect_stdout, suppress

from benchmarks.measure import emit, emit_peak_memory
from jaxwhale.cli import main

if __name__ == "__main__":
    sys.argv[1:] = ["fit", "egi-fin", "--json"]
    with redirect_stdout(printed := io.StringIO()), suppress(SystemExit):
        main()
    emit(fit_nll=json.loads(printed.getvalue())["nll"])
    emit_peak_memory()
