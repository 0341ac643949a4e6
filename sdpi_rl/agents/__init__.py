"""Policies: SDPI, the grid solver and the baselines."""
