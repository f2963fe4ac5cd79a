"""Checks of a fitted assessment. Peels and replicates reuse the compiled fit."""
