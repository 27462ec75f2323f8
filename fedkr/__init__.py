"""This package holds Khatri-Rao clustering: the core that fedkr's server and clients share.

The estimators can be imported from here. docs/architecture.md maps the folders. The files beside
this one serve all of them, and are best read in this order:

1. `errors` and `notes` give the user one line on what went wrong, or on what is worth knowing.
2. `limits` states how large an input may be, and parses set sizes, budgets and devices.
3. `options` declares an option once, for the command line, Python and Flower.
4. `registry` finds a strategy's code by its name.
5. `randomness` derives every random stream from the seed.
6. `progress` and `stages` show how far the work has come.
7. `cache` keeps what can be made again.
"""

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
_MODULE_BY_LAZY_NAME = {
    "KhatriRaoKMeans": "fedkr.estimators.kmeans",
    "Mixture": "fedkr.estimators.mixture",
    "MixtureModel": "fedkr.core.em.mixture",
    "NaiveKhatriRaoKMeans": "fedkr.estimators.naive",
    "load": "fedkr.estimators.loading",
}


def __getattr__(name: str) -> Any:
    """Import a public name when it is first asked for."""
    if name not in _MODULE_BY_LAZY_NAME:
        raise AttributeError(f"module 'fedkr' has no attribute {name!r}")
    return getattr(import_module(_MODULE_BY_LAZY_NAME[name]), name)
