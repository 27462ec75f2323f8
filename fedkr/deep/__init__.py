"""Khatri-Rao deep clustering: DKM, IDEC and neighbours, in a factored network's latent space."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fedkr.errors import require_extra

require_extra("torch", "deep", "Deep clustering")

if TYPE_CHECKING:
    from fedkr.estimators.dkm_idec import KhatriRaoDKM, KhatriRaoIDEC
    from fedkr.estimators.neighbours import KhatriRaoNeighbours

__all__ = ["KhatriRaoDKM", "KhatriRaoIDEC", "KhatriRaoNeighbours"]


def __getattr__(name: str) -> Any:
    """Loaded on first use, since a client needs no scikit-learn."""
    if name not in __all__:
        raise AttributeError(f"module 'fedkr.deep' has no attribute {name!r}")
    module = "neighbours" if name == "KhatriRaoNeighbours" else "dkm_idec"
    return getattr(import_module(f"fedkr.estimators.{module}"), name)
