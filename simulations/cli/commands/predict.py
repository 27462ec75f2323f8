"""`fedkr predict` writes each row with its cluster, as CSV."""

from typing import Any

from simulations.labelling import label_files
from simulations.options import PredictOptions, explicit_config


def run(arguments: dict[str, Any]) -> None:
    """Label the rows. Only the reader's options that the user gave override the model's."""
    source = arguments.pop("model")
    data = arguments.pop("data")
    options = PredictOptions(**arguments)
    label_files(source, data, options, explicit_config(options, arguments))
