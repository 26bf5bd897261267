"""What a run cost: breakdowns, the offline optimum, locality, charts and reports."""
