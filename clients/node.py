"""Finding a node's rows on Flower's own engines."""

from functools import lru_cache

from flwr.app import Context

from clients.shard import Shard
from fedkr.data.sources import load_sites
from fedkr.settings import Settings


def find_shard(context: Context, settings: Settings) -> Shard:
    return _simulated(settings)[int(context.node_config["partition-id"])]


@lru_cache(maxsize=1)
def _simulated(settings: Settings) -> list[Shard]:
    return [Shard(table) for table in load_sites(settings)]
