"""Linear-quadratic regulators of any size, in torch."""
