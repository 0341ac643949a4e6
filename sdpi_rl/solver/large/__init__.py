"""Policy iteration for many states, on a value that is a quadratic plus small shared terms."""
