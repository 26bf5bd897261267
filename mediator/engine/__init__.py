"""Local evaluation: sub-queries over cached chunks, and the combining of results."""
