"""Find a node's rows on Flower's own engines: a real site's file, or a simulation's partition."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from logging import getLogger
from pathlib import Path
from typing import Any

from flwr.app import Context

from clients.site.cached_table import read_through_cache
from clients.site.demands import check_privacy_unit, check_read_options, check_run, read_demands
from clients.site.shard import Shard
from fedkr.data.reader.driver import read_file
from fedkr.data.reader.step1_bytes.unpack import name_without_suffixes
from fedkr.data.sites.holdout import hold_out
from fedkr.data.table import Table
from fedkr.errors import FedkrError, SiteRefusal
from fedkr.privacy.site_state import RunMembership, SiteState
from fedkr.protocol.handshake import public_name
from fedkr.settings import ReadSettings, Settings
from fedkr.settings.declaring import OptionTrait, config_keys_with
from fedkr.settings.privacy import PrivacySettings, SiteDemands

# The environment variable that names a folder of 0.npz, 1.npz and so on, for simulated nodes.
SITES_VARIABLE = "FEDKR_SITES"

# The keys of the run config that have no say in a real site's own settings.
_NOT_FROM_THE_SERVER = (
    *config_keys_with(OptionTrait.NOT_FROM_THE_SERVER, Settings),
    *PrivacySettings().to_config(),
)


def find_shard(context: Context, settings: Settings) -> Shard:
    """Return the node's shard. A node with a `data-path` is a real site, and any other simulated.

    The run has no say in a real site's path, its own minimum size, or its code.
    """
    config = context.node_config
    demands = read_demands(config)
    if "data-path" in config:
        return _load_real_shard(context, demands, settings)

    if demands.needs_masks or not {"partition-id", "num-partitions"} <= config.keys():
        raise SiteRefusal(
            "has no data. Start its SuperNode with --node-config 'data-path=\"FILE\"'."
        )
    return _load_simulated_shard(config, settings)


def make_real_shard(
    table: Table, path: Path, config: Mapping[str, Any], settings: Settings
) -> Shard:
    """Make a real site's shard of the `table` that it has read from `path`.

    `config` is the site's own, and `settings` are the run's.
    """
    site_settings = _site_settings(config, settings)
    name = config.get("name", table.site or name_without_suffixes(path))
    table = replace(table, name=str(name))
    if not settings.holdout:  # a site file may have such rows, whose figures may then not leave
        table = replace(table, held_out=None)

    try:
        [table] = hold_out([table], settings.holdout, settings.seed)
    except FedkrError as error:
        if not settings.secure:
            raise
        # Which shares fail would tell the server the number of rows.
        getLogger("flwr").warning("This site holds no rows out. %s", error)

    return Shard(
        table,
        min_cluster_size=site_settings.min_cluster_size,
        device=site_settings.device if "device" in config else None,
        allowed_strategies=str(config.get("allow-strategies", "")),
        allows_profile=config.get("allow-profile") is True,
        person_column=str(config["person"]) if config.get("person") else None,
        state=SiteState(public_name(table.name), SiteDemands.from_config(config), path),
    )


def _load_real_shard(context: Context, demands: SiteDemands, settings: Settings) -> Shard:
    """Hold the run to the site's demands, and only then read the site's file."""
    config = context.node_config
    check_read_options(config, settings)
    site_settings = _site_settings(config, settings)
    check_run(demands, site_settings.min_cluster_size, settings)
    check_privacy_unit(demands, site_settings.person if "person" in config else None, settings)

    path = Path(str(config["data-path"])).expanduser()
    table = read_through_cache(path, ReadSettings.from_config(site_settings.to_config()))
    shard = make_real_shard(table, path, config, settings)
    assert shard.state is not None
    shard.state.membership = RunMembership("its SuperLink", f"flower {context.run_id}")
    return replace(shard, short_lived=True)


def _load_simulated_shard(config: Mapping[str, Any], settings: Settings) -> Shard:
    index = int(config["partition-id"])
    n_nodes = int(config["num-partitions"])
    if settings.clients not in (None, n_nodes):
        raise SiteRefusal(
            f"clients is {settings.clients}, but num-supernodes is {n_nodes}. Make them equal."
        )

    if folder := os.environ.get(SITES_VARIABLE):
        table = read_file(Path(folder, f"{index}.npz"), ReadSettings(missing=settings.missing))
        return Shard(replace(table, name=table.site or table.name), n_simulated_nodes=n_nodes)
    return _partition(replace(settings, clients=n_nodes))[index]


def _site_settings(config: Mapping[str, Any], settings: Settings) -> Settings:
    """Lay a site's node config over those of the run's settings that a server may choose."""
    run_config = settings.to_config()
    offered = {key: value for key, value in run_config.items() if key not in _NOT_FROM_THE_SERVER}
    return Settings.from_config(offered | dict(config))


@lru_cache(maxsize=1)
def _partition(settings: Settings) -> list[Shard]:
    """Split the run's data among its nodes. Ray's workers live through the run, and do it once."""
    from fedkr.data.loading.sources import load_sites

    return [Shard(table, n_simulated_nodes=settings.clients or 0) for table in load_sites(settings)]
