"""`pg_catalog` and `information_schema`, imitated in a private DuckDB, for offered tables only."""
