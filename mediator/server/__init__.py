"""The HTTP service. `app` lists its endpoints, and `admission` runs their blocking work."""
