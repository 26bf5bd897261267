"""Workloads: log readers, generators, replay and simulation."""
