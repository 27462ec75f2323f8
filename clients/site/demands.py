"""Hold a run to what a real site demands of it, whatever the server asks.

Here `config` is always the site's own node config, and `settings` are the run's. A refusal's text
follows the site's name in a sentence.
"""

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

# The keys of a node config that are neither demands nor options for reading.
_OTHER_KEYS = (
    "data-path",
    "name",
    "allow-strategies",
    "allow-profile",
    "partition-id",
    "num-partitions",
    "device",
)
# An unknown key with one of these in it was probably meant as a demand.
_PRIVACY_WORDS = re.compile(
    r"eps|delta|secure|pin(s|n|\b)|priva|collu|budget|floor|missing|ledger|pers"
)
# A run's options, which a site may have written in place of its demands.
_DEMAND_BY_RUN_OPTION = {"secure": "require-secure", "epsilon": "max-epsilon", "delta": "max-delta"}
# How like a demand an unknown key must be to count as its misspelling, from 0 to 1. Lower catches
# more slips, and refuses more of other apps' keys.
_MIN_SIMILARITY = 0.7
# How much of a column's name a refusal quotes, so that it stays readable.
_MAX_QUOTED_CHARACTERS = 60


def read_demands(config: Mapping[str, Any]) -> SiteDemands:
    """Read a site's demands from its node config, or refuse if one is misspelt or invalid."""
    _check_for_misspelt_demands(config)
    has_epsilon_cap = config.get("max-epsilon") or config.get("max-person-epsilon")
    if "max-delta" in config and not has_epsilon_cap:
        raise SiteRefusal("has max-delta in its node config, which needs max-epsilon.")
    try:
        return SiteDemands.from_config(config)
    except FedkrError as error:
        raise SiteRefusal(f"has a fault in its node config: {error}") from None


def _check_for_misspelt_demands(config: Mapping[str, Any]) -> None:
    """Stop the site at an unknown key that looks like a demand, which would leave the site open.

    Other unknown keys may be meant for another app on the same node.
    """
    demand_keys = [*SiteDemands().to_config(), "min-cluster-size", "person"]
    known_keys = {*demand_keys, *_OTHER_KEYS, *ReadSettings().to_config()}
    for key in sorted(config.keys() - known_keys):
        spelling = _DEMAND_BY_RUN_OPTION.get(key, key.lower())
        matches = get_close_matches(spelling, demand_keys, n=1, cutoff=_MIN_SIMILARITY)
        if matches:
            hint = f"Write {matches[0]}."
        elif _PRIVACY_WORDS.search(key.lower()):
            hint = f"The demands are {', '.join(demand_keys)}."
        else:
            continue
        raise SiteRefusal(f"has {key} in its node config, which is no key. {hint}")


def check_run(demands: SiteDemands, min_cluster_size: int, settings: Settings) -> None:
    """Refuse a run that protects less than the site demands, before the site's file is opened.

    `min_cluster_size` is the site's own.
    """
    if demands.max_epsilon and not settings.epsilon:
        raise SiteRefusal(f"takes part only under --epsilon, of at most {demands.max_epsilon:g}.")
    if demands.needs_masks and not settings.secure:
        raise SiteRefusal("takes part only under --secure.")
    if settings.colluding < demands.min_colluding:
        raise SiteRefusal(f"needs --colluding of at least {demands.min_colluding}.")

    # Totals with and without a site differ by its part. Under noise, they tell no more than the
    # budget allows.
    could_be_exposed = settings.allow_missing and not settings.epsilon
    if could_be_exposed and demands.needs_masks and not demands.accept_missing:
        raise SiteRefusal(
            "refuses --allow-missing, unless its node config has accept-missing=true."
        )

    has_raised_minimum = min_cluster_size > DEFAULT_MIN_CLUSTER_SIZE
    if settings.epsilon and has_raised_minimum and not demands.has_epsilon_cap:
        raise SiteRefusal(
            f"has a min-cluster-size of {min_cluster_size}, for which --epsilon would put noise. "
            "It can agree to that with max-epsilon in its node config."
        )


def check_privacy_unit(demands: SiteDemands, person: str | None, settings: Settings) -> None:
    """Refuse a run unless it and the site agree on whether rows or whole persons are protected.

    `person` is the column that the site itself names. The server could pick a row's number.
    """
    if settings.person and not person:
        server_column = printable(settings.person, _MAX_QUOTED_CHARACTERS)
        raise SiteRefusal(
            "must name its own column of persons, since the run protects persons. Give it "
            f"--person COLUMN; the server calls it {server_column!r}."
        )

    if (person or demands.max_person_epsilon) and not (settings.person and settings.epsilon):
        hint = "--exclude that column instead" if person else "give up its max-person-epsilon"
        raise SiteRefusal(
            "demands that whole persons are protected, and the run has no --epsilon with --person. "
            f"To take part all the same, it can {hint}."
        )


def check_described_columns(table: Table, settings: Settings) -> None:
    """Refuse a run under --epsilon if a described column was taken for words by its cells alone.

    Whether a column is words or numbers must not hang on one row, or on one person's.
    """
    if settings.epsilon and table.taken_for_words:
        column = printable(table.taken_for_words[0], _MAX_QUOTED_CHARACTERS)
        raise SiteRefusal(
            f"has words in the described column {column!r}. Under "
            "--epsilon, declare its levels in the table of --bounds, correct it, or leave it out."
        )


def check_read_options(config: Mapping[str, Any], settings: Settings) -> None:
    """Refuse a run that would have the site read its file in a way that it has not chosen.

    Reading is outside the masks: by skipping lines, a run could make a row the column names.
    """
    if settings.transpose and "transpose" not in config:  # a column's mean would be one row's
        raise SiteRefusal("turns its table only if its own node config has transpose=true.")

    if settings.describe and "describe" not in config and config.keys() & {"features", "exclude"}:
        raise SiteRefusal(
            "chooses its own columns, so its node config must name those to describe."
        )

    if "features" in config and "categorical" not in config:  # a categorical column is a feature
        site_features = split_option_list(str(config["features"]))
        if not set(split_option_list(settings.categorical)) <= set(site_features):
            raise SiteRefusal(
                "chooses its own features, so its node config must name a further categorical one."
            )

    if settings.secure:
        set_by_run_alone = sorted(settings.reading_options().keys() - config.keys())
        if set_by_run_alone:
            raise SiteRefusal(
                "reads its file by its own options alone under --secure, and the run sets "
                f"{', '.join(set_by_run_alone)}. Put that in the site's node config too."
            )
