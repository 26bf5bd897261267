"""The HTTP service. `app` lists its endpoints, and `door` runs their blocking work."""
