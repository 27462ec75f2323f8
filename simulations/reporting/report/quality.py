"""Tell how far the clusters can be trusted: the variance explained, the scores, and the notes."""

import math
from collections.abc import Iterator

import pandas as pd

from fedkr.core.metrics import METRICS
from fedkr.errors import format_list
from fedkr.storage.study_results import SizeResult
from fedkr.study.verdicts import TINY_CLUSTER_ROWS
from simulations.reporting.formatting import (
    PREPARED_INERTIA_NOTE,
    format_percent_below_100,
    label_score_format,
    readable_number,
)
from simulations.reporting.report.markup import Html, bullets, tag
from simulations.reporting.report.reported_clusters import ReportedClusters
from simulations.reporting.report.reported_fit import ReportedFit
from simulations.reporting.report.sites import site_associations

# The most notes on the page. notes.txt has the others.
_MAX_NOTES = 200
# The most clusters for which the page says how far they have moved from --init.
_MAX_MOVES = 30
# A noisy inertia tells the variance explained only if it is this many times its noise's SD.
_MIN_INERTIA_TO_NOISE = 10


def quality_section(fit: ReportedFit, clusters: ReportedClusters) -> Iterator[Html]:
    """Yield how well the clusters fit, the warnings and notes, and the checks that did not run."""
    yield tag("h3", "How well they fit")
    yield bullets(_score_sentences(fit, clusters))

    yield tag("h3", "Warnings and notes")
    skipped_checks = list(_skipped_checks(fit))
    if notes := report_diagnostics(fit):
        shown = notes[:_MAX_NOTES]
        if len(notes) > _MAX_NOTES:
            shown.append(f"And {len(notes) - _MAX_NOTES:,} more, in notes.txt.")
        yield bullets(shown)
    elif fit.config or "notes" in fit.saved.details.get("found", ()):
        yield tag("p", "The checks that ran raised none." if skipped_checks else "None was raised.")
    elif fit.size_findings:
        yield tag("p", "The study raised none.")
    else:
        yield tag("p", "This model file keeps none.")

    if skipped_checks:
        yield tag("p", "Not measured or checked:")
        yield bullets(skipped_checks)


def describe_explained_variance(fit: ReportedFit, clusters: ReportedClusters) -> str | None:
    """Return the share of the variance that is explained, in words, or None if it can't be told.

    Where the rows' variance is not known, it is estimated, and the words begin with "about".
    """
    if fit.inertia is None or fit.total_inertia == 0 or fit.is_partial:
        return None
    if fit.total_inertia is not None:
        return format_percent_below_100(1 - fit.inertia / fit.total_inertia)

    if not clusters.has_counts or not fit.n_rows or fit.saved.network_weights:
        return None
    inertia_noise = fit.config.get("inertia_deviation", math.inf)
    if fit.is_noisy and inertia_noise > fit.inertia / _MIN_INERTIA_TO_NOISE:
        return None

    # The two add up to the variance once the centroids have converged among their rows.
    within = fit.inertia / fit.n_rows
    between = float(clusters.between_variance.sum())
    variance = between + within
    return f"about {format_percent_below_100(between / variance)}" if variance else None


def report_diagnostics(fit: ReportedFit) -> list[str]:
    """Return the report's own warnings, and then the notes that the fit has kept."""
    messages = []
    if fit.config and not fit.config["finished"]:
        messages.append("The run has not finished.")
    if fit.is_partial:
        messages.append(
            f"The last round covered only {format_percent_below_100(fit.coverage)} of the "
            "federation. The sizes and the inertia are of that part, and clusters that lie "
            "elsewhere are not shown."
        )
    sizes = fit.cluster_sizes
    if sizes is not None and not fit.is_private and _most_rows_are_in_tiny_clusters(sizes.rows):
        messages.append(
            f"Most rows are in clusters of under {TINY_CLUSTER_ROWS}, whose centres are close to "
            "them. To find groups, use fewer clusters or --sets auto."
        )
    return messages + fit.notes


def _most_rows_are_in_tiny_clusters(sizes: pd.Series) -> bool:
    n_rows_in_tiny = sizes[sizes < TINY_CLUSTER_ROWS].sum()
    return bool(2 * n_rows_in_tiny > sizes.sum())


def _skipped_checks(fit: ReportedFit) -> Iterator[str]:
    """Yield a sentence on each thing that was not measured or checked."""
    study = fit.saved.study
    is_masked = fit.config.get("settings", {}).get("secure")
    if study:
        yield from study.left_out
    if fit.is_private or "privacy" in fit.saved.details:
        yield "Most checks of the rows and the fit, since they would cost privacy."
        return

    if not (study and study.resamples):
        yield "Whether the clusters are stable. See --stability."
    if fit.n_sites > 1 and not site_associations(fit):
        yield "Whether the clusters are just the sites."

    is_open_run = fit.config and not is_masked
    study_compared_sites = study and study.between_sites
    if fit.n_sites > 1 and not is_open_run and not study_compared_sites:
        yield "Whether the sites' columns have the same units and codes."
    elif is_masked:
        yield "The notes on each site's own file and units: under masks, only that site sees them."


def _score_sentences(fit: ReportedFit, clusters: ReportedClusters) -> Iterator[str]:
    """Yield a sentence on each score that is known."""
    yield _variance_sentence(fit, clusters)
    yield from _inertia_sentences(fit)
    if size := fit.size_findings:
        yield from _study_sentences(size)
    yield from _holdout_sentences(fit)
    yield from _label_sentences(fit)


def _variance_sentence(fit: ReportedFit, clusters: ReportedClusters) -> str:
    explained = describe_explained_variance(fit, clusters)
    if not explained:
        return "What is kept here does not tell how much of the variance they explain."

    rows = "scaled rows" if fit.saved.scaling.scale.size > 1 else "rows"
    sentence = f"The clusters explain {explained} of the variance of the {rows}."
    if not fit.total_inertia:
        sentence += " That is estimated from their centres and sizes."
    if fit.is_private:
        sentence += " Noise spreads the centres, so it can be too high by ten points or more."
    return sentence


def _inertia_sentences(fit: ReportedFit) -> Iterator[str]:
    if fit.inertia is None or not fit.n_rows:
        return
    sentence = (
        f"The inertia is {readable_number(fit.inertia / fit.n_rows)} a row: the squared distance "
        "from a row to its cluster's centre."
    )
    if fit.saved.schema.handwriting:
        sentence += f" It is {PREPARED_INERTIA_NOTE}."

    if fit.is_noisy:
        if inertia_noise := fit.config.get("inertia_deviation"):
            margin = readable_number(2 * inertia_noise / fit.n_rows)
            sentence += (
                f" Noise can move that figure by {margin} either way, and far rows count for less "
                "than they are."
            )
        else:
            sentence += " That figure is noisy."
    yield sentence


def _study_sentences(size: SizeResult) -> Iterator[str]:
    """Yield the silhouette, and how far the clusters have moved from the model of --init."""
    if size.silhouette is not None:
        sentence = f"The silhouette, of squared distances, is {size.silhouette:.2f}."
        if size.noise_silhouette is not None:
            sentence += f" Rows without clusters would reach {size.noise_silhouette:.2f}."
        yield sentence

    if size.moved:
        moves = [f"cluster {cell} by {distance:.3g}" for cell, distance in enumerate(size.moved)]
        listed = format_list(moves, _MAX_MOVES)
        yield f"From the model of --init, in its scaled units, they have moved: {listed}."


def _holdout_sentences(fit: ReportedFit) -> Iterator[str]:
    """Yield the inertia of the held-out rows, if they are enough to be published."""
    if fit.rounds is None or fit.is_unchosen_size:
        return
    last_round = fit.rounds.iloc[-1]
    if last_round.get("holdout_rows", 0) >= fit.min_published:
        n_rows = last_round.holdout_rows
        inertia = readable_number(last_round.holdout_inertia / n_rows)
        yield f"On {n_rows:,.0f} rows kept out of training, the inertia is {inertia}."


def _label_sentences(fit: ReportedFit) -> Iterator[str]:
    """Yield the scores against the labels: of the cells, and then of each of several sets."""
    score_format = label_score_format(fit.saved.study, fit.min_published)
    for set_number, scores in enumerate(fit.label_scores):
        listed = ", ".join(
            f"{_metric_title(name)} {score_format.format(scores[name])}"
            for name in METRICS
            if name in scores
        )
        if set_number == 0:
            yield f"Against the labels, where 1 is a perfect match: {listed}."
        else:
            yield f"Set {set_number} alone: {listed}."


def _metric_title(name: str) -> str:
    is_abbreviation = len(name) == 3
    return name.upper() if is_abbreviation else name
