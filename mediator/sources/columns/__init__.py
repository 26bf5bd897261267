"""Answers evaluated on the cached columns."""
