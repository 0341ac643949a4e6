"""The experiments of the paper. Each takes `full` and a Matplotlib axes, and returns rows of the table."""
