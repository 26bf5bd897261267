"""From the URLs of sites to a settings file."""
