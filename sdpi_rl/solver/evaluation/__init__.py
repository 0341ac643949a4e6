"""Policy evaluation: fitting a value model to the equation of a frozen policy."""
