"""Finding a node's rows on Flower's own engines."""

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

SITES_VARIABLE = "FEDKR_SITES"  # a folder of 0.npz, 1.npz and so on, for simulated nodes
_NOT_FROM_THE_SERVER = (
    *config_keys_with(OptionTrait.NOT_FROM_THE_SERVER, Settings),
    *PrivacySettings().to_config(),
)


def find_shard(context: Context, settings: Settings) -> Shard:
    """A node with a `data-path` is a real site. The run has no say in its path, floor or code."""
    config = context.node_config
    demands = read_demands(config)
    if "data-path" in config:
        check_read_options(config, settings)
        own = _own_settings(config, settings)
        check_run(demands, own.min_cluster_size, settings)
        check_privacy_unit(demands, own.person if "person" in config else None, settings)
        path = Path(str(config["data-path"])).expanduser()
        reading = ReadSettings.from_config(own.to_config())
        shard = make_real_shard(read_through_cache(path, reading), path, config, settings)
        assert shard.state is not None
        shard.state.visit = RunMembership("its SuperLink", f"flower {context.run_id}")
        return replace(shard, short_lived=True)
    if demands.needs_masks or not {"partition-id", "num-partitions"} <= config.keys():
        raise SiteRefusal(
            "has no data. Start its SuperNode with --node-config 'data-path=\"FILE\"'."
        )
    index, peers = int(config["partition-id"]), int(config["num-partitions"])
    if settings.clients not in (None, peers):
        raise SiteRefusal(
            f"clients is {settings.clients}, but num-supernodes is {peers}. Make them equal."
        )
    if folder := os.environ.get(SITES_VARIABLE):
        table = read_file(Path(folder, f"{index}.npz"), ReadSettings(missing=settings.missing))
        return Shard(replace(table, name=table.site or table.name), n_simulated_nodes=peers)
    return _partition(replace(settings, clients=peers))[index]


def make_real_shard(
    table: Table, path: Path, config: Mapping[str, Any], settings: Settings
) -> Shard:
    """`config` is the site's own, and `settings` the run's."""
    own = _own_settings(config, settings)
    table = replace(table, name=str(config.get("name", table.site or name_without_suffixes(path))))
    try:
        [table] = hold_out([table], settings.holdout, settings.seed)
    except FedkrError as error:
        if not settings.secure:
            raise
        # Which shares fail would tell the server the number of rows.
        getLogger("flwr").warning("This site holds no rows out. %s", error)
    return Shard(
        table,
        own.min_cluster_size,
        own.device if "device" in config else None,
        allowed_strategies=str(config.get("allow-strategies", "")),
        allows_profile=config.get("allow-profile") is True,
        person_column=str(config["person"]) if config.get("person") else None,
        state=SiteState(public_name(table.name), SiteDemands.from_config(config), path),
    )


def _own_settings(config: Mapping[str, Any], settings: Settings) -> Settings:
    offered = {k: v for k, v in settings.to_config().items() if k not in _NOT_FROM_THE_SERVER}
    return Settings.from_config(offered | dict(config))


@lru_cache(maxsize=1)
def _partition(settings: Settings) -> list[Shard]:
    """Ray's workers live through the run, so each splits the data once."""
    from fedkr.data.loading.sources import load_sites

    return [Shard(table, n_simulated_nodes=settings.clients or 0) for table in load_sites(settings)]
