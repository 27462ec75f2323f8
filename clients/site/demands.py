"""What a real site demands of a run, whatever the server asks."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from fedkr.data.names import split_option_list
from fedkr.data.table import Table
from fedkr.errors import FedkrError, SiteRefusal
from fedkr.protocol.handshake import printable
from fedkr.settings import ReadSettings, Settings
from fedkr.settings.privacy import DEFAULT_MIN_CLUSTER_SIZE, SiteDemands

_OTHER_KEYS = (
    *("data-path", "name", "allow-strategies", "allow-profile"),
    *("partition-id", "num-partitions"),
)
_OF_PRIVACY = re.compile(
    r"eps|delta|secure|pin(s|n|\b)|priva|collu|budget|floor|missing|ledger|pers"
)
_MEANT = {"secure": "require-secure", "epsilon": "max-epsilon", "delta": "max-delta"}


def read_demands(config: Mapping[str, Any]) -> SiteDemands:
    """A misspelt demand would leave the site open, so it stops the site.

    Other keys may be meant for another app on the same node.
    """
    known = [*SiteDemands().to_config(), "min-cluster-size", "person"]
    for key in sorted(
        config.keys() - {*known, *_OTHER_KEYS, "device", *ReadSettings().to_config()}
    ):
        meant = get_close_matches(_MEANT.get(key, key.lower()), known, 1, 0.7)
        if meant or _OF_PRIVACY.search(key.lower()):
            mend = f"Write {meant[0]}." if meant else f"The demands are {', '.join(known)}."
            raise SiteRefusal(f"has {key} in its node config, which is no key. {mend}")
    if "max-delta" in config and not (
        config.get("max-epsilon") or config.get("max-person-epsilon")
    ):
        raise SiteRefusal("has max-delta in its node config, which needs max-epsilon.")
    try:
        return SiteDemands.from_config(config)
    except FedkrError as error:
        raise SiteRefusal(f"has a fault in its node config: {error}") from None


def check_run(demands: SiteDemands, floor: int, settings: Settings) -> None:
    """Before the site's file is opened."""
    if demands.max_epsilon and not settings.epsilon:
        raise SiteRefusal(f"takes part only under --epsilon, of at most {demands.max_epsilon:g}.")
    if demands.needs_masks and not settings.secure:
        raise SiteRefusal("takes part only under --secure.")
    if settings.colluding < demands.min_colluding:
        raise SiteRefusal(f"needs --colluding of at least {demands.min_colluding}.")
    # Under noise, totals with and without a site tell no more than the budget allows.
    exposed = settings.allow_missing and not settings.epsilon
    if exposed and demands.needs_masks and not demands.accept_missing:
        raise SiteRefusal(
            "refuses --allow-missing, unless its node config has accept-missing=true."
        )
    if settings.epsilon and floor > DEFAULT_MIN_CLUSTER_SIZE and not demands.has_epsilon_cap:
        raise SiteRefusal(
            f"has a min-cluster-size of {floor}, for which --epsilon would put noise. "
            "It can agree to that with max-epsilon in its node config."
        )


def check_privacy_unit(demands: SiteDemands, person: str | None, settings: Settings) -> None:
    """`person` is the column that the site itself names. The server could pick a row's number."""
    if settings.person and not person:
        raise SiteRefusal(
            f"must name its own column of persons, since the run protects persons. Give it "
            f"--person COLUMN; the server calls it {printable(settings.person, 60)!r}."
        )
    if (person or demands.max_person_epsilon) and not (settings.person and settings.epsilon):
        mend = "--exclude that column instead" if person else "give up its max-person-epsilon"
        raise SiteRefusal(
            "demands that whole persons are protected, and the run has no --epsilon with --person. "
            f"To take part all the same, it can {mend}."
        )


def check_described_columns(table: Table, settings: Settings) -> None:
    """Whether a column is words or numbers must not hang on one row, or on one person's."""
    if settings.epsilon and table.taken_for_words:
        raise SiteRefusal(
            f"has words in the described column {printable(table.taken_for_words[0], 60)!r}. Under "
            "--epsilon, declare its levels in the table of --bounds, correct it, or leave it out."
        )


def check_read_options(config: Mapping[str, Any], settings: Settings) -> None:
    """Reading is outside the masks: by skipping lines, a run could make a row the column names."""
    if settings.transpose and "transpose" not in config:  # a column's mean would be one row's
        raise SiteRefusal("turns its table only if its own node config has transpose=true.")
    if settings.describe and "describe" not in config and config.keys() & {"features", "exclude"}:
        raise SiteRefusal(
            "chooses its own columns, so its node config must name those to describe."
        )
    if "features" in config and "categorical" not in config:  # a categorical column is a feature
        offered = split_option_list(str(config["features"]))
        if not set(split_option_list(settings.categorical)) <= set(offered):
            raise SiteRefusal(
                "chooses its own features, so its node config must name a further categorical one."
            )
    if settings.secure and (asked := sorted(settings.reading_options().keys() - config.keys())):
        raise SiteRefusal(
            f"reads its file by its own options alone under --secure, and the run sets "
            f"{', '.join(asked)}. Put that in the site's node config too."
        )
