"""How a baseline or an optimiser declines a problem."""


class NotApplicable(ValueError):
    """A method cannot serve this problem. The message says why."""
