"""Ways to write a report's sections. In each of them, a user's text stays text."""
