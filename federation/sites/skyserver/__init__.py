"""SkyServer's SQL search as a site."""
