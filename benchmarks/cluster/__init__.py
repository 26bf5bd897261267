"""Measurements of the cache on a Dask cluster, whose processes all run on this machine."""
