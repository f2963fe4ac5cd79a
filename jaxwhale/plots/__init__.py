"""Figures from tidy tables. Nothing here knows a model."""
