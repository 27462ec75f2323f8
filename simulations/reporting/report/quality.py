"""How far the clusters can be trusted: the variance explained, the labels, and the doubts."""

import math
from collections.abc import Iterator

import pandas as pd

from fedkr.core.metrics import METRICS
from fedkr.errors import format_list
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

_MOST_NOTES = 200


def describe_explained_variance(subject: ReportedFit, clusters: ReportedClusters) -> str | None:
    """The share of the variance, in words. None if it can't be told."""
    if subject.inertia is None or subject.total_inertia == 0 or subject.is_partial:
        return None
    if subject.total_inertia is not None:
        return format_percent_below_100(1 - subject.inertia / subject.total_inertia)
    if not clusters.has_counts or not subject.n_rows or subject.saved.network_weights:
        return None
    if (
        subject.is_noisy
        and subject.config.get("inertia_deviation", math.inf) > subject.inertia / 10
    ):
        return None
    # The two add up to the variance once the centroids have come to rest among their rows.
    within, between = subject.inertia / subject.n_rows, float(clusters.between_variance.sum())
    return (
        f"about {format_percent_below_100(between / (between + within))}"
        if between + within
        else None
    )


def quality_section(subject: ReportedFit, clusters: ReportedClusters) -> Iterator[Html]:
    yield tag("h3", "How well they fit")
    yield bullets(_figures(subject, clusters))
    yield tag("h3", "Warnings and notes")
    unchecked = list(_unchecked(subject))
    if notes := report_diagnostics(subject):
        more = (
            [f"And {len(notes) - _MOST_NOTES:,} more, in notes.txt."] if notes[_MOST_NOTES:] else []
        )
        yield bullets(notes[:_MOST_NOTES] + more)
    elif subject.config or "notes" in subject.saved.details.get("found", ()):
        yield tag("p", "The checks that ran raised none." if unchecked else "None was raised.")
    else:
        yield tag(
            "p",
            "The study raised none." if subject.size_findings else "This model file keeps none.",
        )
    if unchecked:
        yield tag("p", "Not measured or checked:")
        yield bullets(unchecked)


def _unchecked(subject: ReportedFit) -> Iterator[str]:
    study, masked = subject.saved.study, subject.config.get("settings", {}).get("secure")
    yield from study.left_out if study else ()
    if subject.is_private or "privacy" in subject.saved.details:
        yield "Most checks of the rows and the fit, since they would cost privacy."
        return
    if not (study and study.resamples):
        yield "Whether the clusters are stable. See --stability."
    if subject.n_sites > 1 and not site_associations(subject):
        yield "Whether the clusters are just the sites."
    if (
        (masked or not subject.config)
        and subject.n_sites > 1
        and not (study and study.between_sites)
    ):
        yield "Whether the sites' columns have the same units and codes."
    elif masked:
        yield "The notes on each site's own file and units: under masks, only that site sees them."


def report_diagnostics(subject: ReportedFit) -> list[str]:
    unfinished = subject.config and not subject.config["finished"]
    own = ["The run has not finished."] * bool(unfinished)
    if subject.is_partial:
        own.append(
            f"The last round covered only {format_percent_below_100(subject.coverage)} of the federation. The "
            "sizes and the inertia are of that part, and clusters that lie elsewhere are not shown."
        )
    if (
        subject.cluster_sizes is not None
        and not subject.is_private
        and _mostly_tiny(subject.cluster_sizes.rows)
    ):
        own.append(
            f"Most rows are in clusters of under {TINY_CLUSTER_ROWS}, whose centres are close to them. "
            "To find groups, use fewer cells or --sets auto."
        )
    return own + subject.notes


def _mostly_tiny(sizes: pd.Series) -> bool:
    return bool(2 * sizes[sizes < TINY_CLUSTER_ROWS].sum() > sizes.sum())


def _figures(subject: ReportedFit, clusters: ReportedClusters) -> Iterator[str]:
    if part := describe_explained_variance(subject, clusters):
        scaled = "scaled " * (subject.saved.scaling.scale.size > 1)
        how = "" if subject.total_inertia else " That is estimated from their centres and sizes."
        if subject.is_private:
            how += " Noise spreads the centres, so it can be too high by ten points or more."
        yield f"The clusters explain {part} of the variance of the {scaled}rows.{how}"
    else:
        yield "What is kept here does not tell how much of the variance they explain."
    if subject.inertia is not None and subject.n_rows:
        prepared = f" It is {PREPARED_INERTIA_NOTE}." * subject.saved.schema.handwriting
        yield (
            f"The inertia is {readable_number(subject.inertia / subject.n_rows)} a row: the squared "
            f"distance from a row to its cluster's centre.{prepared}{_noise_in_inertia(subject)}"
        )
    if (size := subject.size_findings) and size.silhouette is not None:
        noise = size.noise_silhouette
        against = "" if noise is None else f" Rows without clusters would reach {noise:.2f}."
        yield f"The silhouette, of squared distances, is {size.silhouette:.2f}.{against}"
    if size and size.moved:
        each = format_list([f"cluster {at} by {own:.3g}" for at, own in enumerate(size.moved)], 30)
        yield f"From the model of --init, in its scaled units, they have moved: {each}."
    last = None if subject.rounds is None or subject.is_unchosen_size else subject.rounds.iloc[-1]
    if last is not None and last.get("holdout_rows", 0) >= subject.min_published:
        held = readable_number(last.holdout_inertia / last.holdout_rows)
        yield f"On {last.holdout_rows:,.0f} rows kept out of training, the inertia is {held}."
    form = label_score_format(subject.saved.study, subject.min_published)
    for which, own in enumerate(subject.label_scores):
        scores = ", ".join(
            f"{name.upper() if len(name) == 3 else name} {form.format(own[name])}"
            for name in METRICS
            if name in own
        )
        whose = f"Set {which} alone" if which else "Against the labels, where 1 is a perfect match"
        yield f"{whose}: {scores}."


def _noise_in_inertia(subject: ReportedFit) -> str:
    if not subject.is_noisy:
        return ""
    deviation = subject.config.get("inertia_deviation")
    if not deviation or not subject.n_rows:
        return " That figure is noisy."
    return (
        f" Noise can move that figure by {readable_number(2 * deviation / subject.n_rows)} either "
        "way, and far rows count for less than they are."
    )
