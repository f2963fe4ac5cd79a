"""Dynamics, observations and parameters joined into a log density with named parts."""
