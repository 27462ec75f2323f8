"""Simulating federated runs, and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from simulations.api import compare, fit_federated, simulate

__all__ = ["compare", "fit_federated", "simulate"]


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that `fedkr --help` need not import Flower and pandas."""
    if name not in __all__:
        raise AttributeError(f"module 'simulations' has no attribute {name!r}")
    return getattr(import_module("simulations.api"), name)
