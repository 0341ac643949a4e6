"""Open-loop trajectory optimisation, batched over initial states."""
