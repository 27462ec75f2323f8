"""This folder declares every option of a run once, with its default, its limits and its help.

Each group of options is a frozen dataclass, and `Settings` inherits all that a federated run has.
Read the files in this order:

1. `declaring` gives an option its section in the help, and its traits.
2. `data` says how files are read, and how their rows go to simulated clients.
3. `model` says what is fitted, on pooled rows or federated ones.
4. `privacy` has the options of masks and noise, and a site's demands.
5. `deep` has those of the deep strategies.
6. `run_options` joins these groups, and adds the options that only a federated run has.
7. `run_checks` refuses options that don't go together.
8. `run` holds `Settings`: the options of a run, completed and checked.
"""

from fedkr.settings.data import (
    DEFAULT_CLIENTS,
    NAMED_DATASETS,
    DataSettings,
    PartitionSettings,
    ReadSettings,
)
from fedkr.settings.deep import DeepSettings
from fedkr.settings.model import ModelSettings
from fedkr.settings.run import Settings, strategy_options_class
from fedkr.settings.run_options import AGGREGATORS, CODECS, INITS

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
