"""HTML in which all text is escaped, unless it was made here."""

import base64
import re
from collections.abc import Iterable, Sequence
from datetime import date
from html import escape
from typing import NamedTuple

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; margin: 2.5rem 0 0; }
h2 { font-size: 1.5rem; margin: 3rem 0 0; }
h3 { font-size: 1.2rem; margin: 2rem 0 .5rem; border-bottom: 2px solid #0072b2; }
.lead { font-size: 1.1rem; background: #eef5fa; padding: .7rem 1rem; border-radius: .3rem; }
.aside { color: #55606e; font-size: .9rem; margin: .4rem 0; }
.minor { color: #3d4756; font-size: .85em; font-weight: normal; line-height: 1.25; }
.item { display: inline-block; margin-right: .9em; }
summary { cursor: pointer; color: #0072b2; margin: .4rem 0; }
.scroll { overflow: auto; margin: .6rem 0; }
.scroll > img { max-width: 100%; max-height: 36rem; }
details > .scroll:has(.plain) { max-height: 32rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: break-word; }
th, td { padding: .25rem .5rem; text-align: left; border-bottom: 1px solid #dde3ea; }
th { position: sticky; top: 0; background: white; vertical-align: bottom; max-width: 12rem; }
td[colspan] { font-weight: bold; background: #f3f5f8; }
td img, th img { width: 1.8rem; vertical-align: middle; margin-left: .3rem; }
.profile, .sites { font-size: .88rem; }
.profile td { padding: .15rem .5rem; line-height: 1.3; }
:is(.profile, .sites, .figures) tr > :not(:first-child) { text-align: right; }
.long { overflow-wrap: anywhere; min-width: 6rem; }
.profile { min-width: 60%; }
.profile td:first-child { max-width: 18rem; }
.finding td:not(:last-child) { white-space: nowrap; }
.bar { display: inline-block; height: .7em; margin-right: .4em; background: #56b4e9; }
.gallery { display: grid; grid-template-columns: repeat(auto-fill, minmax(4.9rem, 1fr));
  gap: .5rem; }
figure { margin: 0; text-align: center; font-size: .8rem; }
figure img { width: 100%; border: 1px solid #dde3ea; image-rendering: pixelated; }
svg { width: 100%; max-width: 40rem; border: 1px solid #dde3ea; font-size: 11px; }
circle { fill: #56b4e9; fill-opacity: .45; stroke: #0072b2; stroke-width: .5; }
ellipse { fill-opacity: .13; stroke-width: 1; }
text { text-anchor: middle; dominant-baseline: central; paint-order: stroke; stroke: white;
  stroke-width: 2.5px; }
@media (max-width: 40rem) { .bar { display: none; } svg { font-size: 14px; } }
@page { size: A4; margin: 15mm; }
@media print { html { font-size: 12px; } body { font-size: 12px; margin: 0; padding: 0; }
  * { print-color-adjust: exact; } .scroll { overflow: visible; max-height: none !important; }
  th { position: static; } h2, h3 { break-after: avoid; } tr, svg, figure { break-inside: avoid; }
  svg { max-width: 34rem; } }
"""
_LONG_WORD = 14
HIDDEN_MARK = "–"  # in place of a figure that is suppressed, or not known
_ABOVE, _BELOW = "230,120,20", "0,114,178"  # orange and blue, which colour-blind readers tell apart


class Html(str):
    """Text that is markup already."""


def join_html(parts: Iterable[object]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(str(part)) for part in parts))


def tag(name: str, *parts: object, **attributes: object) -> Html:
    """An attribute's name may end in _, as class_ must."""
    named = "".join(f' {key.rstrip("_")}="{escape(str(v))}"' for key, v in attributes.items())
    return Html(f"<{name}{named}>{join_html(parts)}" + f"</{name}>" * (name != "img"))


def aside(*parts: object) -> Html:
    return tag("p", *parts, class_="aside")


def bullets(lines: Iterable[object]) -> Html:
    return tag("ul", *(tag("li", line) for line in lines))


def collapsible(title: str, *parts: object) -> Html:
    return tag("details", tag("summary", title), *parts)


class ShadedValue(NamedTuple):
    """A cell of a heat map."""

    content: object
    strength: float  # from -1 to 1


def html_table(
    header: Sequence[object], rows: Iterable[Sequence[object]], kind: str = "plain"
) -> Html:
    """A row of one cell is a heading."""
    lines = [
        tag("tr", *map(_cell, row) if row[1:] else [tag("td", row[0], colspan=len(header))])
        for row in rows
    ]
    top = tag("thead", tag("tr", *(tag("th", name, **_wrapping(name)) for name in header)))
    return tag("div", tag("table", top, *lines, class_=kind), "\n", class_="scroll")


def _wrapping(text: object) -> dict[str, str]:
    """A long word may break anywhere, or it would push the table off the page."""
    words = re.sub("<[^>]*>", " ", str(text)).split()
    return {"class_": "long"} if any(len(word) > _LONG_WORD for word in words) else {}


def _cell(cell: object) -> Html:
    if not isinstance(cell, ShadedValue):
        return tag("td", cell, **_wrapping(cell))
    colour = f"{_ABOVE if cell.strength > 0 else _BELOW},{0.65 * abs(cell.strength):.2f}"
    return tag("td", cell.content, style=f"background:rgba({colour})")


def share_bar(part: float, whole: float, largest: float) -> Html:
    bar = tag("span", class_="bar", style=f"width:{3 * part / (largest or 1):.2f}rem")
    return join_html([bar, f"{part / (whole or 1):.1%}"])


def png_data_url(data: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(data).decode()}"


def picture(png: bytes, description: str) -> Html:
    return tag("div", tag("img", alt=description, src=png_data_url(png)), "\n", class_="scroll")


def html_page(title: str, body: Iterable[object]) -> str:
    today = date.today()
    dated = aside(tag("time", f"{today.day} {today:%B %Y}", datetime=today), ", drawn by fedkr")
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"{tag('title', title)}<style>{_STYLE}</style></head>\n"
        f"{tag('body', tag('h1', title), dated, *body)}</html>\n"
    )
