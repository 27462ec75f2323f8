"""Khatri-Rao clustering: the core that fedkr's server and clients share."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fedkr.errors import FedkrError

if TYPE_CHECKING:
    from fedkr.core.em.mixture import MixtureModel
    from fedkr.estimators.kmeans import KhatriRaoKMeans
    from fedkr.estimators.loading import load
    from fedkr.estimators.mixture import Mixture
    from fedkr.estimators.naive import NaiveKhatriRaoKMeans

__version__ = "0.4.0"
__all__ = [
    "FedkrError",
    "KhatriRaoKMeans",
    "Mixture",
    "MixtureModel",
    "NaiveKhatriRaoKMeans",
    "load",
]

# Most of these import scikit-learn, which would cost a client a second on every message.
_LAZY = {
    "KhatriRaoKMeans": "fedkr.estimators.kmeans",
    "Mixture": "fedkr.estimators.mixture",
    "MixtureModel": "fedkr.core.em.mixture",
    "NaiveKhatriRaoKMeans": "fedkr.estimators.naive",
    "load": "fedkr.estimators.loading",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'fedkr' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
