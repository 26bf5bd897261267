"""Writing XML, in which any text stays text."""

from __future__ import annotations

import re

DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'

#: Line ends and tabs too, which a parser would turn into others or into spaces.
REFERENCES = {
    "&": "&amp;",
    "<": "&lt;",
    ">": "&gt;",
    '"': "&quot;",
    "\t": "&#9;",
    "\n": "&#10;",
    "\r": "&#13;",
}
_ESCAPES = str.maketrans(REFERENCES)
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def escaped(text: object) -> str:
    """XML has no way to write most control characters, so each becomes U+FFFD."""
    return _NOT_IN_XML.sub("\ufffd", str(text)).translate(_ESCAPES)


def opening(tag: str, /, **attributes: object) -> str:
    """An attribute that is None is left out. `xsi_type` is written `xsi:type`."""
    told = ((name.replace("_", ":"), value) for name, value in attributes.items())
    written = (f' {name}="{escaped(value)}"' for name, value in told if value is not None)
    return f"<{tag}{''.join(written)}>"


def element(tag: str, /, *children: str, **attributes: object) -> str:
    """`children` are XML already."""
    return f"{opening(tag, **attributes)}{''.join(children)}</{tag}>\n"


def leaf(tag: str, text: object, /, **attributes: object) -> str:
    return element(tag, escaped(text), **attributes)


def optional(tag: str, text: str) -> str:
    return leaf(tag, text) if text else ""
