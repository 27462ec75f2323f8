"""Write a comparison's summary as a table for a paper, in Markdown and in LaTeX."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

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

_SETTING_HEADINGS = {
    "alpha": "α",
    "fraction": "Fraction",
    "dropout": "Dropout",
    "clients": "Clients",
    "epsilon": "ε",
    "codec": "Codec",
}
# The text columns that follow those of the settings.
_MODEL_HEADINGS = ("Method", "Sets")
_SHOWN_SCORES = ("inertia", "holdout_inertia", "nmi", "ari", "acc", "silhouette")
_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "±": r"$\pm$",
    "α": r"$\alpha$",
    "ε": r"$\varepsilon$",
    "–": "--",
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"${character}$" for character in "<>|"},
}


def paper_table(summary: pd.DataFrame) -> TextTable:
    """Tabulate a summary from `summarise_last_rounds`, with a row for each model and condition.

    A setting that never differs has no column.
    """
    settings = [name for name in (*CONDITION_TYPES, "epsilon", "codec") if name in summary]
    varied = [name for name in settings if summary[name].nunique() > 1]
    summary = summary.rename(columns=lambda name: name.removeprefix("inertia_"))
    specs = [SCORE_SPECS[name] for name in _SHOWN_SCORES]
    score_titles = {spec.column: spec.title for spec in specs if spec.column in summary}
    if varied:
        # A setting's values keep the order in which they were given.
        order = summary[varied].apply(lambda column: pd.factorize(column)[0])
        summary = summary.loc[order.sort_values(varied, kind="stable").index]

    rows = [_model_row(model, varied, score_titles) for model in summary.to_dict("records")]
    text_headings = [*(_SETTING_HEADINGS[name] for name in varied), *_MODEL_HEADINGS]
    header = [*text_headings, *score_titles.values(), "Down", "Up"]
    return TextTable(_caption(summary), header, rows, len(text_headings))


def as_markdown(table: TextTable, caveats: Sequence[str] = ()) -> str:
    """Write the table, its title and the caveats as paragraphs of Markdown."""
    body = markdown_table(table.header, table.rows, table.n_text_columns)
    return "\n\n".join([body, table.title, *caveats]) + "\n"


def as_latex(table: TextTable, caveats: Sequence[str] = ()) -> str:
    """Write the table for LaTeX's booktabs package.

    A rule parts the conditions, and the caveats are set below.
    """
    n_setting_columns = table.n_text_columns - len(_MODEL_HEADINGS)
    blocks = []
    for _, rows in groupby(table.rows, lambda row: row[:n_setting_columns]):
        blocks.append("\n".join(map(_latex_row, rows)))
    body = "\n\\midrule\n".join(blocks)
    alignments = "l" * table.n_text_columns + "r" * (len(table.header) - table.n_text_columns)

    footnote = ""
    if caveats:
        # A flag's dashes are no en dash.
        text = _escape_latex(" ".join(caveats)).replace("--", "-{}-")
        footnote = f"\\par\\smallskip{{\\footnotesize {text}\\par}}\n"
    return (
        f"% Needs \\usepackage{{booktabs}}. {_escape_latex(table.title)}\n"
        f"\\begin{{tabular}}{{{alignments}}}\n\\toprule\n{_latex_row(table.header)}\n\\midrule\n"
        f"{body}\n\\bottomrule\n\\end{{tabular}}\n{footnote}"
    )


def _model_row(model: dict[Any, Any], varied: list[str], score_columns: Iterable[str]) -> list[str]:
    """Write one model's cells: the varied settings, its method and sets, its scores and bytes."""
    row = [model[name] if name == "codec" else f"{model[name]:g}" for name in varied]
    row += [method_title(model["method"]), model["sets"]]
    for column in score_columns:
        is_inertia = "row" in column
        row.append(_format_mean_and_sd(model[column], model[f"{column}_sd"], is_inertia))
    for column in ("bytes_down", "bytes_up"):
        row.append("–" if model["method"] in REFERENCE_METHODS else readable_bytes(model[column]))
    return row


def _format_mean_and_sd(mean: float, sd: float, is_inertia: bool) -> str:
    """Write `mean ± sd`. An inertia can have any size, so its digits go by its mean."""
    if math.isnan(mean):
        return "–"

    shown = [mean] if math.isnan(sd) else [mean, sd]
    if is_inertia:
        return " ± ".join(format_to_resolution(value, abs(mean) / 100) for value in shown)
    return " ± ".join(f"{value:z.3f}" for value in shown)


def _caption(summary: pd.DataFrame) -> str:
    n_seeds = int(summary.seeds.max())
    opening = f"Mean ± standard deviation of {n_seeds} seeds" if n_seeds > 1 else "One seed"
    caption = (
        f"{opening}, after the last round. Inertia is for one row, and the silhouette is of "
        "squared distances. Bytes are over all clients; – is not measured."
    )
    if (summary.method == EACH_SITE_ALONE).any():
        caption += " A site's own model is scored on all the sites' rows."
    return caption


def _latex_row(cells: list[str]) -> str:
    return " & ".join(map(_escape_latex, cells)) + r" \\"


def _escape_latex(text: str) -> str:
    """Escape LaTeX's special characters, and set a negative number's hyphen as a minus sign."""
    escaped = "".join(_LATEX_ESCAPES.get(character, character) for character in text)
    return re.sub(r"(?<!\S)-(?=\d)", "$-$", escaped)
