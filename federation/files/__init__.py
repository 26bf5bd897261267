"""Users' files: decoding them, reading tables from them, and importing those into a site."""
