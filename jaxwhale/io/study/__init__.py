"""From a study file, or the same settings in Python, to an assessment."""
