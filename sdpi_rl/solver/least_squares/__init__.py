"""Steps on weighted least-squares problems: Gauss-Newton, and Adam for large models."""
