"""The whole assessment of a study, and its HTML report."""
