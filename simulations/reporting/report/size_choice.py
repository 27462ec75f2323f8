"""How many clusters there are, and how stable they are."""

import math
from collections.abc import Iterator

import pandas as pd

from fedkr.limits import format_sets, parse_sets
from fedkr.storage.study_results import SizeResult, Study
from fedkr.study import verdicts
from simulations.reporting.formatting import readable_number, study_sizes_table
from simulations.reporting.plots.saving import as_png
from simulations.reporting.plots.sizes import sizes_figure
from simulations.reporting.report.markup import (
    Html,
    aside,
    collapsible,
    html_table,
    join_html,
    picture,
    tag,
)
from simulations.reporting.report.reported_fit import ReportedFit

_BEST_TRIED, _MOST_JACCARDS = 6, 30


def size_choice_section(subject: ReportedFit) -> Iterator[Html]:
    study = subject.saved.study
    if study and len(study.sizes) > 1:
        yield tag("h3", "How many clusters")
        yield from _compared(study)
    elif subject.tried_sets is not None:
        yield tag("h3", "The sizes that --sets auto tried")
        yield from _tried(subject.tried_sets, subject)


def _compared(study: Study) -> Iterator[Html]:
    agreed = "The measures agree." if len(verdicts.best_size_by_measure(study)) > 1 else ""
    words = verdicts.describe_disagreement(study) or (agreed if study.chosen != "1" else "")
    if verdicts.has_no_clusters(study):
        words += " But no size parts the rows clearly better than it would part noise."
    yield tag("p", f"{verdicts.explain_choice(study)} {words}")
    yield picture(as_png(sizes_figure(study)), "Each measure against the size")
    yield html_table(*study_sizes_table(study), "figures")
    noise = (
        " “On noise” is what the same size reaches on made-up rows that have these columns' means "
        "and variances, but no clusters."
    )
    error = " Under --epsilon each is of a rough model, and ± is how far the noise can move it."
    yield aside(
        "The band marks the chosen size, and a ring the size that a measure prefers. The "
        "silhouette is of squared distances, so it is higher than the usual one: 0.44 here is "
        "about 0.25 there.",
        noise if any(own.noise_silhouette is not None for own in study.sizes) else "",
        error if study.silhouette_error else "",
        " The model file holds every size; fedkr predict and fedkr report take one as --sets.",
    )


def _tried(tried: pd.DataFrame, subject: ReportedFit) -> Iterator[Html]:
    tried, chosen = tried.sort_values("bic", kind="stable"), format_sets(subject.saved.model.sizes)
    rows = [
        [
            own.sets + (" (chosen)" if own.sets == chosen else ""),
            sum(sizes := parse_sets(own.sets)),
            f"{math.prod(sizes):,}",
            readable_number(own.inertia / (getattr(own, "rows", subject.n_rows) or 1)),
            f"{own.bic - tried.bic.min():+,.0f}",
        ]
        for own in tried.itertuples()
    ]
    header = ["Sets", "Vectors", "Clusters", "Inertia a row", "BIC over the best"]
    yield html_table(header, rows[:_BEST_TRIED])
    if len(rows) > _BEST_TRIED:
        yield collapsible(
            f"The other {len(rows) - _BEST_TRIED}", html_table(header, rows[_BEST_TRIED:])
        )
    yield aside(
        "The Bayesian information criterion weighs the fit against the size; lower is better."
    )


def stability_section(subject: ReportedFit) -> Iterator[Html]:
    study = subject.saved.study
    if not study or not study.resamples:
        return
    yield tag("h3", "How stable they are")
    yield tag(
        "p",
        f"Each size was fitted anew to {study.resamples} resamples of the rows. A cluster's score "
        "is its mean Jaccard overlap with its best match there: 1 if it always comes back. Above "
        f"{verdicts.STABLE_JACCARD} it is called stable.",
    )
    rows = (
        [own.sets, f"{own.stability:.2f}", _verdict(own), _jaccards(own)]
        for own in study.sizes
        if own.stability is not None
    )
    yield html_table(
        ["Sets", "Mean", "Stable clusters", "Each cluster (the stable ones in bold)"], rows
    )
    yield aside(
        "Stable is not real: a uniform square cut in four scores 0.95. Stability says that other "
        "rows of the same kind would give the same clusters, and not that there are gaps between "
        "them."
    )


def _verdict(size: SizeResult) -> str:
    known = sum(own is not None for own in size.cluster_stability)
    stable = known - len(verdicts.unstable_clusters(size))
    return "all" if stable == known else f"{stable} of {known}" if stable else "none"


def _jaccards(size: SizeResult) -> Html:
    known = [(at, own) for at, own in enumerate(size.cluster_stability) if own is not None]
    each = (
        tag("b" if own > verdicts.STABLE_JACCARD else "span", f"#{at} {own:.2f}", class_="item")
        for at, own in known[:_MOST_JACCARDS]
    )
    return join_html([*each, "and more, in clusters.csv" if len(known) > _MOST_JACCARDS else ""])
