"""Keeping the store in step with the policy: decisions, pins, loads and invalidation."""
