"""A comparison's summary as a table for a paper, in Markdown and in LaTeX."""

import math
import re
from collections.abc import Sequence
from itertools import groupby

import pandas as pd

from simulations.options import ALONE, CONDITIONS, REFERENCES, method_title
from simulations.reporting.formatting import Table, markdown, readable_bytes, to_the_spread
from simulations.reporting.scores import SCORES

_HEADINGS = {"alpha": "α", "fraction": "Fraction", "dropout": "Dropout", "clients": "Clients"}
_HEADINGS |= {"epsilon": "ε", "codec": "Codec"}
_SHOWN = ("inertia", "holdout_inertia", "nmi", "ari", "acc", "silhouette")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"±": r"$\pm$", "α": r"$\alpha$", "ε": r"$\varepsilon$", "–": "--"}
_LATEX |= {mark: f"\\{mark}" for mark in "&%$#_{}"} | {mark: f"${mark}$" for mark in "<>|"}


def paper_table(summary: pd.DataFrame) -> Table:
    """A line for each model under each condition. A setting that never differs has no column."""
    keys = [
        n for n in (*CONDITIONS, "epsilon", "codec") if n in summary and summary[n].nunique() > 1
    ]
    summary = summary.rename(columns=lambda name: name.removeprefix("inertia_"))
    scores = {SCORES[name].column: name for name in _SHOWN if SCORES[name].column in summary}
    if keys:  # in the order in which they were given
        order = summary[keys].apply(lambda column: pd.factorize(column)[0])
        summary = summary.loc[order.sort_values(keys, kind="stable").index]
    lines = [
        [row[key] if key == "codec" else f"{row[key]:g}" for key in keys]
        + [method_title(row["method"]), row["sets"]]
        + [_figure(row[column], row[f"{column}_sd"], "row" in column) for column in scores]
        + [
            "–" if row["method"] in REFERENCES else readable_bytes(row[name])
            for name in ("bytes_down", "bytes_up")
        ]
        for row in summary.to_dict("records")
    ]
    header = [*map(_HEADINGS.__getitem__, keys), "Method", "Sets"]
    header += [*(SCORES[name].title for name in scores.values()), "Down", "Up"]
    seeds = int(summary.seeds.max())
    spread = f"Mean ± standard deviation of {seeds} seeds" if seeds > 1 else "One seed"
    title = (
        f"{spread}, after the last round. Inertia is for one row, and the silhouette is of squared "
        "distances. Bytes are over all clients; – is not measured."
    )
    if (summary.method == ALONE).any():
        title += " A site's own model is scored on all the sites' rows."
    return Table(title, header, lines, len(keys) + 2)


def _figure(mean: float, deviation: float, any_size: bool) -> str:
    if math.isnan(mean):
        return "–"
    shown = [mean] if math.isnan(deviation) else [mean, deviation]
    digits = (to_the_spread(v, abs(mean) / 100) if any_size else f"{v:z.3f}" for v in shown)
    return " ± ".join(digits)


def as_markdown(table: Table, caveats: Sequence[str] = ()) -> str:
    """The table, its title and the caveats, as paragraphs."""
    body = markdown(table.header, table.rows, table.left)
    return "\n\n".join([body, table.title, *caveats]) + "\n"


def as_latex(table: Table, caveats: Sequence[str] = ()) -> str:
    """For the booktabs package. A rule parts the conditions, and the caveats are set below."""

    def line(cells: list[str]) -> str:
        return " & ".join(map(_escaped, cells)) + r" \\"

    blocks = groupby(table.rows, lambda row: row[: table.left - 2])
    body = "\n\\midrule\n".join("\n".join(map(line, rows)) for _, rows in blocks)
    columns = "l" * table.left + "r" * (len(table.header) - table.left)
    remarks = _escaped(" ".join(caveats)).replace("--", "-{}-")  # a flag's dashes are no en dash
    footnote = f"\\par\\smallskip{{\\footnotesize {remarks}\\par}}\n" if caveats else ""
    return (
        f"% Needs \\usepackage{{booktabs}}. {_escaped(table.title)}\n"
        f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{line(table.header)}\n\\midrule\n"
        f"{body}\n\\bottomrule\n\\end{{tabular}}\n{footnote}"
    )


def _escaped(text: str) -> str:
    return re.sub(r"(?<!\S)-(?=\d)", "$-$", "".join(_LATEX.get(mark, mark) for mark in text))
