"""What the cache evaluates as SQLite does."""
