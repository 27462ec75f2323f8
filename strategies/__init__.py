"""The server side: one strategy a file. The built-in ones are listed in fedkr/registry.py."""

from fedkr.protocol.arrays import Exact
from strategies.arrays import ArrayStrategy, TotalStrategy
from strategies.choice import make_strategy
from strategies.exact import ExactKMeans
from strategies.fkm import FederatedKMeans, KhatriRaoFederatedKMeans
from strategies.kfed import KFed
from strategies.mixture import MixtureStrategy
from strategies.server.state import State

__all__ = [
    "ArrayStrategy",
    "Exact",
    "ExactKMeans",
    "FederatedKMeans",
    "KFed",
    "KhatriRaoFederatedKMeans",
    "MixtureStrategy",
    "State",
    "TotalStrategy",
    "make_strategy",
]
