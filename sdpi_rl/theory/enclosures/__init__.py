"""Rigorous enclosures of recorded torch functions: intervals, Taylor models, and an interpreter over both."""
