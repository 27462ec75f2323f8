"""Show how the number of clusters was chosen, and how stable the clusters are."""

import math
from collections.abc import Iterator

import pandas as pd

from fedkr.limits import format_sets, parse_sets
from fedkr.storage.study_results import SizeResult, Study
from fedkr.study import verdicts
from simulations.reporting.formatting import readable_number, size_heading, study_sizes_table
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

# So many of the best sizes that --sets auto tried are in view. The others are folded away.
_MAX_OPEN_SIZES = 6
# The most clusters of one size whose stability is listed. clusters.csv has the others.
_MAX_JACCARDS = 30


def size_choice_section(fit: ReportedFit) -> Iterator[Html]:
    """Yield the sizes that a study compared, or else those that --sets auto tried."""
    study = fit.saved.study
    if study and len(study.sizes) > 1:
        yield tag("h3", "How many clusters")
        yield from _study_sizes(study)
    elif fit.tried_sets is not None:
        yield tag("h3", "The sizes that --sets auto tried")
        yield from _tried_sizes(fit, fit.tried_sets)


def stability_section(fit: ReportedFit) -> Iterator[Html]:
    """Yield how well each size's clusters came back in resamples, if a study made any."""
    study = fit.saved.study
    if not study or not study.resamples:
        return
    yield tag("h3", "How stable they are")
    yield tag(
        "p",
        f"Each size was fitted anew to {study.resamples} resamples of the rows. A cluster's score "
        "is its mean Jaccard overlap with its best match there: 1 if it always comes back. Above "
        f"{verdicts.STABLE_JACCARD} it is called stable.",
    )

    header = [
        size_heading(study),
        "Mean",
        "Stable clusters",
        "Each cluster (the stable ones in bold)",
    ]
    rows = (
        [size.sets, f"{size.stability:.2f}", _describe_stable_count(size), _list_jaccards(size)]
        for size in study.sizes
        if size.stability is not None
    )
    yield html_table(header, rows)
    yield aside(
        "Stable is not real: a uniform square cut in four scores 0.95. Stability says that other "
        "rows of the same kind would give the same clusters, and not that there are gaps between "
        "them."
    )


def _study_sizes(study: Study) -> Iterator[Html]:
    """Yield why the study chose its size, and each size's measures as a plot and a table."""
    verdict = verdicts.describe_disagreement(study)
    has_several_measures = len(verdicts.best_size_by_measure(study)) > 1
    if not verdict and has_several_measures and study.chosen != "1":
        verdict = "The measures agree."
    if verdicts.has_no_clusters(study):
        verdict += " But no size parts the rows clearly better than it would part noise."
    yield tag("p", f"{verdicts.explain_choice(study)} {verdict}")

    yield picture(as_png(sizes_figure(study)), "Each measure against the size")
    header, rows = study_sizes_table(study)
    yield html_table(header, rows, "figures")

    caption = (
        "The band marks the chosen size, and a ring the size that a measure prefers. The "
        "silhouette is of squared distances, so it is higher than the usual one: 0.44 here is "
        "about 0.25 there."
    )
    if any(size.noise_silhouette is not None for size in study.sizes):
        caption += (
            " “On noise” is what the same size reaches on made-up rows that have these columns' "
            "means and variances, but no clusters."
        )
    if study.silhouette_error:
        caption += (
            " Under --epsilon each is of a rough model, and ± is how far the noise can move it."
        )
    caption += (
        " The model file holds every size; fedkr predict and fedkr report take one as --sets."
    )
    yield aside(caption)


def _tried_sizes(fit: ReportedFit, tried: pd.DataFrame) -> Iterator[Html]:
    """Yield a table of the sizes that --sets auto tried, the lowest BIC first."""
    tried = tried.sort_values("bic", kind="stable")
    chosen = format_sets(fit.saved.model.sizes)
    best_bic = tried.bic.min()

    rows = []
    for trial in tried.itertuples():
        title = f"{trial.sets} (chosen)" if trial.sets == chosen else trial.sets
        sizes = parse_sets(trial.sets)
        # A run's table has each trial's own number of rows, and a model file's has none.
        n_rows = getattr(trial, "rows", fit.n_rows)
        mean_inertia = readable_number(trial.inertia / (n_rows or 1))
        excess_bic = f"{trial.bic - best_bic:+,.0f}"
        rows.append([title, sum(sizes), f"{math.prod(sizes):,}", mean_inertia, excess_bic])

    header = ["Sets", "Vectors", "Clusters", "Inertia a row", "BIC over the best"]
    yield html_table(header, rows[:_MAX_OPEN_SIZES])
    if others := rows[_MAX_OPEN_SIZES:]:
        yield collapsible(f"The other {len(others)}", html_table(header, others))
    yield aside(
        "The Bayesian information criterion weighs the fit against the size; lower is better."
    )


def _known_jaccards(size: SizeResult) -> list[tuple[int, float]]:
    """Return the number and the mean Jaccard of each cluster that has one."""
    by_cell = enumerate(size.cluster_stability)
    return [(cell, jaccard) for cell, jaccard in by_cell if jaccard is not None]


def _describe_stable_count(size: SizeResult) -> str:
    n_known = len(_known_jaccards(size))
    n_stable = n_known - len(verdicts.unstable_clusters(size))
    if n_stable == n_known:
        return "all"
    if n_stable == 0:
        return "none"
    return f"{n_stable} of {n_known}"


def _list_jaccards(size: SizeResult) -> Html:
    jaccards = _known_jaccards(size)
    items: list[str] = []
    for cell, jaccard in jaccards[:_MAX_JACCARDS]:
        element = "b" if jaccard > verdicts.STABLE_JACCARD else "span"
        items.append(tag(element, f"#{cell} {jaccard:.2f}", class_="item"))
    if len(jaccards) > _MAX_JACCARDS:
        items.append("and more, in clusters.csv")
    return join_html(items)
