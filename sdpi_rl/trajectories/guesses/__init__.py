"""First guesses for the local optimiser, and the choice among them."""
