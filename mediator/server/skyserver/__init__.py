"""SkyServer's SQL search, at the paths that its clients know."""
