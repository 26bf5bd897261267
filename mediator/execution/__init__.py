"""Running a plan: each sub-query at its site or on the cache, and their combination."""
