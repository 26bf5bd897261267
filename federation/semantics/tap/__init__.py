"""What a TAP service means by a query."""
