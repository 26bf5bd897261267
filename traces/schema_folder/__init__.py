"""A federation described in a folder of CSV files, for simulation with no database."""

from traces.schema_folder.reader import Schema, read_schema
from traces.schema_folder.writer import write_schema

__all__ = ["Schema", "read_schema", "write_schema"]
