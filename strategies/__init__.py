"""The server side: one strategy a file. The built-in ones are listed in fedkr/registry.py."""

from fedkr.protocol.named_arrays import Exact
from strategies.exact import ExactKMeans
from strategies.fkm import FederatedKMeans, KhatriRaoFederatedKMeans
from strategies.flower_adapter import make_strategy
from strategies.kfed import KFed
from strategies.mixture import MixtureStrategy
from strategies.plug_ins import ArrayStrategy, TotalStrategy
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
