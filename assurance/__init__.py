"""Checks that need no reference value: generated studies, their equivalent forms, and calibration."""
