"""What SkyServer, which is SQL Server, means by a query."""
