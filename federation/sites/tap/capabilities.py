"""What a TAP service says of its limits and its language."""

from __future__ import annotations

from dataclasses import dataclass
from xml.etree import ElementTree
from xml.parsers import expat

from federation.catalogue import NO_LIMITS, ArchiveLimits


@dataclass(frozen=True, slots=True)
class Capabilities:
    limits: ArchiveLimits = NO_LIMITS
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
    def limit(path: str, unit: str) -> int | None:
        given = (e for e in document.iterfind(path) if e.get("unit", "row").rstrip("s") == unit)
        texts = ((each.text or "").strip() for each in given)
        return next((int(text) for text in texts if text.isdecimal() and int(text) > 1), None)

    methods = (each.get("ivo-id", "").lower() for each in document.iterfind(".//uploadMethod"))
    inline = any(method.endswith("inline") for method in methods)
    limits = ArchiveLimits(
        *(limit(f".//outputLimit/{which}", "row") for which in ("default", "hard")),
        *(limit(".//uploadLimit/hard", unit) if inline else 0 for unit in ("row", "byte")),
    )
    mimes = [(mime.text or "").strip() for mime in document.iterfind(".//outputFormat/mime")]
    forms = (form.text or "" for form in document.iterfind(".//languageFeatures/feature/form"))
    return Capabilities(
        limits=limits,
        binary2=next((mime for mime in mimes if "binary2" in mime.lower()), ""),
        features=frozenset(form.strip().upper() for form in forms),
    )
