"""This package is the server's side of a run: the ServerApp, and one file for each strategy.

Read it in this order:

1. `algorithm.py` says what a method writes: `begin`, `request` and `combine`.
2. `flower_adapter.py` makes such a method a Flower strategy.
3. `fkm.py` is a short method, and `exact.py` the default. `survey.py` and `trial_start.py` hold
   parts of `exact`. The other methods are in `kfed.py`, `mixture.py` and `deep.py`.
4. `components.py` picks the parts that differ between open, masked and noisy runs, from the
   folders `aggregation`, `starts` and `steps`.
5. `plug_ins.py` has the base classes for a user's own method, and `fuzzy.py` is written on them.
6. `app.py` is the ServerApp. It runs the loop in the folder `server`.

The built-in strategies are listed in fedkr/registry.py.
"""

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
