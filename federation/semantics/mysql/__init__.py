"""What the cache evaluates as MariaDB does."""
