"""How a baseline declines a problem."""


class NotApplicable(ValueError):
    """A baseline cannot be built for this problem. The message says why."""
