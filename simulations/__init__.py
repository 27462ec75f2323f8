"""Run fedkr, from Python or from the command line, in a simulation or on real sites.

To follow a simulated run, read `api.py`, `command_defaults.py`, `runner.py` and then `engines/`.
The `fedkr` command is in `cli/`, and leans on these:

- `options.py` declares the commands' options, apart from a run's, which are in `fedkr.settings`.
- `pooled_fit.py`, `labelling.py` and `device_check.py` do `fit`, `predict` and `check-gpu`.
- `deployment/` does `serve` and `join`, and `experiments/` does `compare` and `reproduce`.
- `reporting/` makes tables, figures and the report, with the titles of `method_names.py`.
- `standard_streams.py` makes the commands behave in a pipeline.

`benchmarks/` holds the scripts that measure fedkr.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from simulations.api import compare, fit_federated, simulate

__all__ = ["compare", "fit_federated", "simulate"]


def __getattr__(name: str) -> Any:
    """Load the Python calls on first use, so `fedkr --help` need not import Flower and pandas."""
    if name not in __all__:
        raise AttributeError(f"module 'simulations' has no attribute {name!r}")
    return getattr(import_module("simulations.api"), name)
