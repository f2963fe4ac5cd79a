"""Print a pin for each floor in pyproject.toml. A floor that cannot be installed is then an error."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
requirements = [
    *project["build-system"]["requires"],
    *project["project"]["dependencies"],
    *project["project"]["optional-dependencies"]["dask"],
]
for requirement in requirements:
    found = re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if not found:
        raise SystemExit(f"pyproject.toml: '{requirement}' has no floor. Write it as NAME>=VERSION.")
    print(f"{found[1]}=={found[2]}")
