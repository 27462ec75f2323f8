"""Put a study's figures into words. They name no site, so every site may read them."""

from collections.abc import Iterator

from fedkr.errors import format_list
from fedkr.storage.study_results import SizeResult, Study
from fedkr.study.separation import beats_noise

# The mean Jaccard index above which Hennig (2007) calls a cluster highly stable.
STABLE_JACCARD = 0.85
# A cluster of fewer rows describes those rows, and no group.
TINY_CLUSTER_ROWS = 5
# The 0.25 under which Kaufman and Rousseeuw (1990) see no structure, for squared distances.
WEAK_SILHOUETTE = 1 - 0.75**2
MEASURE_TITLES = {
    "silhouette": "the silhouette",
    "calinski_harabasz": "Calinski-Harabasz",
    "davies_bouldin": "Davies-Bouldin",
    "bic": "the BIC",
    "stability": "stability",
}
_LOWER_IS_BETTER = ("davies_bouldin", "bic")

# From this Cramér's V on, the clusters are said to follow the sites.
_STRONG_ASSOCIATION = 0.7
# With fewer rows than this for each site and cluster, that association is high by chance.
_MIN_ROWS_PER_SITE_AND_CLUSTER = 10
# A column gets a note if this share of its variance lies between the sites.
_NOTABLE_SHARE_BETWEEN_SITES = 0.5
# Sizes that are all but perfectly stable tie, and a tie goes to the chosen one by this lead.
_CHOSEN_STABILITY_LEAD = 0.02
# Under --epsilon, two silhouettes are close within so many standard deviations of the noise.
_CLOSE_SILHOUETTE_SDS = 3
# Tiny clusters get a note only if the average cluster has this many rows.
_MIN_MEAN_ROWS_TO_NOTE_TINY = 4 * TINY_CLUSTER_ROWS


def explain_choice(study: Study) -> str:
    """Say which size was chosen and why, and whether privacy's noise may have decided it."""
    if study.chosen == "1" and study.criterion != "bic":
        return "1 is chosen, since no other size parts the rows better than it would part noise."

    best = "lowest BIC" if study.criterion == "bic" else "highest silhouette"
    explanation = f"{study.chosen} is chosen, since it has the {best}."
    if noise_sd := study.silhouette_error:
        scores = sorted(size.silhouette for size in study.sizes if size.silhouette is not None)
        if len(scores) > 1 and scores[-1] - scores[-2] < _CLOSE_SILHOUETTE_SDS * noise_sd:
            explanation += " The noise could well have made another win."
    return explanation


def best_size_by_measure(study: Study) -> dict[str, str]:
    """Return the size that each measure prefers. The BIC of k-means is too crude to have a say."""
    best_sizes = {}
    for measure in MEASURE_TITLES:
        if measure == "bic" and study.criterion != "bic":
            continue
        sizes = [size for size in study.sizes if getattr(size, measure) is not None]
        if measure != "bic":
            sizes = [size for size in sizes if size.sets != "1"]
        if sizes:
            merits = [_merit(study, size, measure) for size in sizes]
            best_sizes[measure] = sizes[merits.index(max(merits))].sets
    return best_sizes


def describe_disagreement(study: Study) -> str:
    """Say which measures prefer another size. The text is empty if none does, or 1 is chosen."""
    dissents = [
        f"{MEASURE_TITLES[measure]} prefers {sets}"
        for measure, sets in best_size_by_measure(study).items()
        if sets != study.chosen
    ]
    if not dissents or study.chosen == "1":
        return ""
    return f"The measures disagree: {format_list(dissents)}."


def has_no_clusters(study: Study) -> bool:
    """Return whether the sizes were compared with noise, and none of them beat it."""
    was_compared = any(size.noise_silhouette is not None for size in study.sizes)
    return was_compared and not any(beats_noise(size, study.rows) for size in study.sizes)


def unstable_clusters(size: SizeResult) -> list[int]:
    """Return the cells whose stability was measured, and is at most `STABLE_JACCARD`."""
    return [
        cell
        for cell, jaccard in enumerate(size.cluster_stability)
        if jaccard is not None and jaccard <= STABLE_JACCARD
    ]


def stable_sizes(study: Study) -> list[str]:
    """Return the sizes whose clusters are all stable, but for 1, which always is."""
    measured = (size for size in study.sizes if size.stability is not None and size.sets != "1")
    return [size.sets for size in measured if not unstable_clusters(size)]


def describe_unseen_clusters(size: SizeResult) -> str:
    """Say which clusters the sites' minimum sizes mostly hide. The text is empty if none."""
    if not size.unseen:
        return ""
    subject = _clusters_with_verb(size.unseen, "lies", "lie")
    return (
        f"{subject} mostly at sites that each have too few rows "
        "there for --min-cluster-size. The centre and the profile are not of those rows, and the "
        "centre may lie where no row does."
    )


def follows_the_sites(study: Study, size: SizeResult) -> bool:
    """Return whether a row's site largely tells its cluster, with the rows to rule out chance."""
    is_strong = bool(size.site_association) and size.site_association[0] >= _STRONG_ASSOCIATION
    min_rows = _MIN_ROWS_PER_SITE_AND_CLUSTER * len(size.rows) * study.sites
    return is_strong and study.rows >= min_rows


def differing_columns(study: Study, min_share: float) -> list[str]:
    """List the columns with at least `min_share` of their variance between the sites.

    Each is written with its share, and the largest comes first.
    """
    shares = sorted((study.between_sites or {}).items(), key=lambda pair: -pair[1])
    return [f"{title!r} ({share:.0%})" for title, share in shares if share >= min_share]


def diagnostics(study: Study, size: SizeResult, may_deny_clusters: bool = True) -> Iterator[str]:
    """Yield the reasons why a size's clusters may not be the groups that they seem.

    A model may be meant only to compress, so only with `may_deny_clusters` is it said to have no
    groups.
    """
    if may_deny_clusters and has_no_clusters(study):
        yield _describe_lack_of_clusters(study)
    yield from _stability_notes(study, size)
    yield from _site_notes(study, size)
    if size.unseen:
        yield describe_unseen_clusters(size)
    yield from _thin_profile_notes(size)
    yield from _tiny_cluster_notes(study, size)
    yield from study.notes


def _merit(study: Study, size: SizeResult, measure: str) -> float:
    """Return a size's figure by one measure, turned so that higher is better."""
    value: float = getattr(size, measure)
    if measure in _LOWER_IS_BETTER:
        return -value
    if measure == "stability" and size.sets == study.chosen:
        return value + _CHOSEN_STABILITY_LEAD
    return value


def _describe_lack_of_clusters(study: Study) -> str:
    if len(study.sizes) == 1:
        return (
            "This size parts made-up rows without clusters about as well, so these may be no "
            "distinct groups. To see whether another size finds some, give --sets a range."
        )
    return (
        "The measures find no clusters: made-up rows without any are parted about as well. "
        "These clusters divide the rows, but are no distinct groups."
    )


def _stability_notes(study: Study, size: SizeResult) -> Iterator[str]:
    if cells := unstable_clusters(size):
        subject = _clusters_with_verb(cells, "is", "are")
        message = (
            f"{subject} not stable: in resamples, the mean Jaccard is at most {STABLE_JACCARD}."
        )
        if len(study.sizes) > 1:
            alternatives = format_list(stable_sizes(study)) or "none"
            message += f" Sizes with only stable clusters: {alternatives}."
        yield message


def _site_notes(study: Study, size: SizeResult) -> Iterator[str]:
    """Yield notes on clusters that follow the sites, and on columns that differ between them."""
    if study.site_effects:
        hint = "Site and cluster can't be told apart there."
    else:
        hint = "If sites measure differently, pass --site-effects."

    association = size.site_association[0] if size.site_association else 0
    if size.whole_sites:
        subject = _clusters_with_verb(size.whole_sites, "is", "are")
        yield (
            f"{subject} whole sites: those that have rows there "
            f"have hardly any others (Cramér's V is {association:.2f}). {hint}"
        )
    elif follows_the_sites(study, size):
        yield f"The clusters largely follow the sites: Cramér's V is {association:.2f}. {hint}"

    if columns := differing_columns(study, _NOTABLE_SHARE_BETWEEN_SITES):
        yield (
            f"These columns differ greatly between the sites, with that share of their variance "
            f"between them: {format_list(columns)}. Check their units and their codes for a gap."
        )


def _thin_profile_notes(size: SizeResult) -> Iterator[str]:
    """Yield a note on the clusters whose profile lacks many of their rows."""
    records = [record for record in size.profile if record.thin and record.cluster is not None]
    if cells := sorted({record.cluster or 0 for record in records}):
        subject = _clusters_with_verb(cells, "lacks", "lack")
        titles = list(dict.fromkeys(repr(record.column) for record in records))
        columns = format_list(titles, 4)
        yield (
            f"{subject} over a tenth of the rows in the profile of "
            f"{columns}: some sites have fewer rows there than --min-cluster-size. Those figures, "
            "and the ones for all rows, can be far off."
        )


def _tiny_cluster_notes(study: Study, size: SizeResult) -> Iterator[str]:
    cells = [cell for cell, n_rows in enumerate(size.rows) if n_rows and n_rows < TINY_CLUSTER_ROWS]
    if cells and study.rows >= _MIN_MEAN_ROWS_TO_NOTE_TINY * len(size.rows):
        subject = _clusters_with_verb(cells, "has", "have")
        yield (
            f"{subject} under {TINY_CLUSTER_ROWS} rows, which is no group. Check for "
            "outliers, or for a column that few rows have."
        )


def _clusters_with_verb(cells: list[int], singular: str, plural: str) -> str:
    """Begin a sentence about these clusters, as in "Cluster 3 is"."""
    names = format_list([str(cell) for cell in cells], 12)
    return f"Cluster {names} {singular}" if len(cells) == 1 else f"Clusters {names} {plural}"
