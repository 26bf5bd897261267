"""A report as one HTML page, which runs no script and asks the network for nothing."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Sequence
from html import escape
from importlib.resources import files

from analysis.charts import NARROW, WIDE, svg
from analysis.document import LONG_TABLE, Chart, ReportTable, Section, printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
#: A column whose cells are no longer than this is never wrapped.
_SHORT = 16


def as_html(title: str, sections: Sequence[Section]) -> str:
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    links = (f'<a href="#s{at}">{_text(each.title)}</a>' for at, each in enumerate(sections))
    body = [_section(at, section) for at, section in enumerate(sections)]
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{_text(title)} · bypass-yield</title>\n<style>\n{style}</style>\n</head>",
            f"<body>\n<header><p>bypass-yield cost report</p><h1>{_text(title)}</h1></header>",
            f"<nav>{' '.join(links)}</nav>\n<main>",
            *body,
            "</main>\n</body>\n</html>\n",
        ]
    )


def _text(text: str) -> str:
    return escape(printable(text))


def _section(at: int, section: Section) -> str:
    tag = "li" if section.listed else "p"
    text = "\n".join(f"<{tag}>{_text(each)}</{tag}>" for each in section.text)
    parts = [
        f'<section id="s{at}">\n<h2>{_text(section.title)}</h2>',
        f"<ul>{text}</ul>" if section.listed else text,
        *(_table(table) for table in section.tables if table.most != 0),
        *map(_chart, section.charts),
    ]
    return "\n".join(parts) + "\n</section>"


def _table(table: ReportTable) -> str:
    fields, rows, more = table.shown()
    classes = ["number" if field.numeric else field.kind for field in fields]
    for at, kind in enumerate(classes):
        if kind == "text" and all(len(cells[at]) <= _SHORT for cells in rows):
            classes[at] = "short"

    headings = [field.heading for field in fields]

    def row(tag: str, cells: Sequence[str]) -> str:
        """On a phone, a row is a card in which each cell shows its heading."""
        parts = (
            f'<{tag} class={kind} data-heading="{escape(heading)}">{escape(cell)}</{tag}>'
            for kind, heading, cell in zip(classes, headings, cells, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    head = row("th", headings)
    body = "\n".join(row("td", cells) for cells in rows)
    html = f'<div class="table"><table><thead>{head}</thead><tbody>\n{body}</tbody></table></div>'
    if len(rows) > LONG_TABLE:
        html = f"<details><summary>Show all {len(rows):,} rows</summary>{html}</details>"
    return html + (f'<p class="more">{_text(more)}</p>' if more else "")


def _chart(chart: Chart) -> str:
    """As an image, an SVG keeps its ids and styles to itself."""
    wide, narrow = (
        f"data:image/svg+xml;base64,{b64encode(svg(chart, width)).decode()}"
        for width in (WIDE, NARROW)
    )
    caption = _text(chart.caption)
    return (
        f'<figure><picture><source media="(max-width: 40rem)" srcset="{narrow}">'
        f'<img src="{wide}" alt="{caption}"></picture><figcaption>{caption}</figcaption></figure>'
    )
