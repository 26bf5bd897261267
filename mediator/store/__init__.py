"""The cache file: column chunks, the ledger and saved state in one SQLite database."""
