"""Users' files: decoding them, reading tables from them, and importing those into a site."""

from federation.files.importer import Imported, import_file
from federation.files.uploads import is_votable, read_upload
from federation.files.writer import write_table

__all__ = ["Imported", "import_file", "is_votable", "read_upload", "write_table"]
