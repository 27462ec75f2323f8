"""What the protocentroids of several sets stand for."""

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

_MOST_LINES = 200


def protocentroids_section(subject: ReportedFit) -> Iterator[Html]:
    saved = subject.saved
    if len(saved.model.sizes) == 1:
        return
    if image_side(saved):
        figure = protocentroid_figure(saved, subject.cluster_sizes)
        parts = [picture(as_png(figure), "The protocentroids and centroids as images")]
    else:
        parts = list(_tables(subject))
    about = tag("p", f"Each cluster is the {saved.model.aggregator} of one from each set.")
    yield collapsible("The protocentroids that make these clusters", about, *parts)


def _tables(subject: ReportedFit) -> Iterator[Html]:
    model, sizes = subject.saved.model, subject.cluster_sizes
    usage = np.zeros(len(model.vectors))
    if sizes is not None:
        codes = model.codes(sizes.cluster.to_numpy())
        usage = protocentroid_counts(model.sizes, codes, sizes.rows.to_numpy())
    unsized, unshown = _blanks(subject)
    telling = _telling_features(subject)
    for which, size in enumerate(model.sizes):
        span = model.set_slice(which)
        used = usage[span]
        rows = []
        leading = leading_features(subject.saved, which, min(size, _MOST_LINES), usage)
        for index, features in enumerate(leading):
            part = share_bar(used[index], used.sum(), used.max()) if used.any() else "-"
            phrases = join_html(
                _phrase(name, value, usual, name not in telling, not subject.hidden_cells)
                for name, value, usual in features
            )
            line = span.start + index
            rows.append(
                [
                    index,
                    HIDDEN_MARK if unsized[line] else part,
                    HIDDEN_MARK if unshown[line] else phrases,
                ]
            )
        yield html_table(
            [f"Set {which + 1}", "Rows", "Leading features (the average in brackets)"], rows
        )


def _blanks(subject: ReportedFit) -> tuple[Array, Array]:
    """The protocentroids that have a cluster of hidden size, and those that have no other."""
    model = subject.saved.model
    if subject.cluster_sizes is None:
        return (np.zeros(len(model.vectors), bool),) * 2
    cells = subject.cluster_sizes.cluster.to_numpy()
    is_hidden = np.isin(cells, list(subject.hidden_cells))
    hidden = protocentroid_counts(model.sizes, model.codes(cells[is_hidden])) > 0
    shown = protocentroid_counts(model.sizes, model.codes(cells[~is_hidden])) > 0
    return hidden, hidden & ~shown


def _telling_features(subject: ReportedFit) -> set[str]:
    """Those whose values could give a blank count away: levels, and columns with a blank mean."""
    if subject.min_published == 1:
        return set()
    schema = subject.saved.schema
    lines = subject.size_findings.profile if subject.size_findings else []
    blank = {
        line.column for line in lines if line.level is None and line.n != 0 and line.mean is None
    }
    return blank | (set(schema.feature_names) - set(schema.numeric_feature_names))


def _phrase(name: str, value: float, usual: float, is_shown: bool, knows_usual: bool) -> Html:
    """The `usual` value is known only if every cluster's size is."""
    arrow = "▲" if value > usual else "▼"
    average = readable_number(usual) if knows_usual else HIDDEN_MARK
    figures = f" {readable_number(value)} ({average})" if is_shown else ""
    return tag("div", tag("b", name), f" {arrow}{figures}")
