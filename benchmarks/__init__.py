"""jaxwhale beside TMB, Stan and C. Run `python -m benchmarks` from the root of the repository."""
