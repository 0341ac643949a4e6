"""Models with states that the log lacks: found by a subspace method, and refined on their free run."""
