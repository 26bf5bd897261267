"""SQLite files as member sites."""
