"""How many bytes a sub-query returns, and which objects earn them."""
