"""Gather a profile's records into variables, and tell how far each sets a cluster apart."""

import math
from collections import defaultdict
from dataclasses import dataclass

from fedkr.storage.study_results import ProfileRecord
from simulations.reporting.formatting import format_to_resolution
from simulations.reporting.report.markup import HIDDEN_MARK
from simulations.reporting.report.reported_clusters import ReportedClusters

# A cluster stands out by a column whose effect size is above this, in SDs of all the rows.
_MIN_NOTABLE_EFFECT = 0.25
# So many of those columns are named, and the others are only counted.
_MAX_NAMED_COLUMNS = 4
# An SD that the noise hides is less than this many times the noise in the mean.
_HIDDEN_SD_PER_ERROR = 10


@dataclass(frozen=True)
class ReportedVariable:
    """A variable is a column of numbers, or one level of a categorical column.

    `by_cluster` has its record in each cluster, and under None its record in all the rows.
    """

    by_cluster: dict[int | None, ProfileRecord]

    @property
    def overall(self) -> ProfileRecord:
        """Return the record of all the rows."""
        return self.by_cluster[None]

    @property
    def name(self) -> str:
        """Return the column's name, or `column=level` for a level."""
        overall = self.overall
        return overall.column if overall.level is None else f"{overall.column}={overall.level}"

    @property
    def overall_sd(self) -> float:
        """Return the SD of all the rows or, where the noise hides it, an upper bound on it."""
        return self.overall.sd or _HIDDEN_SD_PER_ERROR * (self.overall.error or 0.0)

    def effect_size(self, cell: int) -> float:
        """Return how far a cluster lies from all the rows, in their standard deviations.

        It is 0 if that is not known, or may be noise.
        """
        record = self.by_cluster.get(cell)
        overall = self.overall
        if record is None or _is_within_noise(record, overall):
            return 0.0
        if record.mean is not None and overall.mean is not None and self.overall_sd:
            return (record.mean - overall.mean) / self.overall_sd
        if record.share is not None and overall.share is not None and 0 < overall.share < 1:
            return (record.share - overall.share) / math.sqrt(overall.share * (1 - overall.share))
        return 0.0

    @property
    def separation(self) -> float:
        """Return how well it tells the clusters apart: the rows' sum of squared effect sizes."""
        return sum(
            (record.n or 0) * self.effect_size(cell) ** 2
            for cell, record in self.by_cluster.items()
            if cell is not None
        )

    def format_number(self, value: float | None) -> str:
        """Write a value of this column, with the digits that its SD and its noise call for."""
        noise_resolution = _HIDDEN_SD_PER_ERROR * (self.overall.error or math.inf)
        resolution = min(self.overall_sd, noise_resolution)
        return HIDDEN_MARK if value is None else format_to_resolution(value, resolution)

    def format_mean_or_share(self, cell: int | None) -> str:
        """Write a number's mean or a level's share in a cluster, or for None in all the rows.

        The margin of any noise follows, and then a † if the figure lacks some rows.
        """
        record = self.by_cluster.get(cell)
        if record is None:
            return HIDDEN_MARK
        if record.share is None:
            figure = self.format_number(record.mean)
        else:
            figure = format_share(record.share)
        if figure == HIDDEN_MARK:
            return figure
        return figure + self.format_noise_margin(record) + partial_mark(record)

    def format_noise_margin(self, record: ProfileRecord) -> str:
        """Write ± two standard deviations of a record's noise, or nothing if it has none."""
        if record.error is None:
            return ""
        margin = 2 * record.error
        figure = self.format_number(margin) if record.level is None else format_share(margin)
        return f" ± {figure}"


def profile_variables(
    clusters: ReportedClusters,
) -> tuple[list[ReportedVariable], list[ReportedVariable]]:
    """Return the profile's variables: those not used to cluster, and those that were.

    The first are of the label and the described columns. Both are empty without a profile.
    """
    profile = clusters.size_findings.profile if clusters.size_findings else []
    records: dict[tuple[str, str | None], dict[int | None, ProfileRecord]] = defaultdict(dict)
    for record in profile:
        records[record.column, record.level][record.cluster] = record
    variables = [
        ReportedVariable(by_cluster) for by_cluster in records.values() if None in by_cluster
    ]

    titles = set(clusters.saved.schema.column_titles)
    unclustered = [variable for variable in variables if variable.overall.column not in titles]
    clustered = [variable for variable in variables if variable.overall.column in titles]
    return unclustered, clustered


def group_by_column(variables: list[ReportedVariable]) -> dict[str, list[ReportedVariable]]:
    """Return each column's variables: one for a number, and one for each level of a category."""
    by_column = defaultdict(list)
    for variable in variables:
        by_column[variable.overall.column].append(variable)
    return by_column


def describe_distinctive_columns(variables: list[ReportedVariable], cell: int) -> str:
    """Name the few columns in which a cluster differs most from all the rows."""
    phrases = []
    for variable in _distinctive_variables(variables, cell):
        if variable.overall.level is not None:
            phrases.append(f"{variable.name}: {variable.format_mean_or_share(cell)}")
        elif variable.effect_size(cell) > 0:
            phrases.append(f"high {variable.name}")
        else:
            phrases.append(f"low {variable.name}")

    description = ", ".join(phrases[:_MAX_NAMED_COLUMNS])
    if len(phrases) > _MAX_NAMED_COLUMNS:
        description += f", and {len(phrases) - _MAX_NAMED_COLUMNS} more"
    if description:
        return description

    # A column that is blank for all the rows may be the one by which the cluster stands out.
    columns = group_by_column(variables).values()
    is_comparable = all(_has_figure(column, None) for column in columns)
    return "near the average" if is_comparable and _has_figure(variables, cell) else HIDDEN_MARK


def format_share(share: float) -> str:
    """Write a share in per cent, so that only all reads as 100% and only none as 0%."""
    if 0 < share < 0.005:
        return "<1%"
    if 0.995 <= share < 1:
        return ">99%"
    return f"{share:.0%}"


def partial_mark(record: ProfileRecord) -> str:
    """Return a † if some site's minimum size has kept rows out of the record, or else nothing."""
    return "†" if record.partial else ""


def _is_within_noise(record: ProfileRecord, overall: ProfileRecord) -> bool:
    """Say whether a cluster's figure is under two SDs of its noise from that of all the rows."""
    if not record.error:
        return False
    if record.level is None:
        difference = (record.mean or 0) - (overall.mean or 0)
    else:
        difference = (record.share or 0) - (overall.share or 0)
    return abs(difference) < 2 * record.error


def _distinctive_variables(variables: list[ReportedVariable], cell: int) -> list[ReportedVariable]:
    """Return the variables by which a cluster stands out, the strongest first.

    Each column gives at most one, which must have over a third of the strongest one's effect.
    """

    def strength(variable: ReportedVariable) -> float:
        effect = variable.effect_size(cell)
        # A level's absence says little, so only a higher share counts.
        return abs(effect) if variable.overall.level is None else effect

    candidates = [max(column, key=strength) for column in group_by_column(variables).values()]
    if not candidates:
        return []
    ranked = sorted(candidates, key=strength)[::-1]
    threshold = max(_MIN_NOTABLE_EFFECT, strength(ranked[0]) / 3)
    return [variable for variable in ranked if strength(variable) > threshold]


def _has_figure(variables: list[ReportedVariable], cell: int | None) -> bool:
    """Say whether any of the variables shows a mean or a share for that cluster."""
    return any(variable.format_mean_or_share(cell) != HIDDEN_MARK for variable in variables)
