"""Answering a query: planning, deciding, caching and serving."""
