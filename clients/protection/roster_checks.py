"""Checking whom a site is to mask with, and telling its user."""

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


def check_roster_size(roster: Roster, settings: PrivacySettings) -> None:
    """Refuse a roster whose masks or noise would not hold against --colluding sites."""
    if roster.n_sites < max(MIN_MASKED_SITES, settings.colluding + 1):
        raise SiteRefusal(
            f"refuses a roster of {roster.n_sites}: it needs {MIN_MASKED_SITES} sites, and more than "
            "--colluding."
        )
    if len(roster.neighbours) != len(
        neighbour_positions(roster.position, roster.n_sites, settings.colluding)
    ):
        raise SiteRefusal("refuses a roster that does not give it its neighbours.")
    if roster.absent and not settings.allow_missing:
        raise SiteRefusal("refuses to go on without some of the sites.")


def accept_sites(roster: Roster, own: PublicKeys, shard: Shard, settings: PrivacySettings) -> None:
    """At a real site: refuse sites that it has not agreed to, and show its user their keys."""
    if shard.state is None:
        return
    if roster.seeded:
        raise SiteRefusal("is a real site, and takes no dither from the seed.")
    places = neighbour_positions(roster.position, roster.n_sites, settings.colluding)
    _check_whole(
        roster, dict(zip([roster.position, *places], [own, *roster.neighbours], strict=True))
    )
    if (invited := shard.invitation.sites) is not None:
        _check_names(roster, set(invited), "was invited with", settings)
    if shard.state.demands.pinned_keys:
        pins = read_pins(Path(shard.state.demands.pinned_keys).expanduser())
        _check_names(roster, set(pins), "has pinned", settings)
        for name in (name for name, key in roster.identities.items() if key != pins[name]):
            raise SiteRefusal(f"refuses a key that is not the one that it has pinned for {name}.")
    identities, state = roster.identities, shard.state
    if shard.invitation.accept_keys:
        shard.invitation.accept_keys(identities)
    else:
        for warning in changed_key_warnings(identities, state):
            getLogger("flwr").warning("%s", warning)
        getLogger("flwr").info("%s", describe_keys(identities))
    facts = {"sites": sorted(identities), "changed": _changed(identities, state)}
    state.log_event("roster", fingerprint=fingerprint(identities), **facts)
    state.remember_keys(identities)


def describe_keys(identities: Mapping[str, bytes]) -> str:
    names = format_list(sorted(identities), 40)
    return f"The keys of {names} have the fingerprint {fingerprint(identities)}"


def changed_key_warnings(identities: Mapping[str, bytes], state: SiteState) -> Iterator[str]:
    if changed := _changed(identities, state):
        yield (
            f"The key of {format_list(changed, 40)} has changed since this site last saw it. Unless "
            "that site has lost or replaced its own, the server has put in another. Compare the "
            "fingerprint with that site."
        )


def _changed(identities: Mapping[str, bytes], state: SiteState) -> list[str]:
    known = state.known_keys()
    return [name for name, key in identities.items() if known.get(name, key) != key]


def _check_whole(roster: Roster, in_use: dict[int, PublicKeys]) -> None:
    """The fingerprint must cover as many sites as the noise counts on, and the keys that mask."""
    identities, names = roster.identities, sorted(roster.identities)
    if len({key for key in identities.values() if len(key) == KEY_BYTES}) != roster.n_sites:
        raise SiteRefusal(
            "refuses a roster that does not give every site a name and a key of its own."
        )
    if len(names) != roster.n_sites or any(not name or name != public_name(name) for name in names):
        raise SiteRefusal("refuses a roster with a name that no site can have.")
    for place, keys in in_use.items():
        if (keys.name, keys.identity) != (names[place], identities[names[place]]):
            raise SiteRefusal(f"refuses a roster that gives two keys or places for {names[place]}.")


def _check_names(roster: Roster, agreed: set[str], how: str, settings: PrivacySettings) -> None:
    strangers = sorted(roster.identities.keys() - agreed)
    if strangers or (roster.n_sites < len(agreed) and not settings.allow_missing):
        lacking = sorted(agreed - roster.identities.keys())
        difference = (
            f"with {format_list(strangers)}" if strangers else f"without {format_list(lacking)}"
        )
        raise SiteRefusal(
            f"{how} {len(agreed)} sites, and refuses a roster of {roster.n_sites:,} {difference}. "
            "For other sites it needs a new invite, and new pins if it has any."
        )
