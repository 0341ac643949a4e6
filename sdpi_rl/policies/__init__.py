"""Feedback laws. Each is immutable, and can be saved and exported."""
