"""Answers evaluated on the cached columns, which the policy may first have loaded."""

from mediator.sources.columns.source import ColumnSource as open_source

__all__ = ["open_source"]
