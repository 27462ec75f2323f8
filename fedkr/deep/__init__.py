"""Cluster rows in the latent space of a factored network, by DKM, IDEC or the neighbours method.

The estimators are in `fedkr.estimators`, and users import them from here. Read in this order:

- `architecture` lays out the autoencoder's weights, and `network` runs it on torch.
- `losses` has each method's loss, and `training` takes gradient steps on them.
- `neighbours` links each row to its nearest ones, and judges clusters by those links.
- `alignment` gives each latent cluster a cell of its own.
- `pretraining` and `pooled_fit` are the steps of a fit on one machine.
- `broadcast` names the matrices that a federated run sends.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fedkr.errors import require_extra

require_extra("torch", "deep", "Deep clustering")

if TYPE_CHECKING:
    from fedkr.estimators.dkm_idec import KhatriRaoDKM, KhatriRaoIDEC
    from fedkr.estimators.neighbours import KhatriRaoNeighbours

__all__ = ["KhatriRaoDKM", "KhatriRaoIDEC", "KhatriRaoNeighbours"]


def __getattr__(name: str) -> Any:
    """Import an estimator on first use, since a client needs no scikit-learn."""
    if name not in __all__:
        raise AttributeError(f"module 'fedkr.deep' has no attribute {name!r}")
    module = "neighbours" if name == "KhatriRaoNeighbours" else "dkm_idec"
    return getattr(import_module(f"fedkr.estimators.{module}"), name)
