"""Every option, with its default and its limits."""

from fedkr.settings.data import (
    DEFAULT_CLIENTS,
    NAMED_DATASETS,
    DataSettings,
    PartitionSettings,
    ReadSettings,
)
from fedkr.settings.deep import DeepSettings
from fedkr.settings.model import ModelSettings
from fedkr.settings.run import AGGREGATORS, CODECS, INITS, Settings, strategy_options_class

__all__ = [
    "AGGREGATORS",
    "CODECS",
    "DEFAULT_CLIENTS",
    "INITS",
    "NAMED_DATASETS",
    "DataSettings",
    "DeepSettings",
    "ModelSettings",
    "PartitionSettings",
    "ReadSettings",
    "Settings",
    "strategy_options_class",
]
