"""Projections under future catches, and the objectives that they are judged by."""
