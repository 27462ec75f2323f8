"""What a study's figures say, in words. They name no site, so every site may read them."""

from collections.abc import Iterator

from fedkr.errors import format_list
from fedkr.storage.study_results import SizeResult, Study
from fedkr.study.separation import beats_noise

STABLE_JACCARD = 0.85  # the mean Jaccard, above which Hennig (2007) calls a cluster highly stable
TINY_CLUSTER_ROWS = 5  # a cluster of fewer describes rows, and no group
# With squared distances. It is the 0.25 under which Kaufman and Rousseeuw (1990) see no structure.
WEAK_SILHOUETTE = 1 - 0.75**2
_STRONG_ASSOCIATION, _MUCH_BETWEEN = 0.7, 0.5
MEASURE_TITLES = {
    "silhouette": "the silhouette",
    "calinski_harabasz": "Calinski-Harabasz",
    "davies_bouldin": "Davies-Bouldin",
    "bic": "the BIC",
    "stability": "stability",
}
_LOWER_IS_BETTER = ("davies_bouldin", "bic")


def explain_choice(study: Study) -> str:
    """How the size was chosen."""
    best = "lowest BIC" if study.criterion == "bic" else "highest silhouette"
    if study.chosen == "1" and study.criterion != "bic":
        return "1 is chosen, since no other size parts the rows better than it would part noise."
    doubt = ""
    if error := study.silhouette_error:
        figures = sorted(own.silhouette for own in study.sizes if own.silhouette is not None)
        close = len(figures) > 1 and figures[-1] - figures[-2] < 3 * error
        doubt = " The noise could well have made another win." if close else ""
    return f"{study.chosen} is chosen, since it has the {best}.{doubt}"


def best_size_by_measure(study: Study) -> dict[str, str]:
    """The size that each measure prefers. The BIC of k-means is too rough to have a say."""
    found = {}
    for measure in (own for own in MEASURE_TITLES if own != "bic" or study.criterion == "bic"):
        sign = -1 if measure in _LOWER_IS_BETTER else 1
        known = [own for own in study.sizes if getattr(own, measure) is not None]
        known = [own for own in known if own.sets != "1" or measure == "bic"]
        if known:
            # Sizes that are all but perfectly stable tie, and a tie goes to the chosen one.
            lead = 0.02 if measure == "stability" else 0
            ranks = [
                sign * getattr(own, measure) + lead * (own.sets == study.chosen) for own in known
            ]
            found[measure] = known[ranks.index(max(ranks))].sets
    return found


def describe_disagreement(study: Study) -> str:
    """Empty where all the measures prefer the chosen size."""
    others = [
        f"{MEASURE_TITLES[measure]} prefers {sets}"
        for measure, sets in best_size_by_measure(study).items()
        if sets != study.chosen
    ]
    return (
        f"The measures disagree: {format_list(others)}." if others and study.chosen != "1" else ""
    )


def has_no_clusters(study: Study) -> bool:
    """Whether no size does better than it would on noise."""
    compared = any(own.noise_silhouette is not None for own in study.sizes)
    return compared and not any(beats_noise(own, study.rows) for own in study.sizes)


def unstable_clusters(size: SizeResult) -> list[int]:
    return [
        at
        for at, own in enumerate(size.cluster_stability)
        if own is not None and own <= STABLE_JACCARD
    ]


def stable_sizes(study: Study) -> list[str]:
    """Those whose clusters are all stable. One cluster always is."""
    known = (own for own in study.sizes if own.stability is not None and own.sets != "1")
    return [own.sets for own in known if not unstable_clusters(own)]


def describe_unseen_clusters(size: SizeResult) -> str:
    """Empty unless the sites' floors hide most of some cluster."""
    if not size.unseen:
        return ""
    return (
        f"{_clusters(size.unseen, 'lies', 'lie')} mostly at sites that each have too few rows "
        "there for --min-cluster-size. The centre and the profile are not of those rows, and the "
        "centre may lie where no row does."
    )


def diagnostics(study: Study, size: SizeResult, judging: bool = True) -> Iterator[str]:
    """Why that size's clusters may not be the groups that they seem.

    A model may be meant only to compress, so it is for `judging` to say that there are no groups.
    """
    if judging and has_no_clusters(study) and len(study.sizes) == 1:
        yield (
            "This size parts made-up rows without clusters about as well, so these may be no "
            "distinct groups. To see whether another size finds some, give --sets a range."
        )
    elif judging and has_no_clusters(study):
        yield (
            "The measures find no clusters: made-up rows without any are parted about as well. "
            "These clusters divide the rows, but are no distinct groups."
        )
    if shaky := unstable_clusters(size):
        others = f" Sizes with only stable clusters: {format_list(stable_sizes(study)) or 'none'}."
        yield (
            f"{_clusters(shaky, 'is', 'are')} not stable: in resamples, the mean Jaccard is "
            f"at most {STABLE_JACCARD}.{others if len(study.sizes) > 1 else ''}"
        )
    yield from _of_sites(study, size)
    if size.unseen:
        yield describe_unseen_clusters(size)
    yield from _thin(size)
    tiny = [at for at, rows in enumerate(size.rows) if rows and rows < TINY_CLUSTER_ROWS]
    if tiny and study.rows >= 4 * TINY_CLUSTER_ROWS * len(size.rows):
        yield (
            f"{_clusters(tiny, 'has', 'have')} under {TINY_CLUSTER_ROWS} rows, which is no group. Check for "
            "outliers, or for a column that few rows have."
        )
    yield from study.notes


def _thin(size: SizeResult) -> Iterator[str]:
    lines = [own for own in size.profile if own.thin and own.cluster is not None]
    if cells := sorted({own.cluster or 0 for own in lines}):
        columns = format_list(list(dict.fromkeys(repr(own.column) for own in lines)), 4)
        yield (
            f"{_clusters(cells, 'lacks', 'lack')} over a tenth of the rows in the profile of "
            f"{columns}: some sites have fewer rows there than --min-cluster-size. Those figures, "
            "and the ones for all rows, can be far off."
        )


def follows_the_sites(study: Study, size: SizeResult) -> bool:
    """With few rows for each site and cluster, the association is high by chance."""
    strong = bool(size.site_association) and size.site_association[0] >= _STRONG_ASSOCIATION
    return strong and study.rows >= 10 * len(size.rows) * study.sites


def _of_sites(study: Study, size: SizeResult) -> Iterator[str]:
    mend = "If sites measure differently, pass --site-effects."
    mend = "Site and cluster can't be told apart there." if study.site_effects else mend
    association = size.site_association[0] if size.site_association else 0
    if size.whole_sites:
        yield (
            f"{_clusters(size.whole_sites, 'is', 'are')} whole sites: those that have rows there "
            f"have hardly any others (Cramér's V is {association:.2f}). {mend}"
        )
    elif follows_the_sites(study, size):
        yield f"The clusters largely follow the sites: Cramér's V is {association:.2f}. {mend}"
    if columns := differing_columns(study, _MUCH_BETWEEN):
        yield (
            f"These columns differ greatly between the sites, with that share of their variance "
            f"between them: {format_list(columns)}. Check their units and their codes for a gap."
        )


def differing_columns(study: Study, least: float) -> list[str]:
    shares = sorted((study.between_sites or {}).items(), key=lambda pair: -pair[1])
    return [f"{title!r} ({share:.0%})" for title, share in shares if share >= least]


def _clusters(cells: list[int], one: str, several: str) -> str:
    names = format_list(list(map(str, cells)), 12)
    return f"Cluster {names} {one}" if len(cells) == 1 else f"Clusters {names} {several}"
