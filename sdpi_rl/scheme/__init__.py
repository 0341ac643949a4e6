"""The semi-discrete equation: its rates, its envelope and its residual."""
