"""Generated traces for any federation."""

from traces.workloads.generator import WORKLOADS, generate_trace
from traces.workloads.subjects import identifying_column

__all__ = ["WORKLOADS", "generate_trace", "identifying_column"]
