"""Kinds of data. Each states its distribution once; likelihood, simulation and residuals follow from it."""
