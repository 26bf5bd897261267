"""The service's planner and adviser on a log and a schema folder, with no database."""

from traces.simulation.sizes import SchemaFacts, federation_bytes
from traces.simulation.sweep import Simulator, simulate

__all__ = ["SchemaFacts", "Simulator", "federation_bytes", "simulate"]
