"""`SDPI` and `GridSolver`: the Gymnasium and Stable-Baselines3 faces of the solvers."""
