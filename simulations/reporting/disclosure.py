"""Put in words what a run tells its server."""

from collections.abc import Iterator

from fedkr import registry
from fedkr.core.min_cluster_size import min_size_for_variances
from fedkr.errors import format_list
from fedkr.protocol.handshake import printable
from fedkr.queries.disclosure import Disclosure
from fedkr.queries.permissions import Permissions


def disclosure_lines(
    permissions: Permissions, site: str, labelled: bool, has_levels: bool
) -> Iterator[str]:
    """Yield a line for each thing that a site permits and has, and then what follows from them.

    `site` is what the lines call it, such as "this site" or "each site".
    """
    fields = _template_fields(permissions, site, labelled and permissions.uses_labels)
    site_has = {
        Disclosure.LEVELS: has_levels,
        Disclosure.CLASSES: labelled,
        Disclosure.PROFILE: bool(fields["columns"]),
    }
    for disclosure in Disclosure:
        if disclosure in permissions and site_has.get(disclosure, True):
            yield disclosure.template.format(**fields)

    if not permissions.settings.epsilon:
        yield from _inferences_from_exact_sums(permissions, site)


def _template_fields(permissions: Permissions, site: str, labelled: bool) -> dict[str, object]:
    """Return the words and numbers that the templates of `Disclosure` leave open."""
    settings = permissions.settings
    min_cluster_size = permissions.min_cluster_size
    min_variance_size = min_size_for_variances(min_cluster_size)
    is_profiled = {
        "the clustered columns": permissions.profiles_clustered,
        "the label": labelled,
        f"the described columns ({printable(settings.describe or '', 200)})": settings.describe,
    }

    learnt = f"whatever {settings.strategy_name} learns from the rows each round"
    if settings.strategy == "fuzzy":
        learnt = "weighted means, in which a row far from all others can stand alone"
    parameters = f"all that {settings.strategy_name} sums"
    if settings.strategy == "mixture":
        parameters = "covariances"
    dominance = f", unless one row has over 1/{min_variance_size} of that weight"

    return {
        "site": site,
        "scope": ", summed over all the sites" if settings.secure else f", for {site} alone",
        "among": " of all the sites" if settings.secure else "",
        "m": min_cluster_size,
        "v": min_variance_size,
        "stage": "" if settings.strategy in registry.BUILT_IN else "for the start, ",
        "learnt": learnt,
        "parameters": parameters,
        "dominance": dominance if min_cluster_size > 1 else "",
        "resamples": settings.stability,
        "columns": format_list([columns for columns, profiled in is_profiled.items() if profiled]),
        "clusters": permissions.max_profiled_clusters,
        "epsilon": f"{settings.epsilon or 0:g}",
        "delta": f"{settings.delta:g}",
        "unit": "person" if settings.person else "row",
        "colluding": settings.colluding,
    }


def _inferences_from_exact_sums(permissions: Permissions, site: str) -> Iterator[str]:
    """Yield what a server can work out from sums without noise."""
    settings = permissions.settings
    if settings.secure and settings.keeps_gaps:
        yield f"{site}'s own sums in any column that no other site has"
    if settings.secure:
        yield (
            f"those sums without the parts of any sites that side with it, and perhaps {site}'s "
            f"own if more than {settings.colluding} do (--colluding)"
        )
        yield (
            "if it cheats, the largest magnitude in a column, and roughly the sum of the squares "
            "of the sites' parts of a sum, which can show a part's size, though not whose it is"
        )
    if settings.allow_missing:
        yield f"all of that for {site} alone, whenever the server leaves it out (--allow-missing)"
    yield "perhaps a single row, by differences between sums: only --epsilon rules that out"
