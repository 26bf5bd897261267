"""From a sub-query to advice: its objects at a granularity, and what a policy decides."""
