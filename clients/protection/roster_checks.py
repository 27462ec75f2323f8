"""Check whom a site is to mask with, and tell its user.

The server passes on the sites' keys. One that put in keys of its own could unmask a reply. So a
real site holds the roster to its invite and its pinned keys, and shows a fingerprint to compare.
"""

from collections.abc import Iterator, Mapping
from logging import getLogger
from pathlib import Path

from clients.site.shard import Shard
from fedkr.errors import SiteRefusal, format_list
from fedkr.privacy.keys import KEY_BYTES, PublicKeys, fingerprint
from fedkr.privacy.masks import neighbour_positions
from fedkr.privacy.pinned_keys import read_pins
from fedkr.privacy.site_state import SiteState
from fedkr.protocol.handshake import public_name
from fedkr.protocol.roster import Roster
from fedkr.settings.privacy import MIN_MASKED_SITES, PrivacySettings

# How many sites a text about keys names. More is fuller, and longer to read.
_MAX_LISTED_SITES = 40


def check_roster_size(roster: Roster, settings: PrivacySettings) -> None:
    """Refuse a roster whose masks or noise would not hold against --colluding sites."""
    if roster.n_sites < max(MIN_MASKED_SITES, settings.colluding + 1):
        raise SiteRefusal(
            f"refuses a roster of {roster.n_sites}: it needs {MIN_MASKED_SITES} sites, "
            "and more than --colluding."
        )

    positions = neighbour_positions(roster.position, roster.n_sites, settings.colluding)
    if len(roster.neighbours) != len(positions):
        raise SiteRefusal("refuses a roster that does not give it its neighbours.")
    if roster.absent and not settings.allow_missing:
        raise SiteRefusal("refuses to go on without some of the sites.")


def accept_sites(
    roster: Roster, site_keys: PublicKeys, shard: Shard, settings: PrivacySettings
) -> None:
    """Refuse sites that a real site has not agreed to, and show its user their keys.

    `site_keys` are this site's. A simulated site accepts any roster.
    """
    state = shard.state
    if state is None:
        return
    if roster.seeded:
        raise SiteRefusal("is a real site, and takes no dither from the seed.")

    _check_identities(roster, site_keys, settings)
    if (invited_sites := shard.invitation.sites) is not None:
        _check_names(roster, set(invited_sites), "was invited with", settings)
    if state.demands.pinned_keys:
        _check_pins(roster, Path(state.demands.pinned_keys).expanduser(), settings)

    identities = roster.identities
    if shard.invitation.accept_keys:
        shard.invitation.accept_keys(identities)
    else:
        for warning in changed_key_warnings(identities, state):
            getLogger("flwr").warning("%s", warning)
        getLogger("flwr").info("%s", describe_keys(identities))

    changed = _sites_with_changed_keys(identities, state)
    state.log_event(
        "roster", fingerprint=fingerprint(identities), sites=sorted(identities), changed=changed
    )
    state.remember_keys(identities)


def describe_keys(identities: Mapping[str, bytes]) -> str:
    """Write the sentence with the fingerprint that the sites' users compare."""
    names = format_list(sorted(identities), _MAX_LISTED_SITES)
    return f"The keys of {names} have the fingerprint {fingerprint(identities)}"


def changed_key_warnings(identities: Mapping[str, bytes], state: SiteState) -> Iterator[str]:
    """Yield a warning if some site's key is not the one that this site last saw for it."""
    if changed := _sites_with_changed_keys(identities, state):
        names = format_list(changed, _MAX_LISTED_SITES)
        yield (
            f"The key of {names} has changed since this site last saw it. Unless "
            "that site has lost or replaced its own, the server has put in another. Compare the "
            "fingerprint with that site."
        )


def _sites_with_changed_keys(identities: Mapping[str, bytes], state: SiteState) -> list[str]:
    known_keys = state.known_keys()
    return [name for name, key in identities.items() if known_keys.get(name, key) != key]


def _check_identities(roster: Roster, site_keys: PublicKeys, settings: PrivacySettings) -> None:
    """Refuse a roster whose fingerprint would not vouch for the masks and the noise.

    It must cover as many sites as the noise counts on, and the very keys that this site masks with.
    """
    positions = neighbour_positions(roster.position, roster.n_sites, settings.colluding)
    keys_in_use = {roster.position: site_keys}
    keys_in_use.update(zip(positions, roster.neighbours, strict=True))

    identities = roster.identities
    names = sorted(identities)
    distinct_keys = {key for key in identities.values() if len(key) == KEY_BYTES}
    if len(distinct_keys) != roster.n_sites:
        raise SiteRefusal(
            "refuses a roster that does not give every site a name and a key of its own."
        )
    if len(names) != roster.n_sites or any(not name or name != public_name(name) for name in names):
        raise SiteRefusal("refuses a roster with a name that no site can have.")

    for position, keys in keys_in_use.items():
        name = names[position]
        if keys.name != name or keys.identity != identities[name]:
            raise SiteRefusal(f"refuses a roster that gives two keys or places for {name}.")


def _check_pins(roster: Roster, path: Path, settings: PrivacySettings) -> None:
    """Refuse a roster whose sites or keys are not those in the site's file of pinned keys."""
    pins = read_pins(path)
    _check_names(roster, set(pins), "has pinned", settings)
    for name, key in roster.identities.items():
        if key != pins[name]:
            raise SiteRefusal(f"refuses a key that is not the one that it has pinned for {name}.")


def _check_names(
    roster: Roster, agreed_names: set[str], how_agreed: str, settings: PrivacySettings
) -> None:
    """Refuse a roster with other sites than the agreed ones. --allow-missing lets it have fewer."""
    strangers = sorted(roster.identities.keys() - agreed_names)
    if strangers:
        difference = f"with {format_list(strangers)}"
    elif roster.n_sites < len(agreed_names) and not settings.allow_missing:
        lacking = sorted(agreed_names - roster.identities.keys())
        difference = f"without {format_list(lacking)}"
    else:
        return
    raise SiteRefusal(
        f"{how_agreed} {len(agreed_names)} sites, and refuses a roster of {roster.n_sites:,} "
        f"{difference}. For other sites it needs a new invite, and new pins if it has any."
    )
