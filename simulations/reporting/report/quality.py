"""How far the clusters can be trusted: the variance explained, the sets tried, and the doubts."""

import math
from collections.abc import Iterator

import pandas as pd

from fedkr.core.metrics import METRICS
from fedkr.limits import format_sets, parse_sets
from simulations.reporting.formatting import PREPARED, floor_percent, readable_number
from simulations.reporting.report.clusters import Clusters
from simulations.reporting.report.markup import Html, aside, bullets, folded, table, tag
from simulations.reporting.report.subject import FEW_ROWS, Subject

_BEST_TRIED, _MOST_NOTES = 6, 200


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
    if subject.tried is not None:
        yield from _tried(subject.tried, subject)
    yield tag("h3", "Doubts and notes")
    if notes := doubts(subject):
        more = len(notes) - _MOST_NOTES
        yield bullets(notes[:_MOST_NOTES] + [f"And {more:,} more, in notes.txt."] * (more > 0))
    elif subject.private:
        yield tag("p", "None was raised, but most checks would cost privacy, and are not made.")
    else:
        kept = subject.config or "notes" in subject.saved.details.get("found", ())
        yield tag("p", "None was raised." if kept else "This model file keeps none.")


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
    if subject.rounds is None:
        return
    last = subject.rounds.iloc[-1]
    if pd.notna(last.get("holdout_inertia")):
        held = readable_number(last.holdout_inertia / last.holdout_rows)
        yield f"On {last.holdout_rows:,.0f} rows that were kept out of training it is {held}."
    if pd.notna(last.get("ari")):
        scores = ", ".join(
            f"{name.upper() if len(name) == 3 else name} {last[name]:.3f}" for name in METRICS
        )
        yield f"Against the true classes, where 1 is a perfect match: {scores}."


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


def _tried(tried: pd.DataFrame, subject: Subject) -> Iterator[Html]:
    tried, chosen = tried.sort_values("bic", kind="stable"), format_sets(subject.saved.model.sizes)
    rows = [
        [
            own.sets + " (chosen)" * (own.sets == chosen),
            sum(sizes := parse_sets(own.sets)),
            f"{math.prod(sizes):,}",
            "-"  # for a mixture
            if math.isnan(own.inertia)
            else readable_number(own.inertia / (getattr(own, "rows", subject.rows) or 1)),
            f"{own.bic - tried.bic.min():+,.0f}",
        ]
        for own in tried.itertuples()
    ]
    header = ["Sets", "Vectors", "Clusters", "Inertia a row", "BIC over the best"]
    yield tag("h3", "The sizes that --sets auto tried")
    yield table(header, rows[:_BEST_TRIED])
    if len(rows) > _BEST_TRIED:
        yield folded(f"The other {len(rows) - _BEST_TRIED}", table(header, rows[_BEST_TRIED:]))
    yield aside(
        "The Bayesian information criterion weighs the fit against the size; lower is better."
    )
