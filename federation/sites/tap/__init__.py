"""A Table Access Protocol service as a site."""
