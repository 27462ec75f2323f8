"""HTML in which all text is escaped, unless it was made here."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from simulations.plots.saving import as_png

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 58rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; border-bottom: 2px solid #0072b2; }
h3 { margin: 1.8rem 0 .3rem; }
img { max-width: 100%; }
.scroll { overflow: auto; max-height: 32rem; margin: .6rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: break-word; }
th, td { padding: .25rem .8rem .25rem 0; text-align: left; border-bottom: 1px solid #dde3ea; }
th { position: sticky; top: 0; background: white; }
.bar { display: inline-block; height: .7em; margin-right: .4em; background: #56b4e9; }
@media print { .scroll { max-height: none; } }
"""


class Html(str):
    """Text that is markup already."""


def join(parts: Iterable[object]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(str(part)) for part in parts))


def tag(name: str, *parts: object) -> Html:
    return Html(f"<{name}>{join(parts)}</{name}>")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    lines = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    top = tag("tr", *(tag("th", name) for name in header))
    return Html(f'<div class="scroll">{tag("table", top, *lines)}</div>\n')


def share(part: float, whole: float, largest: float) -> Html:
    bar = Html(f'<span class="bar" style="width:{7 * part / (largest or 1):.2f}rem"></span>')
    return join([bar, f"{part / (whole or 1):.1%}"])


def picture(figure: Figure, description: str) -> Html:
    data = base64.b64encode(as_png(figure)).decode()
    return Html(f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">\n')


def page(title: str, body: Iterable[object]) -> str:
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"{tag('title', title)}<style>{_STYLE}</style></head>\n"
        f"{tag('body', tag('h1', title), *body)}</html>\n"
    )
