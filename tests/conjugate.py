"""An unfished stock seen by lognormal surveys: in ln K everything is normal, so everything has a closed form."""

import numpy as np
import pandas as pd

import jaxwhale as jw

SURVEYS = pd.DataFrame({"year": [2, 4, 6, 8], "estimate": [900.0, 1300, 1100, 1500], "cv": [0.3, 0.2, 0.25, 0.4]})
LOGS, PRECISIONS = np.log(SURVEYS["estimate"]).to_numpy(), SURVEYS["cv"].to_numpy() ** -2
ESTIMATE, ERROR = PRECISIONS @ LOGS / PRECISIONS.sum(), PRECISIONS.sum() ** -0.5


def posterior_of_log_K(mean=7.0, sd=0.5):
    precision = ERROR**-2 + sd**-2
    return (ESTIMATE * ERROR**-2 + mean * sd**-2) / precision, precision**-0.5


def model(mean=7.0, sd=0.5, surveys=SURVEYS, K=None, **changes):
    settings = {
        "years": [1, 10],
        "dynamics": {"kind": "logistic", "r": "r", "K": "K", "z": 1},
        "observations": {"surveys": {"kind": "survey", "table": surveys}},
        "parameters": {"r": 0.1, "K": K or {"prior": "lognormal", "log_mean": mean, "log_sd": sd}},
        "derived": {"msy": {"kind": "msy"}},
    }
    return jw.build(**settings | changes)
