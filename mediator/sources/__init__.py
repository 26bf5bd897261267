"""The places that an answer can come from, a folder for each."""
