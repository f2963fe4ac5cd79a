"""Open saved results."""

import os
from pathlib import Path
from typing import Any

from jaxwhale.api.bounds import Bounds
from jaxwhale.api.compare import Comparison
from jaxwhale.api.coverage import Coverage
from jaxwhale.api.diagnose import Diagnosis
from jaxwhale.api.fit import Fit
from jaxwhale.api.model import Model, require_model, scenario_of
from jaxwhale.api.profile import Profile
from jaxwhale.api.project import Projection
from jaxwhale.api.sample import Posterior
from jaxwhale.errors import InputError
from jaxwhale.io.archive import damaged, read_archive

_KINDS = {
    kind.__name__: kind for kind in (Bounds, Comparison, Coverage, Diagnosis, Fit, Posterior, Profile, Projection)
}


def load_result(path: str | os.PathLike[str], *, model: Model | None = None) -> Any:
    """Open a result written by `.save()` or by `run`. No code in the file is ever run.

    To compute further with a result whose model holds your own functions or priors, pass that `model`.
    """
    kind, content = read_archive(Path(path))
    try:
        source = content["_source"] = {"recipe": content["_source"].get("recipe")}
        result = _KINDS[kind](**content)
        saved_inputs = set(result.provenance["inputs"].values())
    except (LookupError, TypeError, AttributeError) as error:
        raise damaged(Path(path), error) from None
    if model is not None:
        require_model(model, "load_result")
        if not set(scenario_of(model).inputs.values()) <= saved_inputs:
            raise InputError(f"{path}: this result was made from other data than the model given.")
        source["model"] = model
    return result
