"""Query logs and traces."""

from traces.logs.reader import read_log
from traces.logs.record import Log, Record, Skip
from traces.logs.writer import write_trace

__all__ = ["Log", "Record", "Skip", "read_log", "write_trace"]
