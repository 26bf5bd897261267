"""What a TAP service says of its limits and its language."""

from __future__ import annotations

from dataclasses import dataclass
from xml.etree import ElementTree
from xml.parsers import expat


@dataclass(frozen=True, slots=True)
class Capabilities:
    #: The most that one result may hold; None where the service names no such limit.
    rows: int | None = None
    bytes: int | None = None
    #: How it names BINARY2, the one format that is compact and tells NULL from empty text.
    binary2: str = ""
    #: The optional parts of ADQL that it has, such as `CAST`.
    features: frozenset[str] = frozenset({"CAST"})


def read_xml(data: bytes) -> ElementTree.Element:
    """Without its namespaces. Raises `ValueError`, for a DTD too, so no entity is expanded."""

    def refuse(*_: object) -> None:
        raise ValueError("it has a DTD")

    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = lambda name, told: builder.start(name.rpartition(":")[2], told)
    parser.EndElementHandler = lambda name: builder.end(name.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(data, True)
    except (expat.ExpatError, LookupError) as error:
        raise ValueError(str(error)) from None
    return builder.close()


def read_capabilities(document: ElementTree.Element) -> Capabilities:
    limits = {
        hard.get("unit", "row").rstrip("s"): int(text)
        for hard in document.iterfind(".//outputLimit/hard")
        if (text := (hard.text or "").strip()).isdecimal() and int(text) > 1
    }
    mimes = [(mime.text or "").strip() for mime in document.iterfind(".//outputFormat/mime")]
    forms = (form.text or "" for form in document.iterfind(".//languageFeatures/feature/form"))
    return Capabilities(
        rows=limits.get("row"),
        bytes=limits.get("byte"),
        binary2=next((mime for mime in mimes if "binary2" in mime.lower()), ""),
        features=frozenset(form.strip().upper() for form in forms),
    )
