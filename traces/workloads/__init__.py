"""Generated traces for any federation."""

from traces.workloads.generator import BROWSING, CUBE_WORKLOADS, WORKLOADS, generate_trace
from traces.workloads.subjects import identifying_column

__all__ = ["BROWSING", "CUBE_WORKLOADS", "WORKLOADS", "generate_trace", "identifying_column"]
