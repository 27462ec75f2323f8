"""How far the clusters can be trusted: the variance explained, the labels, and the doubts."""

import math
from collections.abc import Iterator

import pandas as pd

from fedkr.core.metrics import METRICS
from fedkr.errors import listing
from fedkr.study.verdicts import FEW_ROWS
from simulations.reporting.formatting import PREPARED, floor_percent, readable_number, score_form
from simulations.reporting.report.clusters import Clusters
from simulations.reporting.report.markup import Html, bullets, tag
from simulations.reporting.report.sites import associations
from simulations.reporting.report.subject import Subject

_MOST_NOTES = 200


def explained(subject: Subject, clusters: Clusters) -> str | None:
    """The share of the variance, in words. None if it can't be told."""
    if subject.inertia is None or subject.total_inertia == 0 or subject.partial:
        return None
    if subject.total_inertia is not None:
        return floor_percent(1 - subject.inertia / subject.total_inertia)
    if not clusters.counted or not subject.rows or subject.saved.network:
        return None
    if subject.noisy and subject.config.get("inertia_deviation", math.inf) > subject.inertia / 10:
        return None
    # The two add up to the variance once the centroids have come to rest among their rows.
    within, between = subject.inertia / subject.rows, float(clusters.between.sum())
    return f"about {floor_percent(between / (between + within))}" if between + within else None


def quality(subject: Subject, clusters: Clusters) -> Iterator[Html]:
    yield tag("h3", "How well they fit")
    yield bullets(_figures(subject, clusters))
    yield tag("h3", "Warnings and notes")
    unchecked = list(_unchecked(subject))
    if notes := doubts(subject):
        more = (
            [f"And {len(notes) - _MOST_NOTES:,} more, in notes.txt."] if notes[_MOST_NOTES:] else []
        )
        yield bullets(notes[:_MOST_NOTES] + more)
    elif subject.config or "notes" in subject.saved.details.get("found", ()):
        yield tag("p", "The checks that ran raised none." if unchecked else "None was raised.")
    else:
        yield tag("p", "The study raised none." if subject.size else "This model file keeps none.")
    if unchecked:
        yield tag("p", "Not measured or checked:")
        yield bullets(unchecked)


def _unchecked(subject: Subject) -> Iterator[str]:
    study, masked = subject.saved.study, subject.config.get("settings", {}).get("secure")
    yield from study.left_out if study else ()
    if subject.private or "privacy" in subject.saved.details:
        yield "Most checks of the rows and the fit, since they would cost privacy."
        return
    if not (study and study.resamples):
        yield "Whether the clusters are stable. See --stability."
    if subject.sites > 1 and not associations(subject):
        yield "Whether the clusters are just the sites."
    if (masked or not subject.config) and subject.sites > 1 and not (study and study.between_sites):
        yield "Whether the sites' columns have the same units and codes."
    elif masked:
        yield "The notes on each site's own file and units: under masks, only that site sees them."


def doubts(subject: Subject) -> list[str]:
    unfinished = subject.config and not subject.config["finished"]
    own = ["The run has not finished."] * bool(unfinished)
    if subject.partial:
        own.append(
            f"The last round covered only {floor_percent(subject.coverage)} of the federation. The "
            "sizes and the inertia are of that part, and clusters that lie elsewhere are not shown."
        )
    if subject.sizes is not None and not subject.private and _mostly_tiny(subject.sizes.rows):
        own.append(
            f"Most rows are in clusters of under {FEW_ROWS}, whose centres are close to them. "
            "To find groups, use fewer cells or --sets auto."
        )
    return own + subject.notes


def _mostly_tiny(sizes: pd.Series) -> bool:
    return bool(2 * sizes[sizes < FEW_ROWS].sum() > sizes.sum())


def _figures(subject: Subject, clusters: Clusters) -> Iterator[str]:
    if part := explained(subject, clusters):
        scaled = "scaled " * (subject.saved.scaling.scale.size > 1)
        how = "" if subject.total_inertia else " That is estimated from their centres and sizes."
        if subject.private:
            how += " Noise spreads the centres, so it can be too high by ten points or more."
        yield f"The clusters explain {part} of the variance of the {scaled}rows.{how}"
    else:
        yield "What is kept here does not tell how much of the variance they explain."
    if subject.inertia is not None and subject.rows:
        prepared = f" It is {PREPARED}." * subject.saved.schema.handwriting
        yield (
            f"The inertia is {readable_number(subject.inertia / subject.rows)} a row: the squared "
            f"distance from a row to its cluster's centre.{prepared}{_noise_in_inertia(subject)}"
        )
    if (size := subject.size) and size.silhouette is not None:
        noise = size.noise_silhouette
        against = "" if noise is None else f" Rows without clusters would reach {noise:.2f}."
        yield f"The silhouette, of squared distances, is {size.silhouette:.2f}.{against}"
    if size and size.moved:
        each = listing([f"cluster {at} by {own:.3g}" for at, own in enumerate(size.moved)], 30)
        yield f"From the model of --init, in its scaled units, they have moved: {each}."
    last = None if subject.rounds is None or subject.other_size else subject.rounds.iloc[-1]
    if last is not None and last.get("holdout_rows", 0) >= subject.floor:
        held = readable_number(last.holdout_inertia / last.holdout_rows)
        yield f"On {last.holdout_rows:,.0f} rows kept out of training, the inertia is {held}."
    form = score_form(subject.saved.study, subject.floor)
    for which, own in enumerate(subject.label_scores):
        scores = ", ".join(
            f"{name.upper() if len(name) == 3 else name} {form.format(own[name])}"
            for name in METRICS
            if name in own
        )
        whose = f"Set {which} alone" if which else "Against the labels, where 1 is a perfect match"
        yield f"{whose}: {scores}."


def _noise_in_inertia(subject: Subject) -> str:
    if not subject.noisy:
        return ""
    deviation = subject.config.get("inertia_deviation")
    if not deviation or not subject.rows:
        return " That figure is noisy."
    return (
        f" Noise can move that figure by {readable_number(2 * deviation / subject.rows)} either "
        "way, and far rows count for less than they are."
    )
