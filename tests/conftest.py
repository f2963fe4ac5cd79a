import gc
import os
import subprocess
import sys

import pytest

import jaxwhale  # noqa: F401 (its settings must precede JAX's backend)

os.environ["TQDM_DISABLE"] = "1"
os.environ["PYTHONIOENCODING"] = "utf-8"  # of child processes, whose output the tests read as UTF-8
gc.set_threshold(200_000)  # tracing makes millions of objects that stay, and each collection looks through them all


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """For commands, which share one cache of compiled code that is not the user's."""
    return os.environ | {"JAXWHALE_CACHE": str(tmp_path_factory.mktemp("cache"))}


@pytest.fixture(scope="session")
def command(environment):
    def call(*arguments, **options):
        options.setdefault("env", environment)
        words = [sys.executable, "-m", "jaxwhale", *map(str, arguments)]
        return subprocess.run(words, capture_output=True, encoding="utf-8", **options)

    return call
