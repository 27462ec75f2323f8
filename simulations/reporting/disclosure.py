"""What a run tells its server, in words."""

from collections.abc import Iterator

from fedkr import registry
from fedkr.errors import listing
from fedkr.protocol.handshake import printable
from fedkr.queries.floor import floor_for_spreads
from fedkr.settings import Settings


def disclosures(
    run: Settings, floor: int, labelled: bool, site: str, profiled: bool, named: bool
) -> Iterator[str]:
    """As docs/privacy.md and docs/strategies.md have them at length.

    `profiled` says whether the sites agree to a profile, and `named` whether columns have names.
    """
    labelled &= run.score != "inertia"
    if run.secure:
        yield f"{site}'s name, columns, minimum size and public keys, and its time to answer"
    if run.epsilon:
        yield (
            f"noisy totals over all the sites, with ε = {run.epsilon:g} and δ = {run.delta:g} for "
            f"each {'person' if run.person else 'row'}, if at most {run.colluding} of the sites "
            "side with the server and the sites' keys are their own"
        )
        if profiled and run.profiles:
            yield (
                "among those, perhaps a profile: each cluster's gaps, levels, means and variances "
                "in the clustered columns, and in the label and the described columns where the "
                "bounds declare them. Every site gets it; --refuse-profile declines it"
            )
        return
    scope = "summed over all the sites" if run.secure else f"for {site} alone"
    if run.secure:
        yield f"the number of rows and their hashes, {scope}"
    else:
        yield f"{site}'s name, its columns and their units, its number of rows, and their hash"
        yield "the reader's notes on gaps, ids and codes like -999, and how many others it has"
    if run.needs_moments:
        yield f"each column's count, mean and variance, {scope}"
    if run.scaling == "max":
        yield "the largest magnitude" + (" of all the sites" if run.secure else "")
    if run.categorical:
        yield f"the levels that have {floor} or more rows at {site}, and their counts, {scope}"
    if run.keeps_gaps or run.site_effects or run.is_mixture or run.tries_models:
        yield (
            "for many trial models too: how many rows of each cluster have a value in each column, "
            "also for each two protocentroids, their mean, the fit, and the number of outliers, "
            + scope
        )
    if run.keeps_gaps and run.secure:
        yield f"{site}'s own sums in any column that no other site has"
    if run.site_effects:
        yield (
            "the squared length of the offset, but not the offset; the clusters' entropy, and "
            f"their rows unless one holds 90% of a site's; and means of centred rows, {scope}"
        )
    if run.is_mixture:
        rule = f", unless one row has over 1/{max(floor, 3)} of that weight" if floor > 1 else ""
        yield f"the log-likelihood, and each cluster's weight and covariances{rule}, {scope}"
    if run.strategy == "fuzzy":
        yield f"weighted means, in which a row far from all others can stand alone, {scope}"
    elif run.deep or run.strategy not in registry.BUILT_IN:
        yield f"whatever {run.strategy_name} learns from the rows each round, {scope}"
    if run.strategy not in registry.BUILT_IN:
        yield f"the method's own objective, if it has one, {scope}"
    when = "" if run.strategy in registry.BUILT_IN else "for the start, "
    yield f"{when}means of {floor} or more rows, their counts and their inertia, {scope}"
    if run.score == "inertia":
        yield f"how many rows use each protocentroid, or each two, even if just one, {scope}"
    else:
        yield f"how many rows each cluster has, even if just one, {scope}"
    yield (
        "the inertia of all the rows, and of those in too small a cluster or far from all others, "
        f"even if just one, {scope}"
    )
    if run.holdout:
        yield f"the number and the inertia of the rows that are held out, {scope}"
    if labelled:
        yield f"the classes, and the rows of each class in each cluster, {scope}"
    yield from (f"{line}, {scope}" for line in _of_a_study(run, floor, labelled, profiled, named))
    if run.secure:
        yield (
            f"those sums without the parts of any sites that side with it, and perhaps {site}'s "
            f"own if more than {run.colluding} do (--colluding)"
        )
        yield (
            "if it cheats, the largest magnitude in a column, and roughly the sum of the squares "
            "of the sites' parts of a sum, which can show a part's size, though not whose it is"
        )
    if run.allow_missing:
        yield f"all of that for {site} alone, whenever the server leaves it out (--allow-missing)"
    yield "perhaps a single row, by differences between sums: only --epsilon rules that out"


def _of_a_study(
    run: Settings, floor: int, labelled: bool, profiled: bool, named: bool
) -> Iterator[str]:
    profiled, least = profiled and run.profiles, floor_for_spreads(floor)
    if run.tries_models or profiled:
        yield (
            f"for each size: each cluster's rows, and of {floor} or more their mean, inertia and "
            "mean distance; each column's inertia; and the rows' silhouettes"
        )
    if run.stability:
        yield (
            f"trial models' sums on {run.stability} resamples, which a real site draws in secret, "
            "and how many rows each two clusters share in them, even if just one"
        )
    if not profiled:
        return
    yield (
        "how much of each cluster is from one site; each cluster's spread on a map; and each "
        "column's gaps, mean and variance, within the sites and between them"
    )
    kinds = {
        "the clustered columns": run.profiles_clustered(named),
        "the label": labelled,
        f"the described columns ({printable(run.describe or '', 200)})": run.describe,
    }
    if columns := listing([kind for kind, told in kinds.items() if told]):
        yield (
            f"for a profile of {columns}, in each of up to {run.most_profiled} clusters that has "
            f"{floor} or more rows at a site: the gaps and each level's rows, even if just one; "
            f"and of {least} or more numbers their mean, their variance and, for the quartiles, "
            "how many lie under values that the server picks, which can show single values. "
            f"Levels and classes with {floor} or more rows go by their names, and a rarer one is "
            "counted if the server knows or guesses its name"
        )
