"""The resolved query tree, and how it is written as SQL."""
