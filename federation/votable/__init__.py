"""VOTable, the Virtual Observatory's table format, to and from Arrow."""

from federation.votable.annotations import Annotations
from federation.votable.fields import Field, VOTableError
from federation.votable.reader import QueryStatus, VOTable, read_votable

__all__ = ["Annotations", "Field", "QueryStatus", "VOTable", "VOTableError", "read_votable"]
