"""What a site has agreed to by joining with an invite."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from fedkr.data.bounds import Bounds


@dataclass(frozen=True)
class Invitation:
    """Whatever is None is left to the server, as it is on a SuperNode of the site's own."""

    sites: tuple[str, ...] | None = None
    bounds: Bounds | None = None
    # Gets every site's identity key, and raises until the site's user has accepted them.
    accept_keys: Callable[[Mapping[str, bytes]], None] | None = None
