"""VOSI's documents on what the service can do, and whether it is up."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element

from federation.settings import ServiceSettings
from federation.votable.annotations import as_xml
from federation.votable.markup import DECLARATION, element, leaf, optional
from mediator.server.tap.query import LANGUAGE_VERSIONS
from mediator.server.tap.results import OUTPUTS
from mediator.server.tap.tableset import NAMESPACES
from mediator.sites.health import SiteHealth

_STANDARDS = "ivo://ivoa.net/std"
_EXAMPLES = f"{_STANDARDS}/DALI#examples"
_BROWSER = {"xsi_type": "vr:WebBrowser", "xmlns_vr": "http://www.ivoa.net/xml/VOResource/v1.0"}
_OF_SHAPES = "Of a point or a circle with a point, circle or polygon, and of a point with a box."
#: ADQL's optional features that work, each with its limits. COALESCE works too, but validators
#: older than ADQL 2.1 take its key for an error.
FEATURES = {
    "adqlgeo": {
        "AREA": "Of a point, a circle or a polygon.",
        "BOX": "A range of each coordinate, to test points against.",
        "CENTROID": "Of a point, a circle or a polygon.",
        "CIRCLE": "",
        "CONTAINS": _OF_SHAPES,
        "COORD1": "",
        "COORD2": "",
        "COORDSYS": "",
        "DISTANCE": "",
        "INTERSECTS": _OF_SHAPES,
        "POINT": "",
        "POLYGON": "Its vertices must be constants, unless it is only selected.",
    },
    "adql-string": {"LOWER": "", "UPPER": "", "ILIKE": ""},
    "adql-sets": {"UNION": "", "EXCEPT": "", "INTERSECT": ""},
    "adql-common-table": {"WITH": ""},
    "adql-type": {"CAST": ""},
    "adql-offset": {"OFFSET": ""},
}


def capabilities(base: str, settings: ServiceSettings, archive: Element | None = None) -> bytes:
    """`base` is the service's URL. An archive as itself has its own language and limits."""

    def theirs(tag: str) -> str:
        found = archive.findall(f"capability/{tag}") if archive is not None else []
        adql = [e for e in found if tag != "language" or e.findtext("name", "").strip() == "ADQL"]
        for each in (inner for outer in adql for inner in outer.iter()):
            each.attrib = {key: value for key, value in each.items() if ":" not in key}
        return as_xml(adql)

    offered = [each.get("standardID") for each in archive] if archive is not None else []
    examples = element("interface", leaf("accessURL", f"{base}/examples", use="full"), **_BROWSER)
    tap = element(
        "capability",
        _interface(base, "base", version="1.1"),
        theirs("dataModel"),
        theirs("language") or element("language", *_language()),
        *_outputs(),
        element("uploadMethod", **{"ivo-id": f"{_STANDARDS}/TAPRegExt#upload-inline"}),
        "<!-- Only the URLs of this service's own job results are taken. -->",
        element("uploadMethod", **{"ivo-id": f"{_STANDARDS}/TAPRegExt#upload-http"}),
        _limit("retentionPeriod", settings.job_lifetime),
        _limit("executionDuration", settings.timeout),
        theirs("outputLimit"),
        theirs("uploadLimit") or _limit("uploadLimit", settings.max_upload, unit="byte"),
        standardID=f"{_STANDARDS}/TAP",
        xsi_type="tr:TableAccess",
    )
    others = (
        element(
            "capability", _interface(f"{base}/{path}", "full"), standardID=f"{_STANDARDS}/VOSI#{id}"
        )
        for path, id in (
            ("capabilities", "capabilities"),
            ("availability", "availability"),
            ("tables", "tables-1.1"),
        )
    )
    root = element(
        "vosi:capabilities",
        tap,
        *others,
        element("capability", examples, standardID=_EXAMPLES) * (_EXAMPLES in offered),
        xmlns_vosi="http://www.ivoa.net/xml/VOSICapabilities/v1.0",
        xmlns_tr="http://www.ivoa.net/xml/TAPRegExt/v1.0",
        **NAMESPACES,
    )
    return (DECLARATION + root).encode()


def availability(sites: Mapping[str, SiteHealth]) -> bytes:
    """With a site down, the others and what is cached can still be queried."""
    notes = (leaf("note", health.in_words(site)) for site, health in sorted(sites.items()))
    namespace = "http://www.ivoa.net/xml/VOSIAvailability/v1.0"
    root = element("availability", leaf("available", "true"), *notes, xmlns=namespace)
    return (DECLARATION + root).encode()


def _interface(url: str, use: str, version: str | None = None) -> str:
    access = leaf("accessURL", url, use=use)
    return element("interface", access, xsi_type="vs:ParamHTTP", role="std", version=version)


def _language() -> Iterator[str]:
    yield leaf("name", "ADQL")
    for version in LANGUAGE_VERSIONS:
        yield leaf("version", version, **{"ivo-id": f"{_STANDARDS}/ADQL#v{version}"})
    for kind, forms in FEATURES.items():
        features = (
            element("feature", leaf("form", form), optional("description", limits))
            for form, limits in forms.items()
        )
        yield element("languageFeatures", *features, type=f"{_STANDARDS}/TAPRegExt#features-{kind}")


def _outputs() -> Iterator[str]:
    for output in OUTPUTS:
        names = leaf("mime", output.media_type), *(leaf("alias", each) for each in output.aliases)
        yield element("outputFormat", *names, **{"ivo-id": output.ivo_id})


def _limit(tag: str, amount: float, unit: str | None = None) -> str:
    return element(tag, *(leaf(kind, math.ceil(amount), unit=unit) for kind in ("default", "hard")))
