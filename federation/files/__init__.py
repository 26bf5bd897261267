"""Users' files: decoding them, reading tables from them, and importing those into a site."""

from federation.files.importer import Imported, import_file
from federation.files.writer import write_table

__all__ = ["Imported", "import_file", "write_table"]
