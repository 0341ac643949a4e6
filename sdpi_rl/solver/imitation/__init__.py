"""A policy fitted to optimised trajectories, the guides."""
