"""Compiled loops. Importing any of these modules but `records` imports numba."""
