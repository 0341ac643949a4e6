"""The experiments of the paper. Each takes a `Bench` and a Matplotlib axes, and returns rows of a table."""
