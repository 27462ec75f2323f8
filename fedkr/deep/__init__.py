"""Khatri-Rao deep clustering: DKM and IDEC in the latent space of a factored autoencoder."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fedkr.errors import require

require("torch", "deep", "Deep clustering")

if TYPE_CHECKING:
    from fedkr.estimators.deep import KhatriRaoDKM, KhatriRaoIDEC

__all__ = ["KhatriRaoDKM", "KhatriRaoIDEC"]


def __getattr__(name: str) -> Any:
    """Loaded on first use, since a client needs no scikit-learn."""
    if name not in __all__:
        raise AttributeError(f"module 'fedkr.deep' has no attribute {name!r}")
    return getattr(import_module("fedkr.estimators.deep"), name)
