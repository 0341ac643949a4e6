"""Policy iteration in whole steps of the environment."""
