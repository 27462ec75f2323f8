"""What a run tells its server, in words."""

from collections.abc import Iterator

from fedkr import registry
from fedkr.core.min_cluster_size import min_size_for_variances
from fedkr.errors import format_list
from fedkr.protocol.handshake import printable
from fedkr.queries.disclosure import Disclosure
from fedkr.queries.permissions import Permissions


def disclosure_lines(
    permits: Permissions, site: str, labelled: bool, has_levels: bool
) -> Iterator[str]:
    """A line for all that the `site` permits and has, and then what follows from it."""
    details = _details(permits, site, labelled and permits.uses_labels)
    has = {
        Disclosure.LEVELS: has_levels,
        Disclosure.CLASSES: labelled,
        Disclosure.PROFILE: bool(details["columns"]),
    }
    for disclosure in Disclosure:
        if disclosure in permits and has.get(disclosure, True):
            yield disclosure.template.format(**details)
    if not permits.settings.epsilon:
        yield from _what_follows(permits, site)


def _details(permits: Permissions, site: str, labelled: bool) -> dict[str, object]:
    """What the words of a `Disclosure` leave open."""
    run, floor = permits.settings, permits.min_cluster_size
    profiled = {
        "the clustered columns": permits.profiles_clustered,
        "the label": labelled,
        f"the described columns ({printable(run.describe or '', 200)})": run.describe,
    }
    learnt = f"whatever {run.strategy_name} learns from the rows each round"
    if run.strategy == "fuzzy":
        learnt = "weighted means, in which a row far from all others can stand alone"
    dominance = f", unless one row has over 1/{min_size_for_variances(floor)} of that weight"
    return {
        "site": site,
        "scope": ", summed over all the sites" if run.secure else f", for {site} alone",
        "among": " of all the sites" if run.secure else "",
        "floor": floor,
        "least": min_size_for_variances(floor),
        "stage": "" if run.strategy in registry.BUILT_IN else "for the start, ",
        "learnt": learnt,
        "parameters": "covariances"
        if run.strategy == "mixture"
        else f"all that {run.strategy_name} sums",
        "dominance": dominance if floor > 1 else "",
        "resamples": run.stability,
        "columns": format_list([kind for kind, told in profiled.items() if told]),
        "clusters": permits.max_profiled_clusters,
        "epsilon": f"{run.epsilon or 0:g}",
        "delta": f"{run.delta:g}",
        "unit": "person" if run.person else "row",
        "colluding": run.colluding,
    }


def _what_follows(permits: Permissions, site: str) -> Iterator[str]:
    """What a server can work out from exact sums."""
    run = permits.settings
    if run.secure and run.keeps_gaps:
        yield f"{site}'s own sums in any column that no other site has"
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
