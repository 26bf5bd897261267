"""PostgreSQL servers as member sites."""
