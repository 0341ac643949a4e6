"""Torch functions recorded as data, and the back ends that give a record its meaning."""
