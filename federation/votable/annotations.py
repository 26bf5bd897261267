"""What a VOTable says beside its fields: frames, parameters, groups and service descriptors."""

from __future__ import annotations

import copy
import json
import re
from collections.abc import Collection, Iterable
from dataclasses import astuple, dataclass, replace
from xml.etree.ElementTree import Element, tostring

#: The key, in the metadata of a result's first Arrow field, of its annotations as JSON.
ANNOTATIONS = b"annotations"

#: These INFOs tell of one request, and would be untrue of the next.
_OF_ONE_REQUEST = re.compile(r"query|request|sql|date|time|job|rows|warning", re.IGNORECASE)
_DEFINITIONS = ("COOSYS", "TIMESYS", "GROUP", "PARAM")


@dataclass(frozen=True, slots=True)
class Annotations:
    """Each part but `table` is XML, in the order that VOTable's schema wants."""

    #: The attributes of the TABLE element.
    table: tuple[tuple[str, str], ...] = (("name", "result"),)
    before_table: str = ""
    before_fields: str = ""
    #: Resources of the type `meta`, such as DataLink's service descriptors.
    after_results: str = ""

    def to_json(self) -> str:
        return json.dumps(astuple(self), separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str | bytes) -> Annotations:
        table, *parts = json.loads(text)
        return replace(cls((), *parts), table=tuple(map(tuple, table)))


def read_annotations(path: list[Element]) -> Annotations:
    """`path` leads from the root of a document to its table."""
    *outer, table = path
    around = [each for parent in outer for each in parent if each not in path]
    around += [each for old in around if old.tag == "DEFINITIONS" for each in old]
    notes = [e for e in around if e.tag == "INFO" and not _OF_ONE_REQUEST.search(e.get("name", ""))]
    definitions = [each for each in around if each.tag in _DEFINITIONS]
    services = [each for each in around if each.tag == "RESOURCE" and each.get("type") == "meta"]
    own = table.findall("DESCRIPTION") + [each for each in table if each.tag in _DEFINITIONS]
    named = tuple((k, v) for k, v in table.items() if k in ("ID", "name", "ucd", "utype"))
    return Annotations(named, as_xml(notes + definitions), as_xml(own), as_xml(services))


def as_xml(elements: Iterable[Element], tags: Collection[str] = ()) -> str:
    """The elements, or only those with these tags."""
    parts = []
    for element in elements:
        if not tags or element.tag in tags:
            alone = copy.copy(element)
            alone.tail = None
            parts.append(tostring(alone, encoding="unicode"))
    return "".join(parts)
