"""fedkr predict"""

from typing import Any

from simulations.labelling import label_files
from simulations.options import PredictOptions, explicit_config


def run(options: dict[str, Any]) -> None:
    source, data, own = options.pop("model"), options.pop("data"), PredictOptions(**options)
    label_files(source, data, own, explicit_config(own, options))
