"""Descent on the cost of a policy's own rollouts."""
