"""Show what the protocentroids stand for, in a model of several sets."""

from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array
from fedkr.core.statistics import protocentroid_counts
from simulations.reporting.formatting import readable_number
from simulations.reporting.interpretation import image_side, leading_features
from simulations.reporting.plots.protocentroids import protocentroid_figure
from simulations.reporting.plots.saving import as_png
from simulations.reporting.report.markup import (
    HIDDEN_MARK,
    Html,
    collapsible,
    html_table,
    join_html,
    picture,
    share_bar,
    tag,
)
from simulations.reporting.report.reported_fit import ReportedFit

# The most protocentroids in one set's table. More make a longer page.
_MAX_LISTED = 200


def protocentroids_section(fit: ReportedFit) -> Iterator[Html]:
    """Yield the protocentroids, folded away: as pictures for images, or else as tables."""
    saved = fit.saved
    if len(saved.model.sizes) == 1:
        return
    if image_side(saved):
        figure = protocentroid_figure(saved, fit.cluster_sizes)
        parts = [picture(as_png(figure), "The protocentroids and centroids as images")]
    else:
        parts = list(_set_tables(fit))
    introduction = tag("p", f"Each cluster is the {saved.model.aggregator} of one from each set.")
    yield collapsible("The protocentroids that make these clusters", introduction, *parts)


def _set_tables(fit: ReportedFit) -> Iterator[Html]:
    """Yield a table for each set, with its protocentroids' shares and leading features."""
    model = fit.saved.model
    counts = _count_rows(fit)
    hides_share, hides_features = _find_hidden_protocentroids(fit)
    revealing = _revealing_features(fit)

    for set_index, size in enumerate(model.sizes):
        span = model.set_slice(set_index)
        leading = leading_features(fit.saved, set_index, min(size, _MAX_LISTED), counts)

        rows = []
        for index, features in enumerate(leading):
            protocentroid = span.start + index
            share = HIDDEN_MARK
            if not hides_share[protocentroid]:
                share = _share_of_set(counts[span], index)
            description = HIDDEN_MARK
            if not hides_features[protocentroid]:
                description = _describe_features(fit, features, revealing)
            rows.append([index, share, description])

        header = [f"Set {set_index + 1}", "Rows", "Leading features (the average in brackets)"]
        yield html_table(header, rows)


def _count_rows(fit: ReportedFit) -> Array:
    """Return the rows that use each protocentroid, or zeros if the sizes are not known."""
    model = fit.saved.model
    sizes = fit.cluster_sizes
    if sizes is None:
        return np.zeros(len(model.vectors))
    codes = model.codes(sizes.cluster.to_numpy())
    return protocentroid_counts(model.sizes, codes, sizes.rows.to_numpy())


def _find_hidden_protocentroids(fit: ReportedFit) -> tuple[Array, Array]:
    """Mark the protocentroids that have a cluster of hidden size, and those that have no other.

    Both have shape (n_protocentroids,).
    """
    model = fit.saved.model
    if fit.cluster_sizes is None:
        none_hidden = np.zeros(len(model.vectors), bool)
        return none_hidden, none_hidden
    cells = fit.cluster_sizes.cluster.to_numpy()
    is_hidden = np.isin(cells, list(fit.hidden_cells))
    has_hidden = protocentroid_counts(model.sizes, model.codes(cells[is_hidden])) > 0
    has_shown = protocentroid_counts(model.sizes, model.codes(cells[~is_hidden])) > 0
    return has_hidden, has_hidden & ~has_shown


def _revealing_features(fit: ReportedFit) -> set[str]:
    """Return the names of the features whose values could give a blank count away.

    They are the levels, and the columns that have a blank mean.
    """
    if fit.min_published == 1:
        return set()
    profile = fit.size_findings.profile if fit.size_findings else []
    with_blank_mean = {
        record.column
        for record in profile
        if record.level is None and record.n != 0 and record.mean is None
    }
    schema = fit.saved.schema
    levels = set(schema.feature_names) - set(schema.numeric_feature_names)
    return with_blank_mean | levels


def _share_of_set(set_counts: Array, index: int) -> str:
    if not set_counts.any():
        return "-"
    return share_bar(set_counts[index], set_counts.sum(), set_counts.max())


def _describe_features(
    fit: ReportedFit, features: list[tuple[str, float, float]], revealing: set[str]
) -> Html:
    """Return a line for each leading feature. The `revealing` ones are named without figures."""
    lines = []
    for name, value, average in features:
        text = " ▲" if value > average else " ▼"
        if name not in revealing:
            # The average is known only if every cluster's size is.
            average_text = HIDDEN_MARK if fit.hidden_cells else readable_number(average)
            text += f" {readable_number(value)} ({average_text})"
        lines.append(tag("div", tag("b", name), text))
    return join_html(lines)
