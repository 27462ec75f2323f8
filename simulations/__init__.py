"""Simulating federated runs, and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from simulations.comparison import compare
    from simulations.runner import simulate

__all__ = ["compare", "simulate"]

# Loaded on first use, so that `fedkr --help` need not import Flower and pandas.
_LAZY = {"compare": "simulations.comparison", "simulate": "simulations.runner"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'simulations' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
