"""Dynamics learned from data."""
