"""A comparison's summary as a table for a paper, in Markdown and in LaTeX."""

import math
import re
from collections.abc import Sequence
from itertools import groupby

import pandas as pd

from simulations.method_names import EACH_SITE_ALONE, REFERENCE_METHODS, method_title
from simulations.options import CONDITION_TYPES
from simulations.reporting.formatting import (
    TextTable,
    format_to_resolution,
    markdown_table,
    readable_bytes,
)
from simulations.reporting.scores import SCORE_SPECS

_HEADINGS = {"alpha": "α", "fraction": "Fraction", "dropout": "Dropout", "clients": "Clients"}
_HEADINGS |= {"epsilon": "ε", "codec": "Codec"}
_SHOWN = ("inertia", "holdout_inertia", "nmi", "ari", "acc", "silhouette")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"±": r"$\pm$", "α": r"$\alpha$", "ε": r"$\varepsilon$", "–": "--"}
_LATEX |= {mark: f"\\{mark}" for mark in "&%$#_{}"} | {mark: f"${mark}$" for mark in "<>|"}


def paper_table(summary: pd.DataFrame) -> TextTable:
    """A line for each model under each condition. A setting that never differs has no column."""
    keys = [
        n
        for n in (*CONDITION_TYPES, "epsilon", "codec")
        if n in summary and summary[n].nunique() > 1
    ]
    summary = summary.rename(columns=lambda name: name.removeprefix("inertia_"))
    scores = {
        SCORE_SPECS[name].column: name for name in _SHOWN if SCORE_SPECS[name].column in summary
    }
    if keys:  # in the order in which they were given
        order = summary[keys].apply(lambda column: pd.factorize(column)[0])
        summary = summary.loc[order.sort_values(keys, kind="stable").index]
    lines = [
        [row[key] if key == "codec" else f"{row[key]:g}" for key in keys]
        + [method_title(row["method"]), row["sets"]]
        + [_figure(row[column], row[f"{column}_sd"], "row" in column) for column in scores]
        + [
            "–" if row["method"] in REFERENCE_METHODS else readable_bytes(row[name])
            for name in ("bytes_down", "bytes_up")
        ]
        for row in summary.to_dict("records")
    ]
    header = [*map(_HEADINGS.__getitem__, keys), "Method", "Sets"]
    header += [*(SCORE_SPECS[name].title for name in scores.values()), "Down", "Up"]
    seeds = int(summary.seeds.max())
    spread = f"Mean ± standard deviation of {seeds} seeds" if seeds > 1 else "One seed"
    title = (
        f"{spread}, after the last round. Inertia is for one row, and the silhouette is of squared "
        "distances. Bytes are over all clients; – is not measured."
    )
    if (summary.method == EACH_SITE_ALONE).any():
        title += " A site's own model is scored on all the sites' rows."
    return TextTable(title, header, lines, len(keys) + 2)


def _figure(mean: float, deviation: float, any_size: bool) -> str:
    if math.isnan(mean):
        return "–"
    shown = [mean] if math.isnan(deviation) else [mean, deviation]
    digits = (format_to_resolution(v, abs(mean) / 100) if any_size else f"{v:z.3f}" for v in shown)
    return " ± ".join(digits)


def as_markdown(table: TextTable, caveats: Sequence[str] = ()) -> str:
    """The table, its title and the caveats, as paragraphs."""
    body = markdown_table(table.header, table.rows, table.n_text_columns)
    return "\n\n".join([body, table.title, *caveats]) + "\n"


def as_latex(table: TextTable, caveats: Sequence[str] = ()) -> str:
    """For the booktabs package. A rule parts the conditions, and the caveats are set below."""

    def line(cells: list[str]) -> str:
        return " & ".join(map(_escaped, cells)) + r" \\"

    blocks = groupby(table.rows, lambda row: row[: table.n_text_columns - 2])
    body = "\n\\midrule\n".join("\n".join(map(line, rows)) for _, rows in blocks)
    columns = "l" * table.n_text_columns + "r" * (len(table.header) - table.n_text_columns)
    remarks = _escaped(" ".join(caveats)).replace("--", "-{}-")  # a flag's dashes are no en dash
    footnote = f"\\par\\smallskip{{\\footnotesize {remarks}\\par}}\n" if caveats else ""
    return (
        f"% Needs \\usepackage{{booktabs}}. {_escaped(table.title)}\n"
        f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{line(table.header)}\n\\midrule\n"
        f"{body}\n\\bottomrule\n\\end{{tabular}}\n{footnote}"
    )


def _escaped(text: str) -> str:
    return re.sub(r"(?<!\S)-(?=\d)", "$-$", "".join(_LATEX.get(mark, mark) for mark in text))
