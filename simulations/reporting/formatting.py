"""Write numbers, the lines of a summary, and tables as people read them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from fedkr.core.metrics import METRICS
from fedkr.limits import Sizes, format_sets
from fedkr.storage.study_results import Study
from fedkr.study.rounding import has_rounded_scores

PREPARED_INERTIA_NOTE = (
    "measured on the strokes' features, of length 1 for each image, and not on the pixels"
)


class TextTable(NamedTuple):
    """A text table has its cells written out, ready for the terminal, HTML or LaTeX."""

    title: str
    header: list[str]
    rows: list[list[str]]
    n_text_columns: int = 1  # the first so many are text, and the rest are numbers


def readable_bytes(count: float) -> str:
    """Write a count of bytes with three digits and a decimal unit. NaN is a dash."""
    if math.isnan(count):
        return "-"
    for unit in ("B", "kB", "MB", "GB"):
        # From 999.5, three digits would round to 1e+03.
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def readable_number(value: float) -> str:
    """Write a number with four digits, or whole and with commas if it is large. NaN is a dash."""
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def format_to_resolution(value: float, resolution: float) -> str:
    """Write a value with the digits to tell values `resolution` apart, however far from zero."""
    finest_resolution = max(1e-6, 1e-12 * abs(value))
    if not finest_resolution < resolution < 1e12:
        return readable_number(value)

    n_decimals = max(0, 1 - math.floor(math.log10(resolution)))
    return f"{value:z,.{n_decimals}f}"


def format_percent_below_100(share: float) -> str:
    """Write a share as a percentage, such that what is not all never reads as 100%."""
    if share > 0.99:
        per_mille = math.floor(1000 * share + 1e-6)
        return f"{per_mille / 10:g}%"
    return f"{max(share, 0):.0%}"


def inertia_line(inertia: float, n_rows: int, title: str = "inertia") -> str:
    """Return a summary's line on the inertia, in all and for one row."""
    return f"{title:8} {readable_number(inertia)} ({readable_number(inertia / n_rows)} a row)"


def labels_line(
    scores: Mapping[str, float], title: str = "labels", score_format: str = "{:.3f}"
) -> str:
    """Return a summary's line on the scores against the labels, each written by `score_format`."""
    return f"{title:8} " + ", ".join(
        f"{name} {score_format.format(scores[name])}" for name in METRICS
    )


def likelihood_line(log_likelihood: float, n_rows: int) -> str:
    """Return a summary's line on a mixture's log-likelihood, for one row."""
    return f"mixture  log-likelihood {log_likelihood / n_rows:.4f} a row"


def label_score_format(study: Study | None, min_published: int = 1) -> str:
    """Return the format for scores against the labels, which says "about" if they are rounded.

    The scores are those of a study, or of a run with that `min_published`.
    """
    return "about {:.3g}" if has_rounded_scores(study, min_published) else "{:.3f}"


def privacy_line(config: Mapping[str, Any]) -> str:
    """Say what a run protected, from its config.json. An open run gets ""."""
    if privacy := config.get("privacy"):
        noise = "simulated noise, so no guarantee" if privacy["simulated"] else "figures are noisy"
        return (
            f"ε = {privacy['epsilon_spent']:.3g} of {privacy['epsilon']:g} spent at "
            f"δ = {privacy['delta']:g} for each {privacy.get('unit', 'row')}, with up to "
            f"{privacy['colluding']} colluding; {noise}"
        )
    return "the server saw only totals over the sites" if config["settings"].get("secure") else ""


def condition_title(condition: str) -> str:
    """Write a condition, such as `alpha 0.1, fraction 0.2`, as a figure's title has it."""
    formatters: dict[str, Callable[[str], str]] = {
        "alpha": "α = {}".format,
        "fraction": lambda value: f"{100 * float(value):g}% take part",
        "dropout": lambda value: f"{100 * float(value):g}% drop out",
        "clients": "{} clients".format,
        "ε": "ε = {}".format,
    }
    phrases = []
    for setting in condition.split(", "):
        name, _, value = setting.partition(" ")
        if name in formatters:
            phrases.append(formatters[name](value))
        else:
            phrases.append(f"{name} {value}".strip())
    return ", ".join(phrases)


def describe_model(
    method: str, sizes: Sizes, aggregator: str, has_exact_search: bool = True
) -> str:
    """Name a fit in its user's words, such as "k-means, 12 clusters".

    Only a Khatri-Rao model has its sets named, and only an approximate search is mentioned.
    """
    if method == "exact":
        method = "Khatri-Rao k-means" if len(sizes) > 1 else "k-means"
    n_clusters = math.prod(sizes)
    clusters = "clusters" if n_clusters > 1 else "cluster"

    description = f"{method}, {n_clusters:,} {clusters}"
    if len(sizes) > 1:
        description += f" ({format_sets(sizes)} {aggregator})"
    if not has_exact_search:
        description += ", approximate search"
    return description


def size_heading(study: Study) -> str:
    """Return the word for a study's sizes. Those of a plain model are numbers of clusters."""
    has_several_sets = any(len(size.set_sizes) > 1 for size in study.sizes)
    return "Sets" if has_several_sets else "Clusters"


def study_sizes_table(study: Study) -> tuple[list[str], list[list[str]]]:
    """Return a header, and a row for each of a study's sizes, with the measures that it has."""
    columns = _measure_columns(study)
    rows = []
    for size in study.sizes:
        is_chosen = study.criterion and size.sets == study.chosen
        row = [f"{size.sets} (chosen)" if is_chosen else size.sets]
        for measure, (_, format_value) in columns.items():
            value = getattr(size, measure)
            row.append("-" if value is None else format_value(value))
        rows.append(row)

    headings = [heading for heading, _ in columns.values()]
    return [size_heading(study), *headings], rows


def _measure_columns(study: Study) -> dict[str, tuple[str, Callable[[float], str]]]:
    """Return the heading and the formatter of each measure that the study's table shows."""
    best_bic = min((size.bic for size in study.sizes if size.bic is not None), default=0.0)
    error = f" ± {2 * study.silhouette_error:.2g}" if study.silhouette_error else ""
    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "inertia": ("Inertia a row", lambda value: readable_number(value / study.rows)),
        "bic": ("BIC over the best", lambda value: f"{value - best_bic:+,.0f}"),
        "silhouette": ("Silhouette (squared)", lambda value: f"{value:.3f}{error}"),
        "noise_silhouette": ("On noise", "{:.3f}".format),
        "calinski_harabasz": ("Calinski-Harabasz", readable_number),
        "davies_bouldin": ("Davies-Bouldin", "{:.3f}".format),
        "stability": ("Stability", "{:.2f}".format),
    }
    if study.criterion != "bic":
        del columns["bic"]
    return {
        measure: column
        for measure, column in columns.items()
        if any(getattr(size, measure) is not None for size in study.sizes)
    }


def markdown_table(
    header: Sequence[str], rows: Sequence[Sequence[object]], n_text_columns: int = 1
) -> str:
    """Write a Markdown table. Its first `n_text_columns` are text, and so are aligned left."""
    cells = [[str(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    rule = [
        "-" * width if i < n_text_columns else "-" * (width - 1) + ":"
        for i, width in enumerate(widths)
    ]

    lines = []
    for row in (cells[0], rule, *cells[1:]):
        padded = [
            cell.ljust(widths[i]) if i < n_text_columns else cell.rjust(widths[i])
            for i, cell in enumerate(row)
        ]
        lines.append(f"| {' | '.join(padded)} |")
    return "\n".join(lines)


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[object]], n_text_columns: int = 1
) -> None:
    """Print a `markdown_table`, so that it can be pasted."""
    print(markdown_table(header, rows, n_text_columns))
