"""A feedback law for use outside Python."""
