"""Numbers and tables as people read them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from fedkr.core.metrics import METRICS
from fedkr.storage.study_results import Study
from fedkr.study.rounding import has_rounded_scores


def readable_bytes(count: float) -> str:
    if math.isnan(count):
        return "-"
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def readable_number(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def format_to_resolution(value: float, spread: float) -> str:
    """With the digits that tell values so far apart, however far from zero they lie."""
    if not max(1e-6, 1e-12 * abs(value)) < spread < 1e12:
        return readable_number(value)
    return f"{value:z,.{max(0, 1 - math.floor(math.log10(spread)))}f}"


def inertia_line(inertia: float, rows: int, title: str = "inertia") -> str:
    return f"{title:8} {readable_number(inertia)} ({readable_number(inertia / rows)} a row)"


PREPARED_INERTIA_NOTE = (
    "measured on the strokes' features, of length 1 for each image, and not on the pixels"
)


def labels_line(scores: Mapping[str, float], title: str = "labels", form: str = "{:.3f}") -> str:
    return f"{title:8} " + ", ".join(f"{name} {form.format(scores[name])}" for name in METRICS)


def likelihood_line(log_likelihood: float, rows: int) -> str:
    """For a mixture's summary."""
    return f"mixture  log-likelihood {log_likelihood / rows:.4f} a row"


def label_score_format(study: Study | None, floor: int = 1) -> str:
    """How to write the scores against the labels of a study, or of a run with that `floor`."""
    return "about {:.3g}" if has_rounded_scores(study, floor) else "{:.3f}"


def study_sizes_table(study: Study) -> tuple[list[str], list[list[str]]]:
    """A header, and a line for each size, with the measures that the study has."""
    least = min((own.bic for own in study.sizes if own.bic is not None), default=0.0)
    error = f" ± {2 * study.silhouette_error:.2g}" if study.silhouette_error else ""
    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "inertia": ("Inertia a row", lambda value: readable_number(value / study.rows)),
        "bic": ("BIC over the best", lambda value: f"{value - least:+,.0f}"),
        "silhouette": ("Silhouette (squared)", lambda value: f"{value:.3f}{error}"),
        "noise_silhouette": ("On noise", "{:.3f}".format),
        "calinski_harabasz": ("Calinski-Harabasz", readable_number),
        "davies_bouldin": ("Davies-Bouldin", "{:.3f}".format),
        "stability": ("Stability", "{:.2f}".format),
    }
    known = [n for n in columns if any(getattr(own, n) is not None for own in study.sizes)]
    known = [name for name in known if name != "bic" or study.criterion == "bic"]
    lines = [
        [own.sets + (" (chosen)" if study.criterion and own.sets == study.chosen else "")]
        + ["-" if (value := getattr(own, n)) is None else columns[n][1](value) for n in known]
        for own in study.sizes
    ]
    return ["Sets", *(columns[name][0] for name in known)], lines


def privacy_line(config: Mapping[str, Any]) -> str:
    """What a run protected, from its config.json. Empty for an open run."""
    if privacy := config.get("privacy"):
        noise = "simulated noise, so no guarantee" if privacy["simulated"] else "figures are noisy"
        return (
            f"ε = {privacy['epsilon_spent']:.3g} of {privacy['epsilon']:g} spent at "
            f"δ = {privacy['delta']:g} for each {privacy.get('unit', 'row')}, with up to "
            f"{privacy['colluding']} colluding; {noise}"
        )
    return "the server saw only totals over the sites" if config["settings"].get("secure") else ""


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    n_text_columns: int = 1  # how many columns are text


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[object]], left: int = 1) -> str:
    """A table whose first `left` columns are text."""
    cells = [[str(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["-" * w if at < left else "-" * (w - 1) + ":" for at, w in enumerate(widths)]
    padded = (
        [c.ljust(widths[at]) if at < left else c.rjust(widths[at]) for at, c in enumerate(row)]
        for row in (cells[0], rule, *cells[1:])
    )
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]], left: int = 1) -> None:
    """As Markdown, so that it can be pasted."""
    print(markdown_table(header, rows, left))


def condition_title(condition: str) -> str:
    """As `alpha 0.1, fraction 0.2` is put in a figure."""
    words: dict[str, Callable[[str], str]] = {
        "alpha": "α = {}".format,
        "fraction": lambda value: f"{100 * float(value):g}% take part",
        "dropout": lambda value: f"{100 * float(value):g}% drop out",
        "clients": "{} clients".format,
        "ε": "ε = {}".format,
    }
    pairs = [part.partition(" ")[::2] for part in condition.split(", ")]
    return ", ".join(words[key](v) if key in words else f"{key} {v}".strip() for key, v in pairs)


def format_percent_below_100(part: float) -> str:
    """What is not all never reads as 100%."""
    return f"{math.floor(1000 * part + 1e-6) / 10:g}%" if part > 0.99 else f"{max(part, 0):.0%}"
