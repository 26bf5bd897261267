"""What the cache evaluates as PostgreSQL does."""
