"""The server side. To add a strategy, write its file and list it in `make_strategy`."""

from typing import Any

from fedkr.settings import Settings
from strategies.base import ClusteringStrategy
from strategies.budget import first_sizes
from strategies.exact import ExactKMeans
from strategies.fkm import FederatedKMeans, KhatriRaoFederatedKMeans
from strategies.kfed import KFed

__all__ = ["ExactKMeans", "FederatedKMeans", "KFed", "KhatriRaoFederatedKMeans", "make_strategy"]


def make_strategy(settings: Settings) -> ClusteringStrategy[Any]:
    if settings.deep:
        from strategies.deep import FederatedDeepClustering  # needs torch

        return FederatedDeepClustering(settings)
    classes: dict[str, type[ClusteringStrategy[Any]]] = {
        "exact": ExactKMeans,
        "fkm": FederatedKMeans if len(first_sizes(settings)) == 1 else KhatriRaoFederatedKMeans,
        "kfed": KFed,
    }
    return classes[settings.strategy](settings)
