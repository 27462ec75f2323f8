"""Build the report's HTML, in which all text is escaped unless it was made here."""

import base64
import re
from collections.abc import Iterable, Sequence
from datetime import date
from html import escape
from typing import NamedTuple

# Stands in place of a figure that is suppressed, or not known.
HIDDEN_MARK = "–"

# A table's word of more characters may break anywhere, or it would push the table off the page.
_MAX_UNBROKEN_WORD = 14
# A heat map is orange and blue, which colour-blind readers tell apart.
_RGB_ABOVE = "230,120,20"
_RGB_BELOW = "0,114,178"
# The opacity of a heat map's strongest shade. More stands out better, but is harder to read on.
_MAX_OPACITY = 0.65
# The length of the longest bar in a table.
_MAX_BAR_REM = 3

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


class Html(str):
    """An `Html` string is markup already, and so is not escaped again."""


class ShadedValue(NamedTuple):
    """A shaded value is an entry of a table that is drawn as a heat map."""

    content: object
    strength: float  # from -1, which is blue, to 1, which is orange


def join_html(parts: Iterable[object]) -> Html:
    """Join the parts as text, and escape each that is not `Html`."""
    return Html("".join(part if isinstance(part, Html) else escape(str(part)) for part in parts))


def tag(name: str, *parts: object, **attributes: object) -> Html:
    """Return an element that holds the parts.

    An attribute's name may end in an underscore, as `class_` must.
    """
    attribute_text = "".join(
        f' {key.rstrip("_")}="{escape(str(value))}"' for key, value in attributes.items()
    )
    closing = "" if name == "img" else f"</{name}>"
    return Html(f"<{name}{attribute_text}>{join_html(parts)}{closing}")


def aside(*parts: object) -> Html:
    """Return a paragraph in small print, such as a caption."""
    return tag("p", *parts, class_="aside")


def minor_line(text: str) -> Html:
    """Return a line in small print, for use within a table's entry."""
    return tag("div", text, class_="minor")


def bullets(lines: Iterable[object]) -> Html:
    """Return a list with a bullet for each line."""
    return tag("ul", *(tag("li", line) for line in lines))


def collapsible(title: str, *parts: object) -> Html:
    """Fold the parts away under a title, which opens them on a click."""
    return tag("details", tag("summary", title), *parts)


def html_table(
    header: Sequence[object], rows: Iterable[Sequence[object]], css_class: str = "plain"
) -> Html:
    """Return a table that scrolls if it is too wide.

    A row of one entry is a heading, and spans all the columns.
    """
    body = [_table_row(row, len(header)) for row in rows]
    titles = [tag("th", title, **_wrapping_attributes(title)) for title in header]
    head = tag("thead", tag("tr", *titles))
    table = tag("table", head, *body, class_=css_class)
    return tag("div", table, "\n", class_="scroll")


def share_bar(part: float, whole: float, largest: float) -> Html:
    """Return a part's percentage of the `whole`, after a bar that is full for the `largest`."""
    width = _MAX_BAR_REM * part / (largest or 1)
    bar = tag("span", class_="bar", style=f"width:{width:.2f}rem")
    return join_html([bar, f"{part / (whole or 1):.1%}"])


def png_data_url(png: bytes) -> str:
    """Return an address that holds the image itself, so that the page needs no other file."""
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def picture(png: bytes, description: str) -> Html:
    """Embed an image, with a description for readers who can't see it."""
    image = tag("img", alt=description, src=png_data_url(png))
    return tag("div", image, "\n", class_="scroll")


def html_page(title: str, body: Iterable[object]) -> str:
    """Return a whole page with today's date, which may run no script and fetch nothing."""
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


def _table_row(row: Sequence[object], n_columns: int) -> Html:
    if len(row) > 1:
        return tag("tr", *map(_table_entry, row))
    return tag("tr", tag("td", row[0], colspan=n_columns))


def _table_entry(entry: object) -> Html:
    if not isinstance(entry, ShadedValue):
        return tag("td", entry, **_wrapping_attributes(entry))
    rgb = _RGB_ABOVE if entry.strength > 0 else _RGB_BELOW
    opacity = _MAX_OPACITY * abs(entry.strength)
    return tag("td", entry.content, style=f"background:rgba({rgb},{opacity:.2f})")


def _wrapping_attributes(text: object) -> dict[str, str]:
    """Return the attributes that let a long word break, if the text has one outside its tags."""
    words = re.sub("<[^>]*>", " ", str(text)).split()
    has_long_word = any(len(word) > _MAX_UNBROKEN_WORD for word in words)
    return {"class_": "long"} if has_long_word else {}
